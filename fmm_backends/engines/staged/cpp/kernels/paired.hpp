// The paired micro-kernel, which moves multiplications onto the adders (Winograd, 1968):
//
//   a₀b₀ + a₁b₁ = (a₀ + b₁)(a₁ + b₀) − a₀a₁ − b₀b₁
//
// The last two terms belong to a row of A and to a column of B, and a chain starts from their sums.
// Of every three terms two are paired, which takes two FMAs and two additions for three FMAs.
// core/kernels.py counts the roundings of exactly this order.
#pragma once

#include "tile.hpp"

namespace fmm {
namespace {

// Sixteen registers hold a wide enough tile only if B is read once for both of its rows. So the
// second row is stored as its difference from the first, and is added to the first one's sums.
constexpr bool kDifferences = kPairedRows == 2 && kPairedVectors == 5;

// x + y, where it stands: GCC would form a round's sums early, and spill them.
template <class T>
FMM_INLINE Vector<T> plus(Vector<T> x, const Vector<T>& y) {
#if defined(__x86_64__) && defined(__FMA__)
  Vector<T> sum;
  if constexpr (sizeof(T) == 4) {
    __asm__ volatile("vaddps %2, %1, %0" : "=v"(sum) : "v"(x), "v"(y));
  } else {
    __asm__ volatile("vaddpd %2, %1, %0" : "=v"(sum) : "v"(x), "v"(y));
  }
  return sum;
#else
  return x + y;
#endif
}

// −Σ x₀x₁ over the pairs of a chain, for N lanes whose steps are `Size` bytes apart. Each pair
// is also shown to visit(step, x₀, x₁).
template <class T, int N, Index Size, class Visit>
FMM_INLINE Vector<T, N> sum_pairs(const char* from, Index steps, Visit visit) {
  using V = Vector<T, N>;
  V sums[4] = {};
  for (Index step = 0; step + 3 <= steps;) {
    FMM_UNROLL for (int i = 0; i < 4; ++i) {
      if (step + 3 > steps) break;
      const V x = load<V>(from + step * Size), y = load<V>(from + (step + 1) * Size);
      sums[i] -= x * y;
      visit(step, x, y);
      step += 3;
    }
  }
  return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

constexpr Index kPairedWidth = kPairedVectors * kVectorBytes;

template <class T>
void pair_columns(const Chain& chain, char* to) {
  const auto [first, last] = chain.steps;
  for (Index at = 0; at < chain.vectors * kVectorBytes; at += kVectorBytes) {
    const char* const from = chain.b + first * kPairedWidth + at;
    store(to + at, sum_pairs<T, kLanes<T>, kPairedWidth>(from, last - first, [](auto...) {}));
  }
}

// Each row's term. With differences, a copy of the chain follows them, as copy[tile][step][2].
template <class T>
void pair_rows(const Chain& chain, char* to) {
  using V = Vector<T, kRows>;
  constexpr Index pair = 2 * sizeof(T);
  const Index steps = chain.steps.last - chain.steps.first;
  for (Index top = chain.rows.first; top < chain.rows.last; top += kRows) {
    const char* const from = chain.a + top / kRows * chain.a_stride + chain.steps.first * sizeof(V);
    char *const upper = to + (kMostRows + top * steps) * sizeof(T), *const lower =
                                                                        upper + steps * pair;
    const auto copy_plain = [=](Index step) {
      __builtin_memcpy(upper + step * pair, from + step * sizeof(V), pair);
      __builtin_memcpy(lower + step * pair, from + step * sizeof(V) + pair, pair);
    };
    const auto copy = [=]([[maybe_unused]] Index step, [[maybe_unused]] V x, [[maybe_unused]] V y) {
      if constexpr (kDifferences) {
        x -= shuffle<4, 0, 4, 2>(x, V{}), y -= shuffle<4, 0, 4, 2>(y, V{});
        store(upper + step * pair, shuffle<0, 1, 4, 5>(x, y));
        store(lower + step * pair, shuffle<2, 3, 6, 7>(x, y));
        copy_plain(step + 2);
      }
    };
    store(to + top * sizeof(T), sum_pairs<T, kRows, sizeof(V)>(from, steps, copy));
    for (Index step = steps / 3 * 3; kDifferences && step < steps; ++step) copy_plain(step);
  }
}

template <class T>
using Tile = Vector<T>[kPairedRows][kPairedVectors];

constexpr int kPairedStep = kDifferences ? 2 : kRows;  // entries of A

template <class T, int Vectors>
FMM_INLINE void add_term(Tile<T>& sum, const T* a, const char* b, int step) {
  FMM_UNROLL for (int j = 0; j < Vectors; ++j) {
    const auto y = load<Vector<T>>(b + step * kPairedWidth + j * kVectorBytes);
    FMM_UNROLL for (int i = 0; i < kPairedRows; ++i) {
      sum[i][j] = accumulate<T>(sum[i][j], a[step * kPairedStep + i] - Vector<T>{}, y);
    }
  }
}

template <class T, int Vectors, int Step>
FMM_INLINE void add_triple(Tile<T>& sum, const T* a, const char* b) {
#ifdef FMM_AVX2
  add_triple_avx2<T, Vectors, Step>(sum, a, b);
#else
  Vector<T> x[Vectors], y[Vectors];
  FMM_UNROLL for (int j = 0; j < Vectors; ++j) {
    y[j] = load<Vector<T>>(b + Step * kPairedWidth + j * kVectorBytes);
    x[j] = load<Vector<T>>(b + (Step + 1) * kPairedWidth + j * kVectorBytes);
  }
  FMM_UNROLL for (int i = 0; i < kPairedRows; ++i) {
    const Vector<T> first = a[Step * kPairedStep + i] - Vector<T>{};
    const Vector<T> second = a[(Step + 1) * kPairedStep + i] - Vector<T>{};
    FMM_UNROLL for (int j = 0; j < Vectors; ++j) {
      sum[i][j] = accumulate<T>(sum[i][j], plus<T>(first, x[j]), plus<T>(second, y[j]));
    }
  }
  add_term<T, Vectors>(sum, a, b, Step + 2);
#endif
}

template <class T, int Vectors>
__attribute__((noinline)) void make_paired_chain(const Chain& chain) {
  const Index first = chain.steps.first, steps = chain.steps.last - first;
  const T* const terms = reinterpret_cast<const T*>(chain.paired_rows);
  Pending pending(chain, kPairedRows);
  for (std::uint64_t top = chain.rows.first; Index(top) < chain.rows.last; top += kPairedRows) {
    const T* a = kDifferences ? terms + kMostRows + top * steps
                              : reinterpret_cast<const T*>(chain.a + top / kRows * chain.a_stride) +
                                    first * kRows + top % kRows;
    const T* const end = a + steps * kPairedStep;
    const char* b = chain.b + first * kPairedWidth;
    Tile<T> sum = {};
    FMM_UNROLL for (int i = 0; i < kPairedRows; ++i) {
      const Vector<T> term = terms[top + i] - Vector<T>{};
      FMM_UNROLL for (int j = 0; j < Vectors; ++j) {
        sum[i][j] = term + load<Vector<T>>(chain.paired_columns + j * kVectorBytes);
      }
    }
    pending.start_tile();
    for (; a + 9 * kPairedStep <= end; a += 9 * kPairedStep, b += 9 * kPairedWidth) {
      pending.fetch_one();
      if constexpr (!kDifferences) prefetch<9 * kRows * sizeof(T), kToL1>(a, chain.a_stride);
      add_triple<T, Vectors, 0>(sum, a, b), add_triple<T, Vectors, 3>(sum, a, b),
          add_triple<T, Vectors, 6>(sum, a, b);
    }
    for (; a + 3 * kPairedStep <= end; a += 3 * kPairedStep, b += 3 * kPairedWidth)
      add_triple<T, Vectors, 0>(sum, a, b);
    for (; a < end; a += kPairedStep, b += kPairedWidth) add_term<T, Vectors>(sum, a, b, 0);
    finish_chain<T, Vectors>(sum, chain, top);
  }
}

template <class T, int Vectors = kPairedVectors>
void multiply_paired(const Chain& chain) {
  if constexpr (Vectors > 1) {
    if (chain.vectors < Vectors) return multiply_paired<T, Vectors - 1>(chain);
  }
  make_paired_chain<T, Vectors>(chain);
}

}  // namespace
}  // namespace fmm
