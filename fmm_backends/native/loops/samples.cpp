#include "samples.hpp"

#include <cmath>
#include <cstring>

#include "layout.hpp"

namespace fmm {
namespace {

constexpr Index kLine = 512;  // bytes, of which one from each depth stay in L1

template <class T>
T entry(const Matrix& x, Index row, Index column) {
  T value = 0;
  if (!x.is_hollow || row != column) std::memcpy(&value, x.at(row, column), sizeof value);
  return value;
}

// As [leaf][lane][depth][2]: the entries at each depth and the next. The last stands for padding.
template <class T>
std::vector<T> leaf_entries(const Blocked& x, const std::vector<Index>& lanes,
                            const std::vector<Index>& depths) {
  const Index rows = x.matrix.rows.count, columns = x.matrix.columns.count;
  const Index leaves = x.weights.rows.count, across = x.weights.columns.count / x.parts;
  const Index size = lanes.size() * depths.size() * 2;
  std::vector<T> sums(leaves * size), block(size);
  for (Index number = 0; number < x.weights.columns.count; ++number) {
    const Index top = number / across * ceil_div(rows, x.parts);
    const Index left = number % across * ceil_div(columns, across);
    T* to = block.data();
    for (const Index lane : lanes) {
      for (const Index depth : depths) {
        for (const Index column : {left + depth, left + depth + 1}) {
          *to++ = entry<T>(x.matrix, std::min(top + lane, rows - 1), std::min(column, columns - 1));
        }
      }
    }
    for (Index leaf = 0; leaf < leaves; ++leaf) {
      const T weight = entry<double>(x.weights, leaf, number);
      for (Index i = 0; weight != 0 && i < size; ++i) sums[leaf * size + i] += weight * block[i];
    }
  }
  return sums;
}

template <class T>
Repeats leaf_repeats_of(const Kernels& kernels, const Blocked& a, const Blocked& b,
                        const std::vector<Index>& lanes, const std::vector<Index>& depths, T tilt,
                        T least, const Limits& limits) {
  const std::vector<T> s = leaf_entries<T>(a, lanes, depths), t = leaf_entries<T>(b, lanes, depths);
  const Index count = depths.size(), plain = s.size() / 2;
  std::vector<T> terms(tilt != 0 ? 2 * plain : plain);
  for (Index i = 0; i < plain; ++i) {
    terms[i] = s[2 * i] * t[2 * i];
    if (tilt == 0) continue;
    terms[plain + i] = (s[2 * i] * tilt + t[2 * i + 1]) * (s[2 * i + 1] * tilt + t[2 * i]) / tilt;
  }
  for (T& term : terms) term = std::abs(term) < least ? 0 : term;
  const Matrix lines{reinterpret_cast<char*>(terms.data()),
                     a.matrix.type,
                     {Index(terms.size()) / count, count * Index(sizeof(T))},
                     {count, sizeof(T)}};
  std::vector<Index> all(count);
  for (Index i = 0; i < count; ++i) all[i] = i;
  return repeats({lines, {1, 0}, &kernels}, all, limits, 1, nullptr);
}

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

Repeats leaf_repeats(const Kernels& kernels, const Blocked& a, const Blocked& b,
                     const std::vector<Index>& lanes, const std::vector<Index>& depths, double tilt,
                     double least, const Limits& limits) {
  return kernels.size == sizeof(float)
             ? leaf_repeats_of<float>(kernels, a, b, lanes, depths, tilt, least, limits)
             : leaf_repeats_of<double>(kernels, a, b, lanes, depths, tilt, least, limits);
}

}  // namespace fmm
