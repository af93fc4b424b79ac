// The micro-kernel: one tile of a product, from packed panels.
#pragma once

#include "vector.hpp"

namespace fmm {
namespace {

#ifndef FMM_AHEAD
#define FMM_AHEAD 8
#endif
#ifndef FMM_HINT
#define FMM_HINT 2
#endif
constexpr int kUnroll = 4;
constexpr int kStepsAhead = FMM_AHEAD;  // how far ahead the panels are brought from L2 to L1

template <class T, int Vectors>
FMM_INLINE void rank_one(Vector<T> (&sum)[kRows][Vectors], const T* a, const T* b) {
  Vector<T> row[Vectors];
  FMM_UNROLL for (int j = 0; j < Vectors; ++j) row[j] = load<Vector<T>>(b + j * kLanes<T>);
  FMM_UNROLL for (int i = 0; i < kRows; ++i) {
    FMM_UNROLL for (int j = 0; j < Vectors; ++j) sum[i][j] += a[i] * row[j];
  }
}

template <int Bytes, int Locality>
FMM_INLINE void prefetch(const void* from) {
  FMM_UNROLL for (int offset = 0; offset < Bytes; offset += kCacheLine) {
    __builtin_prefetch(static_cast<const char*>(from) + offset, 0, Locality);
  }
}

template <class T, int Vectors>
void multiply_vectors(Index depth, const T* a, const T* b, char* tile, Index tile_stride,
                      const char* const* runs, Index run_count) {
  constexpr int columns = kVectors * kLanes<T>;
  // The runs are spread evenly, since a burst would take up all of the core's miss buffers.
  const char* const* const last_run = runs + run_count;
  const Index gap = run_count && depth / kUnroll > run_count ? depth / kUnroll / run_count : 1;
  Index wait = 1;
  for (Index done = 0; done == 0 || done < depth; done += kChain) {  // no depth gives zeros
    Index steps = depth - done < kChain ? depth - done : kChain;
    Vector<T> sum[kRows][Vectors];
    FMM_UNROLL for (int i = 0; i < kRows; ++i) {
      FMM_UNROLL for (int j = 0; j < Vectors; ++j) sum[i][j] = Vector<T>{};
    }
    for (; steps >= kUnroll; steps -= kUnroll) {
      if (--wait == 0 && runs != last_run) {
        prefetch<kRun, FMM_HINT>(*runs++);
        wait = gap;
      }
      prefetch<kUnroll * kRows * sizeof(T), 3>(a + 2 * kStepsAhead * kRows);
      FMM_UNROLL for (int step = 0; step < kUnroll; ++step, a += kRows, b += columns) {
        if constexpr (kVectorBytes == kCacheLine && kStepsAhead) {
          prefetch<Vectors * kVectorBytes, 3>(b + kStepsAhead * columns);
        }
        rank_one<T, Vectors>(sum, a, b);
      }
    }
    for (; steps > 0; --steps, a += kRows, b += columns) rank_one<T, Vectors>(sum, a, b);
    char* to = tile;
    FMM_UNROLL for (int i = 0; i < kRows; ++i, to += tile_stride) {
      FMM_UNROLL for (int j = 0; j < Vectors; ++j) {
        if (done) sum[i][j] += load<Vector<T>>(to + j * kVectorBytes);
        store(to + j * kVectorBytes, sum[i][j]);
      }
    }
  }
}

template <class T, int Vectors = kVectors>
void multiply(Index depth, const char* a, const char* b, char* tile, Index tile_stride, Index width,
              const char* const* runs, Index run_count) {
  if constexpr (Vectors > 1) {
    if (width <= (Vectors - 1) * kLanes<T>) {
      return multiply<T, Vectors - 1>(depth, a, b, tile, tile_stride, width, runs, run_count);
    }
  }
  multiply_vectors<T, Vectors>(depth, reinterpret_cast<const T*>(a), reinterpret_cast<const T*>(b),
                               tile, tile_stride, runs, run_count);
}

}  // namespace
}  // namespace fmm
