#include "segments.hpp"

#include <cmath>

#include "../runtime/workspace.hpp"
#include "layout.hpp"
#include "sums.hpp"

namespace fmm {
namespace {

constexpr Index kLongestLine = 4096, kShortestLine = 512;  // bytes
constexpr Index kLineStride = odd_lines(kLongestLine);
constexpr Index kReadBytes = 64 << 10;  // of one line of all leaves; their blocks then stay in L2

template <class T>
void by_lane_of(const Matrix& sizes, const Matrix& energies, const Matrix& out) {
  constexpr Index kAtOnce = 256;
  for (Index first = 0; first < sizes.columns.count; first += kAtOnce) {
    const Index count = std::min(kAtOnce, sizes.columns.count - first);
    T tops[kAtOnce] = {}, totals[kAtOnce] = {}, squares[kAtOnce] = {};
    for (Index row = 0; row < sizes.rows.count; ++row) {
      const T* const x = reinterpret_cast<const T*>(sizes.at(row, first));
      const T* const y = reinterpret_cast<const T*>(energies.at(row, first));
      for (Index i = 0; i < count; ++i)
        totals[i] += x[i], squares[i] += y[i], tops[i] = tops[i] < y[i] ? y[i] : tops[i];
    }
    for (Index i = 0; i < count; ++i) tops[i] = std::isnan(squares[i]) ? squares[i] : tops[i];
    Index row = 0;
    for (const T* found : {tops, totals, squares}) {
      std::copy_n(found, count, reinterpret_cast<T*>(out.at(row++, first)));
    }
  }
}

}  // namespace

void by_lane(const Matrix& sizes, const Matrix& energies, const Matrix& out) {
  (sizes.type == Type::float32 ? by_lane_of<float> : by_lane_of<double>)(sizes, energies, out);
}

std::uint32_t measure(const Component& component, const Segmented& cut, bool clip,
                      const Matrix& sizes, const Matrix& energies, int threads,
                      Interrupt interrupt) {
  const Kernels& kernels = *component.kernels;
  const BlockLines lines(kernels, component.matrix, component.part, {cut.lanes, 0, cut.lanes},
                         {cut.depth, 0, cut.depth});
  const Index leaves = cut.leaves.size(), segments = cut.segments();
  const Index bytes =
      std::clamp(round_up(kReadBytes / leaves, kShortestLine), kShortestLine, kLongestLine);
  const Index stretch = bytes / kernels.size, stretches = ceil_div(lines.along.count, stretch);
  const auto totals = [&](Index leaf, Index segment, Index lane) {
    const Index row = leaf * segments + segment;
    return Totals{sizes.at(row, lane), energies.at(row, lane), sizes.rows.stride, clip};
  };

  // A unit is a few lanes, whose totals fill whole cache lines.
  const auto along_depth = [&](Index unit, char* scratch, std::uint32_t& checksum) {
    const Index last = std::min(cut.lanes, (unit + 1) * kPadding);
    for (Index lane = unit * kPadding; lane < last; lane += kBandLines) {
      for (Index first = 0; first < cut.depth; first += stretch) {
        const Index count = std::min(stretch, cut.depth - first);
        for (Index leaf = 0; leaf < leaves; ++leaf) {
          const ScaledBand band =
              lines.band(cut.leaves[leaf], lane, first, count, scratch, kLineStride);
          checksum +=
              kernels.sum_segments(band, cut.length, totals(leaf, first / cut.length, lane));
        }
      }
    }
  };
  // A unit is one segment of a stretch of lanes.
  const auto along_lanes = [&](Index unit, char* scratch, std::uint32_t& checksum) {
    const Index top = unit % segments * cut.length, first = unit / segments * stretch;
    const Index count = std::min(stretch, cut.lanes - first);
    for (Index leaf = 0; leaf < leaves; ++leaf) {
      for (Index line = top; line < std::min(cut.depth, top + cut.length); line += kBandLines) {
        const ScaledBand band =
            lines.band(cut.leaves[leaf], line, first, count, scratch, kLineStride);
        checksum += kernels.sum_band(band, line > top, totals(leaf, unit % segments, first));
      }
    }
  };

  Team team(useful_threads(double(cut.leaves.items.size()) * cut.lanes * cut.depth, threads),
            interrupt);
  const Workspace workspace(team.size() * kBandLines * kLineStride);
  const Index units = lines.along_depth ? ceil_div(cut.lanes, kPadding) : segments * stretches;
  Queue queue;
  std::atomic<std::uint32_t> checksum{0};
  team.run([&](int member) {
    char* const scratch = workspace.data() + member * kBandLines * kLineStride;
    std::uint32_t own = 0;
    queue.for_each(team, member, units, 16, [&](Index unit) {
      lines.along_depth ? along_depth(unit, scratch, own) : along_lanes(unit, scratch, own);
    });
    checksum += own;
  });
  return checksum;
}

}  // namespace fmm
