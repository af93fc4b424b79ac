// The micro-kernel: a row of tiles of a product, from packed panels.
#pragma once

#include "vector.hpp"

namespace fmm {
namespace {

constexpr int kUnroll = 4;      // steps in a round
constexpr int kStepsAhead = 8;  // how far ahead the panels are brought from L2 to L1
constexpr int kToL1 = 3, kToL2 = 2;

// sum += x·y, in the sum's own register. Left to itself, GCC regroups integer sums, and puts others
// in the register of a spent factor. It then spills the accumulators, which halves the speed.
template <class T>
FMM_INLINE Vector<T> accumulate(Vector<T> sum, Vector<T> x, Vector<T> y) {
#if defined(__x86_64__) && defined(__FMA__)
  if constexpr (T(0.5) == 0) {
    sum += x * y;
    __asm__ volatile("" : "+v"(sum));
  } else if constexpr (sizeof(T) == 4) {
    __asm__ volatile("vfmadd231ps %2, %1, %0" : "+v"(sum) : "v"(x), "v"(y));
  } else {
    __asm__ volatile("vfmadd231pd %2, %1, %0" : "+v"(sum) : "v"(x), "v"(y));
  }
  return sum;
#else
  return sum + x * y;
#endif
}

template <class T, int Vectors>
FMM_INLINE void rank_one(Vector<T> (&sum)[kRows][Vectors], const T* a, const T* b) {
  Vector<T> row[Vectors];
  FMM_UNROLL for (int j = 0; j < Vectors; ++j) row[j] = load<Vector<T>>(b + j * kLanes<T>);
  FMM_UNROLL for (int i = 0; i < kRows; ++i) {
    const Vector<T> x = a[i] - Vector<T>{};  // a broadcast: unlike x + 0, x − 0 is always x
    FMM_UNROLL for (int j = 0; j < Vectors; ++j) sum[i][j] = accumulate<T>(sum[i][j], x, row[j]);
  }
}

template <int Bytes>
FMM_INLINE void prefetch_panel(const void* from) {
  FMM_UNROLL for (int offset = 0; offset < Bytes; offset += kCacheLine) {
    __builtin_prefetch(static_cast<const char*>(from) + offset, 0, kToL1);
  }
}

// Goes through what is wanted in a given number of rounds. Prefetches go out singly, since a burst
// would take up all of the core's miss buffers. To keep the pace with no branch, runs are repeated
// or skipped; the processor fills in most of the skipped ones by itself.
class Fetcher {
 public:
  Fetcher(const Wanted& wanted, Index a_bytes, Index rounds)
      : addresses_(wanted.addresses),
        a_(wanted.next_a),
        a_pace_(a_bytes / rounds + 1),
        pace_((wanted.count << kFractionBits) / rounds) {}

  template <int Step>
  FMM_INLINE void at_step() {
    if (Step == 0) run_ = addresses_[position_ >> kFractionBits], position_ += pace_;
    if (Step < kRun / kCacheLine) __builtin_prefetch(run_ + Step * kCacheLine, 0, kToL2);
    if (Step == kUnroll - 1) __builtin_prefetch(a_ += a_pace_, 0, kToL2);
  }

 private:
  static constexpr int kFractionBits = 16;

  const char* const* addresses_;
  const char *a_, *run_ = nullptr;
  Index a_pace_, pace_, position_ = 0;
};

template <class T, int Vectors, int Step = 0>
FMM_INLINE void make_round(Vector<T> (&sum)[kRows][Vectors], const T* a, const T* b,
                           Fetcher& fetcher) {
  constexpr int columns = kVectors * kLanes<T>;
  fetcher.at_step<Step>();
  if (Step * kRows * sizeof(T) % kCacheLine == 0) {
    prefetch_panel<kCacheLine>(a + 2 * kStepsAhead * kRows);
  }
  if (Step * kVectorBytes % kCacheLine == 0) {
    prefetch_panel<Vectors * kCacheLine>(b + kStepsAhead * columns);
  }
  rank_one<T, Vectors>(sum, a, b);
  if constexpr (Step + 1 < kUnroll)
    make_round<T, Vectors, Step + 1>(sum, a + kRows, b + columns, fetcher);
}

// One tile, in as few vectors as cover `width`.
template <class T, int Vectors = kVectors>
FMM_INLINE void multiply_tile(Index depth, Index width, const T* a, const T* b, char* tile,
                              Index tile_stride, bool onto, Fetcher& fetcher) {
  if constexpr (Vectors > 1) {
    if (width <= (Vectors - 1) * kLanes<T>) {
      return multiply_tile<T, Vectors - 1>(depth, width, a, b, tile, tile_stride, onto, fetcher);
    }
  }
  constexpr int columns = kVectors * kLanes<T>;
  for (Index done = 0; done == 0 || done < depth; done += kChain) {  // no depth gives zeros
    const Index steps = depth - done < kChain ? depth - done : kChain;
    const T* const rounds_end = a + steps / kUnroll * kUnroll * kRows;
    const T* const end = a + steps * kRows;
    Vector<T> sum[kRows][Vectors];
    FMM_UNROLL for (int i = 0; i < kRows; ++i) {
      FMM_UNROLL for (int j = 0; j < Vectors; ++j) sum[i][j] = Vector<T>{};
    }
    for (; a != rounds_end; a += kUnroll * kRows, b += kUnroll * columns) {
      make_round<T, Vectors>(sum, a, b, fetcher);
    }
    for (; a != end; a += kRows, b += columns) rank_one<T, Vectors>(sum, a, b);
    char* to = tile;
    FMM_UNROLL for (int i = 0; i < kRows; ++i, to += tile_stride) {
      FMM_UNROLL for (int j = 0; j < Vectors; ++j) {
        if (done || onto) sum[i][j] += load<Vector<T>>(to + j * kVectorBytes);
        store(to + j * kVectorBytes, sum[i][j]);
      }
    }
  }
}

template <class T>
void multiply(Index depth, Index width, const char* a, const char* b, char* strip,
              Index strip_stride, bool onto, const Wanted& wanted) {
  constexpr Index columns = kVectors * kLanes<T>;
  static_assert(kChain % kUnroll == 0);
  const Index rounds = (width + columns - 1) / columns * (depth / kUnroll);
  Fetcher fetcher(wanted, depth * kRows * sizeof(T), rounds + 1);
  for (Index j = 0; j < width; j += columns) {
    multiply_tile<T>(depth, width - j, reinterpret_cast<const T*>(a),
                     reinterpret_cast<const T*>(b) + j * depth, strip + j * sizeof(T), strip_stride,
                     onto, fetcher);
  }
}

}  // namespace
}  // namespace fmm
