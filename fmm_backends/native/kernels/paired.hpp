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

// On AVX-512, 4 × 4 is faster in L1, but stalls as it takes a chain of B from L2.
// Sixteen registers hold a wide enough tile only if B is read once for both of its rows. So the
// second row is stored as its difference from the first, and is added to the first one's sums.
#if defined(__AVX512F__)
constexpr int kPairedRows = 8, kPairedVectors = 2;
#elif defined(__AVX2__)
constexpr int kPairedRows = 2, kPairedVectors = 5;
#else
constexpr int kPairedRows = 2, kPairedVectors = 2;
#endif
constexpr bool kDifferences = kPairedRows == 2 && kPairedVectors == 5;
constexpr int kUnrolled = kDifferences ? 6 : 3;  // triples, between two prefetches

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

// The same, with y loaded within the instruction.
template <class T>
FMM_INLINE Vector<T> plus_from(Vector<T> x, const char* y) {
#if defined(__x86_64__) && defined(__FMA__)
  using Bytes = char[kVectorBytes];
  Vector<T> sum;
  if constexpr (sizeof(T) == 4) {
    __asm__ volatile("vaddps %2, %1, %0"
                     : "=v"(sum)
                     : "v"(x), "m"(*reinterpret_cast<const Bytes*>(y)));
  } else {
    __asm__ volatile("vaddpd %2, %1, %0"
                     : "=v"(sum)
                     : "v"(x), "m"(*reinterpret_cast<const Bytes*>(y)));
  }
  return sum;
#else
  return x + load<Vector<T>>(y);
#endif
}

template <class V, int... I>
FMM_INLINE V less_the_row_above(V x, Indices<I...>) {
  return x - shuffle<(I % 2 ? I - 1 : sizeof...(I))...>(x, V{});
}

// −Σ x₀x₁ over the pairs of each chain of a panel of N lanes; successive ones lie `stride` apart.
// It may make a `copy` of the panel in which the pairs have differences.
template <class T, int N, bool Copies = false>
FMM_INLINE void sum_pairs(const char* panel, Index depth, Index chain, char* terms, Index stride,
                          char* copy = nullptr) {
  using V = Vector<T, N>;
  constexpr Index size = sizeof(V);
  for (Index first = 0; first < depth; first += chain, terms += stride) {
    const Index end = (first + chain < depth ? first + chain : depth) * size;
    Index at = first * size;
    V sums[4] = {};
    while (at + 3 * size <= end) {
      FMM_UNROLL for (int i = 0; i < 4; ++i) {
        if (at + 3 * size > end) break;
        const V x = load<V>(panel + at), y = load<V>(panel + at + size);
        sums[i] -= x * y;
        if constexpr (Copies) {
          store(copy + at, less_the_row_above(x, Count<N>{}));
          store(copy + at + size, less_the_row_above(y, Count<N>{}));
          store(copy + at + 2 * size, load<V>(panel + at + 2 * size));
        }
        at += 3 * size;
      }
    }
    for (; Copies && at < end; at += size) store(copy + at, load<V>(panel + at));
    store(terms, (sums[0] + sums[1]) + (sums[2] + sums[3]));
  }
}

template <class T>
void column_terms(const TileRow& row, char* terms) {
  for (Index panel = 0; panel < row.panels; ++panel) {
    sum_pairs<T, kLanes<T>>(row.b + panel * row.b_stride, row.depth, row.chain,
                            terms + panel * kVectorBytes, kTermsStride);
  }
}

template <class T, int Vectors>
using Tile = Vector<T>[kPairedRows][Vectors];

template <class T, int Vectors>
FMM_INLINE void add_pair(Tile<T, Vectors>& sum, const T* a, const char* const* b, int step) {
  const auto of_a = [&](int i, int next) __attribute__((always_inline)) {
    return a[(step + next) * kRows + i] - Vector<T>{};
  };
  const auto of_b = [&](int j, int next) __attribute__((always_inline)) {
    return b[j] + (step + next) * kVectorBytes;
  };
  if constexpr (kDifferences) {
    const Vector<T> first[] = {of_a(0, 0), of_a(1, 0)}, second[] = {of_a(0, 1), of_a(1, 1)};
    FMM_UNROLL for (int j = 0; j < Vectors; ++j) {
      const auto x = plus_from<T>(first[0], of_b(j, 1)), y = plus_from<T>(second[0], of_b(j, 0));
      sum[0][j] = accumulate<T>(sum[0][j], x, y);
      sum[1][j] = accumulate<T>(sum[1][j], plus<T>(x, first[1]), plus<T>(y, second[1]));
    }
  } else {
    Vector<T> x[Vectors], y[Vectors];
    FMM_UNROLL for (int j = 0; j < Vectors; ++j) {
      y[j] = load<Vector<T>>(of_b(j, 0)), x[j] = load<Vector<T>>(of_b(j, 1));
    }
    FMM_UNROLL for (int i = 0; i < kPairedRows; ++i) {
      const Vector<T> first = of_a(i, 0), second = of_a(i, 1);
      FMM_UNROLL for (int j = 0; j < Vectors; ++j) {
        sum[i][j] = accumulate<T>(sum[i][j], plus<T>(first, x[j]), plus<T>(second, y[j]));
      }
    }
  }
}

