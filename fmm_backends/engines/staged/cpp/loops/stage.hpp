// Stage: forms the operands of all of a group's leaves from one read of its blocks.
#pragma once

#include <numeric>

#include "layout.hpp"
#include "sums.hpp"

namespace fmm {

// One operand's part in a step, cut into strips of a few lines that run the way memory does.
//
// A strip of every block is summed over the group's terms, widened, scaled and laid out in scratch,
// which stays in cache. Its lines are as long as that allows, since every page is slow to start on.
// Each leaf's strip is then a combination of those, and goes out to memory. Its place there is
// prefetched, unless the stores are streaming ones.
class Stage {
 public:
  static constexpr Index kLongestLine = 4096;  // bytes, before it is rounded up to a unit
  static constexpr Index kWidestUnit = 80 * sizeof(double);  // of whole panels and whole paddings
  static constexpr Index kLineStride = odd_lines(kLongestLine + kWidestUnit);
  static constexpr Index kStripsBytes = 512 << 10;  // of all blocks together
  static constexpr Index kChunk = 1024;    // bytes of each block that are combined while in L1
  static constexpr Index kRunBytes = 512;  // the least that is worth writing to a panel at once

  static constexpr Index kLinesBytes = kPadding * kLineStride;  // all that a plain copy needs

  static Index scratch_bytes(Index blocks) {
    return kLinesBytes + kStripsBytes + blocks * odd_lines(kPadding * kWidestUnit);
  }

  Stage(const Kernels& kernels, const Matrix& operand, Terms terms, const Staging& staging,
        Weight weight, Extent lanes, Extent depth, const Leaves& out, bool streams)
      : kernels_(kernels),
        lines_(kernels, operand, weight, lanes, depth),
        terms_(terms),
        staging_(staging),
        out_(out),
        streams_(streams),
        is_copy_(staging.is_copy()),
        height_(!out.width                                  ? 1
                : lines_.along_depth                        ? out.width
                : out.width * kernels.size * 4 >= kRunBytes ? 4
                                                            : kPadding) {
    const Index blocks = std::max<Index>(1, staging.blocks.size());
    const Index room = std::min(kLongestLine, kStripsBytes / blocks / height_) / kernels.size;
    const Index unit = out.width && !lines_.along_depth ? std::lcm(out.width, kPadding) : kPadding;
    stretches_ = ceil_div(lines_.along.count, std::max(kPadding, room));
    length_ = stretches_ ? round_up(ceil_div(lines_.along.count, stretches_), unit) : 0;
    const Index lines = out.width && !lines_.along_depth ? round_up(lines_.across.count, kPadding)
                                                         : lines_.across.count;
    tiers_ = ceil_div(lines, height_);
  }

  Index strips() const { return tiers_ * stretches_; }

  void run(Index strip, char* scratch) const {
    const Index line = strip / stretches_ * height_, first = strip % stretches_ * length_;
    const Index size = kernels_.size, count = std::min(length_, lines_.along.count - first);
    if (count <= 0) return;
    const Index width = out_.width, step_bytes = width * size, run = height_ * step_bytes;
    const bool deals = width && !lines_.along_depth;
    const Index padded =
        deals ? round_up(round_up(count, kPadding), width) : round_up(count, kPadding);
    const Index bytes = height_ * padded * size, stride = odd_lines(bytes);
    char* const strips = scratch + kLinesBytes;
    char* const home = !width  ? nullptr
                       : deals ? out_.at(0, first / width) + line * step_bytes
                               : out_.at(0, line / width) + first * step_bytes;
    const bool is_direct = home && is_copy_;
    // A wide panel is transposed a vector's worth of lines at a time.
    const Index band = deals || height_ <= kernels_.rows ? height_ : kernels_.lanes;
    char* to = is_direct ? home : strips;
    for (const Block& block : staging_.blocks) {
      for (Index top = 0; top < height_; top += band) {
        for (Index l = 0; l < band; ++l) {
          char* const sum = width ? scratch + l * kLineStride : to;
          lines_.sum(terms_, block, line + top + l, first, count, sum, padded, 2);
        }
        if (deals) {
          kernels_.deal(to, is_direct ? out_.stride : run, width, scratch, kLineStride, padded,
                        band);
        } else if (width) {
          kernels_.transpose(to + top * size, width, scratch, kLineStride, padded, band);
        }
      }
      to += stride;
    }
    if (is_direct) return;
    if (!width) return combine(strips, stride, bytes, out_.at(0, line) + first * size, out_.stride);
    if (lines_.along_depth) return combine(strips, stride, bytes, home, out_.stride);
    for (Index panel = 0, panels = padded / width; panel < panels; ++panel) {
      combine(strips + panel * run, stride, run, home + panel * out_.stride,
              panel + 1 < panels ? out_.stride : run - panel * out_.stride);
    }
  }

 private:
  // Writes `bytes` of every leaf, the first one's at `to`. Its next run starts `next` bytes on.
  void combine(const char* strips, Index stride, Index bytes, char* to, Index next) const {
    const Lists<Addend>& sums = staging_.sums;
    for (Index done = 0; done < bytes; done += kChunk) {
      const Index chunk = std::min(kChunk, bytes - done);
      kernels_.combine(
          {sums.items.data(), sums.start.data(), sums.size(), strips + done, chunk, stride, 0},
          {to + done, out_.leaf_stride, done + chunk < bytes ? chunk : next - done, streams_});
    }
  }

  const Kernels& kernels_;
  BlockLines lines_;
  Terms terms_;
  const Staging& staging_;
  const Leaves& out_;
  bool streams_;
  bool is_copy_;  // the one block is then laid out in its place
  Index height_, length_, stretches_, tiers_;
};

}  // namespace fmm
