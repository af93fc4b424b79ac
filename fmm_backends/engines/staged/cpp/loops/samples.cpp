#include "samples.hpp"

#include "layout.hpp"

namespace fmm {
namespace {

constexpr Index kLine = 512;  // bytes, of which one from each depth stay in L1

}  // namespace

Repeats repeats(const Component& component, const std::vector<Index>& depths, const Limits& limits,
                int threads, Interrupt interrupt) {
  const Kernels& kernels = *component.kernels;
  const Matrix source = component.matrix.transposed();
  const Index lanes = source.columns.count, stretch = kLine / kernels.size;
  // An entry costs as much as a pass over its cache line, several times.
  Team team(useful_threads(double(lanes) * kSampled * 16, threads), interrupt);
  std::vector<Repeats> found(team.size());
  Queue queue;
  team.run([&](int member) {
    alignas(kCacheLine) char lines[kSampled][kLine] = {};
    queue.for_each(team, member, ceil_div(lanes, stretch), 1, [&](Index unit) {
      const Index first = unit * stretch, count = std::min(stretch, lanes - first);
      const Index length = round_up(count, kPadding);
      for (size_t i = 0; i < depths.size(); ++i) {
        const Summand entries{source.at(depths[i], first), count, component.part,
                              source.scale(depths[i], first, kernels.size, false)};
        kernels.sum_lines[static_cast<int>(source.type)](lines[i], length, false, &entries, 1,
                                                         source.columns.stride, 0);
        if (const Index hole = depths[i] - first; source.is_hollow && 0 <= hole && hole < count) {
          std::fill_n(lines[i] + hole * kernels.size, kernels.size, 0);
        }
      }
      kernels.repeats(lines[0], length, kLine, limits, found[member].data());
    });
  });
  Repeats most{};
  for (const Repeats& own : found) {
    for (int i = 0; i < kRepeats; ++i) most[i] = std::max(most[i], own[i]);
  }
  return most;
}

}  // namespace fmm
