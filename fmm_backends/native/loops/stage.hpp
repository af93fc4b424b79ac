// Stage: forms the operands of all of a group's leaves from one read of its blocks.
#pragma once

#include "layout.hpp"
#include "product.hpp"

namespace fmm {

// One operand's part in a step, cut into strips of a few lines that run the way memory does.
//
// A strip of every block is summed over the group's terms, widened, scaled and laid out in scratch,
// which stays in L2. Each leaf's strip is then a combination of those, and goes out to memory.
// Its place there is prefetched: on Xeons that is faster than streaming stores.
class Stage {
 public:
  static constexpr Index kLongestLine = 4096;  // bytes
  static constexpr Index kLineStride = odd_lines(kLongestLine);
  static constexpr Index kStripsBytes = 256 << 10;  // of all blocks together
  static constexpr Index kChunk = 1024;  // bytes of each block that are combined while in L1

  static Index scratch_bytes(Index blocks) {
    const Index least = odd_lines(kPadding * kPadding * sizeof(double));
    return kPadding * kLineStride +
           std::max(kStripsBytes + 2 * blocks * kCacheLine, blocks * least);
  }

  Stage(const Kernels& kernels, const Matrix& operand, Terms terms, const Staging& staging,
        Weight weight, Extent lanes, Extent depth, const Leaves& out)
      : kernels_(kernels),
        along_depth_(operand.is_row_major()),
        source_(along_depth_ ? operand : operand.transposed()),
        terms_(terms),
        staging_(staging),
        weight_(weight),
        across_(along_depth_ ? lanes : depth),
        along_(along_depth_ ? depth : lanes),
        out_(out),
        height_(!out.width     ? 1
                : along_depth_ ? out.width
                               : kPadding) {
    const Index blocks = std::max<Index>(1, staging.blocks.size());
    const Index room = std::min(kLongestLine, kStripsBytes / blocks / height_) / kernels.size;
    stretches_ = ceil_div(along_.count, std::max(kPadding, room / kPadding * kPadding));
    length_ = stretches_ ? round_up(ceil_div(along_.count, stretches_), kPadding) : 0;
    tiers_ = ceil_div(across_.count, height_);
  }

  Index strips() const { return tiers_ * stretches_; }

  void run(Index strip, char* scratch) const {
    const Index line = strip % tiers_ * height_, first = strip / tiers_ * length_;
    const Index size = kernels_.size, count = std::min(length_, along_.count - first);
    if (count <= 0) return;
    const Index padded = round_up(count, kPadding), bytes = height_ * padded * size;
    const Index stride = odd_lines(bytes), width = out_.width;
    char* const strips = scratch + kPadding * kLineStride;
    char* to = strips;
    for (const Block& block : staging_.blocks) {
      for (Index l = 0; l < height_; ++l) {
        sum(block, line + l, first, count, width ? scratch + l * kLineStride : to);
      }
      if (width && along_depth_) kernels_.transpose(to, width, scratch, kLineStride, padded);
      if (width && !along_depth_) kernels_.deal(to, width, scratch, kLineStride, padded, height_);
      to += stride;
    }
    if (!width) return combine(strips, stride, bytes, out_.at(0, line) + first * size, out_.stride);
    const Index step_bytes = width * size;
    if (along_depth_) {
      return combine(strips, stride, bytes, out_.at(0, line / width) + first * step_bytes,
                     out_.stride);
    }
    const Index run = height_ * step_bytes, panels = padded / width;
    for (Index panel = 0; panel < panels; ++panel) {
      combine(strips + panel * run, stride, run,
              out_.at(0, first / width + panel) + line * step_bytes,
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
          {to + done, out_.leaf_stride, done + chunk < bytes ? chunk : next - done});
    }
  }

  // One line of a block, summed over the terms. What lies past a ragged edge counts as zero.
  void sum(Block offset, Index line, Index first, Index count, char* out) const {
    constexpr Index kAtOnce = 16;
    Summand summands[kAtOnce];
    Index held = 0;
    bool onto = false;
    const auto flush = [&] {
      kernels_.sum_lines[static_cast<int>(source_.type)](
          out, round_up(count, kPadding), std::exchange(onto, true), summands,
          std::exchange(held, 0), source_.columns.stride, source_.rows.stride);
    };
    for (const Term& term : terms_) {
      const Block block = term.block + offset;
      const Index row = across_.at(along_depth_ ? block.row : block.column, line);
      const Index column = along_.at(along_depth_ ? block.column : block.row, first);
      const Index present = std::min(count, source_.columns.count - column);
      if (line >= across_.count || row >= source_.rows.count || present <= 0) continue;
      if (held == kAtOnce) flush();
      summands[held++] = {source_.at(row, column),
                          present,
                          {term.coefficient * weight_.real, term.coefficient * weight_.imag},
                          source_.scale(row, column, kernels_.size, along_depth_)};
    }
    flush();
  }

  const Kernels& kernels_;
  bool along_depth_;
  Matrix source_;  // seen so that lines are its rows
  Terms terms_;
  const Staging& staging_;
  Weight weight_;
  Extent across_, along_;
  const Leaves& out_;
  Index height_, length_, stretches_, tiers_;
};

}  // namespace fmm
