// The micro-kernel: a column of tiles of a product, from packed panels.
#pragma once

#include "avx2.hpp"

namespace fmm {
namespace {

// How far ahead B is prefetched. The widest panels nearly fill a small L1, which may lose them.
constexpr int kStepsAhead = kVectorBytes == kCacheLine ? 8 : 0;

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

// The same with *x in every lane. AVX-512 can load it within the instruction, which spares the
// front end and costs the load ports; it is best for one row in four.
template <class T>
FMM_INLINE Vector<T> accumulate_from(Vector<T> sum, const T* x, Vector<T> y, int row) {
#ifdef __AVX512F__
  if (T(0.5) != 0 && row % 4 == 3) {
    if constexpr (sizeof(T) == 4) {
      __asm__ volatile("vfmadd231ps %2%{1to16%}, %1, %0" : "+v"(sum) : "v"(y), "m"(*x));
    } else {
      __asm__ volatile("vfmadd231pd %2%{1to8%}, %1, %0" : "+v"(sum) : "v"(y), "m"(*x));
    }
    return sum;
  }
#endif
  static_cast<void>(row);
  return accumulate<T>(sum, *x - Vector<T>{}, y);  // a broadcast: unlike x + 0, x − 0 is always x
}

template <class T, int Vectors>
FMM_INLINE void rank_one(Vector<T> (&sum)[kRows][kVectors], const T* a, const char* b) {
  Vector<T> row[Vectors];
  FMM_UNROLL for (int j = 0; j < Vectors; ++j) row[j] = load<Vector<T>>(b + j * kVectorBytes);
  FMM_UNROLL for (int i = 0; i < kRows; ++i) {
    FMM_UNROLL for (int j = 0; j < Vectors; ++j) {
      sum[i][j] = accumulate_from<T>(sum[i][j], a + i, row[j], i);
    }
  }
}

template <class T, int Vectors>
FMM_INLINE void add_round(Vector<T> (&sum)[kRows][kVectors], const T* a, const char* b) {
#ifdef FMM_AVX2
  if constexpr (T(0.5) != 0) return add_round_avx2<T, Vectors>(sum, a, b);
#endif
  constexpr Index width = kVectors * kVectorBytes;
  FMM_UNROLL for (int step = 0; step < kRound; ++step) {
    if constexpr (kStepsAhead > 0) prefetch<width, kToL1>(b, (step + kStepsAhead) * width);
    rank_one<T, Vectors>(sum, a + step * kRows, b + step * width);
  }
}

// The first `Vectors` of each row become what visit(place, sum) returns.
template <class T, int Vectors, int Rows, int Width, class Byte, class Visit>
FMM_INLINE void for_each_sum(Vector<T> (&sum)[Rows][Width], Byte* at, Index stride, Visit visit) {
  FMM_UNROLL for (int i = 0; i < Rows; ++i, at += stride) {
    FMM_UNROLL for (int j = 0; j < Vectors; ++j) sum[i][j] =
        visit(at + j * kVectorBytes, sum[i][j]);
  }
}

// Adds the tile at row `top` to the earlier chains of its piece, and with the last one to `out`.
template <class T, int Vectors, int Rows, int Width>
FMM_INLINE void finish_chain(Vector<T> (&sum)[Rows][Width], const Chain& chain, Index top) {
  constexpr Index width = Vectors * kVectorBytes;
  const auto add = [](char* at, Vector<T> x) { return x + load<Vector<T>>(at); };
  const auto keep = [](char* at, Vector<T> x) { return store(at, x), x; };
  char* const earlier = chain.earlier + top * width;
  if (!chain.is_first) for_each_sum<T, Vectors>(sum, earlier, width, add);
  if (!chain.is_last) return for_each_sum<T, Vectors>(sum, earlier, width, keep);
  const Index stride = chain.out_stride;
  char* const out = chain.out + top * stride;
  if (chain.onto) for_each_sum<T, Vectors>(sum, out, stride, add);
  if (!chain.result) return for_each_sum<T, Vectors>(sum, out, stride, keep);
  const Result result = *chain.result;
  const Vector<T> weight = weight_as<T>(result.weight) - Vector<T>{};
  const Vector<T> beta = weight_as<T>(result.beta) - Vector<T>{};
  for_each_sum<T, Vectors>(sum, out, 0,
                           [=](char*, Vector<T> x) { return Vector<T>{} + weight * x; });
  if (result.bias) {
    for_each_sum<T, Vectors>(
        sum, result.bias + top * result.bias_stride, result.bias_stride,
        [=](const char* at, Vector<T> x) { return x + beta * load<Vector<T>>(at); });
  }
  for_each_sum<T, Vectors>(sum, result.c + top * result.stride, result.stride, keep);
}

// Shares a chain's prefetches out among its tiles.
class Pending {
 public:
  FMM_INLINE Pending(const Chain& chain, Index tile_rows)
      : next_(chain.prefetches),
        left_(chain.prefetch_count),
        pace_(left_ * tile_rows / (chain.rows.last - chain.rows.first) + 2) {}

  // A tile takes runs of one stride, and leaves what it has no time for to the next.
  FMM_INLINE void start_tile() {
    if (now_.count == 0 && due_ == 0 && left_ > 0) now_ = *next_++, left_ -= now_.count;
    now_.count += due_;
    due_ = now_.count < pace_ ? now_.count : pace_;
    now_.count -= due_;
  }

  FMM_INLINE void fetch_one() {
    if (due_ == 0) return;
    prefetch<kRun>(nullptr, now_.first);
    now_.first += now_.stride, --due_;
  }

 private:
  const Runs* next_;
  Index left_, pace_, due_ = 0;
  Runs now_{};
};

// It is a function of its own, with one inner loop, or GCC would shuffle and spill the sums.
template <class T, int Vectors>
__attribute__((noinline)) void make_chain(const Chain& chain) {
  constexpr Index width = kVectors * kVectorBytes;
  Pending pending(chain, kRows);
  for (Index tile = chain.rows.first / kRows; tile * kRows < chain.rows.last; ++tile) {
    auto [first, last] = chain.steps;
    if (chain.spans) {
      const Span used = chain.spans[tile];
      first = first < used.first ? used.first : first, last = last < used.last ? last : used.last;
    }
    const T* const panel = reinterpret_cast<const T*>(chain.a + tile * chain.a_stride);
    const char* b = chain.b + first * width;
    Vector<T> sum[kRows][kVectors];
    FMM_UNROLL for (int i = 0; i < kRows; ++i) {
      FMM_UNROLL for (int j = 0; j < kVectors; ++j) sum[i][j] = Vector<T>{};
    }
    pending.start_tile();
    const Index below = chain.a_stride;
    for (const T *a = panel + first * kRows, *const end = panel + last * kRows; a < end;
         a += kRound * kRows, b += kRound * width) {
      pending.fetch_one();
      prefetch<kRound * kRows * sizeof(T), kToL1>(a, below);
      add_round<T, Vectors>(sum, a, b);
    }
    finish_chain<T, Vectors>(sum, chain, tile * kRows);
  }
}

template <class T, int Vectors = kVectors>
void multiply(const Chain& chain) {
  if constexpr (Vectors > 1) {
    if (chain.vectors < Vectors) return multiply<T, Vectors - 1>(chain);
  }
  make_chain<T, Vectors>(chain);
}

}  // namespace
}  // namespace fmm