template <class T, int Vectors>
FMM_INLINE void add_term(Tile<T, Vectors>& sum, const T* a, const char* const* b, int step) {
  FMM_UNROLL for (int j = 0; j < Vectors; ++j) {
    const auto y = load<Vector<T>>(b[j] + step * kVectorBytes);
    FMM_UNROLL for (int i = 0; i < kPairedRows; ++i) {
      sum[i][j] = accumulate<T>(sum[i][j], a[step * kRows + i] - Vector<T>{}, y);
    }
  }
}

// One chain of some panels of B, which stays in L1 while all the rows pass.
struct Chain {
  const char *a, *b, *row_terms, *column_terms;
  char *earlier, *out;
  Index a_stride, rows, steps;
  bool is_first, is_last;
};

template <class T, int Vectors>
__attribute__((noinline)) void make_paired_chain(const TileRow& row, const Chain& chain,
                                                 Pending& pending) {
  Pending runs = pending;
  for (std::uint64_t top = 0; top < std::uint64_t(chain.rows); top += kPairedRows) {
    const T* a = reinterpret_cast<const T*>(chain.a + top / kRows * chain.a_stride) + top % kRows;
    const T* const end = a + chain.steps * kRows;
    const char* b[Vectors];
    Tile<T, Vectors> sum;
    FMM_UNROLL for (int j = 0; j < Vectors; ++j) {
      b[j] = chain.b + j * row.b_stride;
      FMM_UNROLL for (int i = 0; i < kPairedRows; ++i) {
        const T term = load<T>(chain.row_terms + (top + i) * sizeof(T));
        sum[i][j] = plus_from<T>(term - Vector<T>{}, chain.column_terms + j * kVectorBytes);
      }
    }
    const auto advance = [&](int steps) __attribute__((always_inline)) {
      a += steps * kRows;
      FMM_UNROLL for (int j = 0; j < Vectors; ++j) b[j] += steps * kVectorBytes;
    };
    for (; a + 3 * kUnrolled * kRows <= end; advance(3 * kUnrolled)) {
      if (runs.next != runs.end) prefetch<kRun>(*runs.next++, 0);
      FMM_UNROLL for (int step = 0; step < 3 * kUnrolled; step += 3) {
        add_pair<T, Vectors>(sum, a, b, step), add_term<T, Vectors>(sum, a, b, step + 2);
      }
    }
    for (; a + 3 * kRows <= end; advance(3)) {
      add_pair<T, Vectors>(sum, a, b, 0), add_term<T, Vectors>(sum, a, b, 2);
    }
    for (; a < end; advance(1)) add_term<T, Vectors>(sum, a, b, 0);
    finish_chain<T>(sum, chain.earlier + top * Vectors * kVectorBytes, chain.is_first,
                    chain.is_last, chain.out + top * row.out_stride, row);
  }
  pending.next = runs.next;
}

template <class T, int Vectors = kPairedVectors>
FMM_INLINE auto paired_chain_for(Index panels) {
  if constexpr (Vectors > 1) {
    if (panels < Vectors) return paired_chain_for<T, Vectors - 1>(panels);
  }
  return make_paired_chain<T, Vectors>;
}

template <class T>
void multiply_paired(const TileRow& row, const Tier& tier) {
  alignas(kCacheLine) char earlier[kTierRows * kPairedVectors * kVectorBytes];
  alignas(kCacheLine) char row_terms[kMostChains][kTierRows * sizeof(T)];
  const Index step_bytes = kRows * sizeof(T);
  const char* const a = kDifferences ? tier.scratch : row.a;
  const Index a_stride = kDifferences ? row.depth * step_bytes + kCacheLine : tier.a_stride;
  for (Index i = 0; i * kRows < tier.rows; ++i) {
    sum_pairs<T, kRows, kDifferences>(row.a + i * tier.a_stride, row.depth, row.chain,
                                      row_terms[0] + i * step_bytes, sizeof *row_terms,
                                      tier.scratch + i * a_stride);
  }
  for_each_tile<kPairedVectors>(row, [&](Index panel, Index width, Pending& pending) {
    const auto make = paired_chain_for<T>(width);
    for (Index first = 0, number = 0; first < row.depth; first += row.chain, ++number) {
      const bool is_last = first + row.chain >= row.depth;
      const Chain chain{a + first * step_bytes,
                        row.b + panel * row.b_stride + first * kVectorBytes,
                        row_terms[number],
                        tier.column_terms + number * kTermsStride + panel * kVectorBytes,
                        earlier,
                        row.out + panel * kVectorBytes,
                        a_stride,
                        tier.rows,
                        is_last ? row.depth - first : row.chain,
                        first == 0,
                        is_last};
      make(row, chain, pending);
    }
  });
}

}  // namespace
}  // namespace fmm
