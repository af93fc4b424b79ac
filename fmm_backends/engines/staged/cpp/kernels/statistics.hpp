// Kernels that read a band of lines for the data checks.
#pragma once

#include "vector.hpp"

namespace fmm {
namespace {

template <class T>
using Mask = decltype(Vector<T>{} < Vector<T>{});

template <class T>
FMM_INLINE Vector<T> magnitude(Vector<T> x) {
  return bits_as<Vector<T>>(bits_as<Mask<T>>(x) & ~bits_as<Mask<T>>(-Vector<T>{}));
}

// One over the value of the lowest bit that is set, and 0 for zero.
template <class T>
FMM_INLINE Vector<T> fineness(Vector<T> x) {
  constexpr T least = sizeof(T) == 4 ? 0x1p-126 : 0x1p-1022;
  const Vector<T> size = magnitude<T>(x), zero{};
  const auto bits = bits_as<Mask<T>>(size), fraction = bits_as<Mask<T>>(zero + least) - 1;
  const Vector<T> rest = (bits & fraction) != 0 ? bits_as<Vector<T>>(bits & (bits - 1)) : zero;
  return size > 0 ? 1 / (size - rest) : zero;
}

// Magnitudes order as their bits do, with NaN above Inf, so this maximum keeps NaN.
template <class T>
FMM_INLINE Vector<T> larger(Vector<T> x, Vector<T> y) {
  const auto a = bits_as<Mask<T>>(x), b = bits_as<Mask<T>>(y);
  return bits_as<Vector<T>>(a > b ? a : b);
}

template <class T, class Combine>
FMM_INLINE double reduce(Vector<T> x, Combine combine) {
  FMM_UNROLL for (int left = kLanes<T>; left > 1; left /= 2) {
    x = combine(zip<0>(x, x, Count<kLanes<T>>{}), zip<1>(x, x, Count<kLanes<T>>{}));
  }
  return x[0];
}

template <class T>
FMM_INLINE double largest(Vector<T> x) {
  return reduce<T>(x, [](Vector<T> a, Vector<T> b) { return larger<T>(a, b); });
}

template <class T>
FMM_INLINE double total(Vector<T> x) {
  return reduce<T>(x, [](Vector<T> a, Vector<T> b) { return a + b; });
}

// Lines are read side by side, which keeps more of memory's requests in flight. The moments of
// each take three registers.
constexpr int kTogether = kVectorBytes == 64 ? kBandLines : 2;

// The vector at entry i of a line. It prefetches the one at the same place in the next band.
template <class T>
FMM_INLINE Vector<T> read(const Band& band, Index line, Index i, Index n) {
  __builtin_prefetch(band.ahead + line * band.ahead_stride + i * sizeof(T), 0, 2);
  return load_some<T, kLanes<T>>(band.values + line * band.stride + i * sizeof(T), n);
}

template <class T>
double peak(const Band& given) {
  const Band band = given;
  Vector<T> most{};
  for_each_vector<T>(band.count, [&](Index i, Index n) __attribute__((always_inline)) {
    for (Index l = 0; l < band.lines; ++l) {
      most = larger<T>(most, magnitude<T>(read<T>(band, l, i, n)));
    }
  });
  return largest<T>(most);
}

template <class T>
struct Moments {
  Vector<T> most, sizes, squares;

  FMM_INLINE void add(Vector<T> size) {
    most = larger<T>(most, size), sizes += size, squares += size * size;
  }
};

template <class T, Vector<T> (*Measure)(Vector<T>), int Lines>
void fold_lines(const Band band, Index first, const LineScale scale, double* totals, char* columns,
                Index stride) {
  using V = Vector<T>;
  Moments<T> lines[Lines] = {};
  Scaler<T> scaled[Lines];
  FMM_UNROLL for (int l = 0; l < Lines; ++l) scaled[l] = Scaler<T>(scale, first + l);
  for_each_vector<T>(band.count, [&](Index i, Index n) __attribute__((always_inline)) {
    char* const at = columns + i * sizeof(T);
    Moments<T> column{load<V>(at), load<V>(at + stride), load<V>(at + 2 * stride)};
    FMM_UNROLL for (int l = 0; l < Lines; ++l) {
      const V size = Measure(scaled[l](read<T>(band, first + l, i, n), i, n));
      lines[l].add(size), column.add(size);
    }
    store(at, column.most), store(at + stride, column.sizes);
    store(at + 2 * stride, column.squares);
  });
  FMM_UNROLL for (int l = 0; l < Lines; ++l) {
    double* const own = totals + kMoments * (first + l);
    own[0] = largest<T>(lines[l].most), own[1] = total<T>(lines[l].sizes);
    own[2] = total<T>(lines[l].squares);
  }
}

template <class T, Vector<T> (*Measure)(Vector<T>)>
void moments(const Band& band, const LineScale& scale, double* totals, char* columns,
             Index stride) {
  Index l = 0;
  for (; l + kTogether <= band.lines; l += kTogether) {
    fold_lines<T, Measure, kTogether>(band, l, scale, totals, columns, stride);
  }
  for (; l < band.lines; ++l) fold_lines<T, Measure, 1>(band, l, scale, totals, columns, stride);
}

template <class T>
double compare(const ScaledBand& x, const ScaledBand& y, double tolerance) {
  // Below this, rounding is coarser than the tolerance, and a difference may be flushed to zero.
  constexpr T tiny = sizeof(T) == 4 ? 0x1p-102 : 0x1p-969;
  const Band first = x.band, second = y.band;
  Vector<T> most = {};
  auto agree = most == most;
  for (Index l = 0; l < first.lines; ++l) {
    const Scaler<T> of_x(x.scale, l), of_y(y.scale, l);
    for_each_vector<T>(first.count, [&](Index i, Index n) __attribute__((always_inline)) {
      const Vector<T> p = of_x(read<T>(first, l, i, n), i, n);
      const Vector<T> q = of_y(read<T>(second, l, i, n), i, n);
      const Vector<T> size = magnitude<T>(q);
      const auto is_near = (size >= tiny) & (magnitude<T>(p - q) <= T(tolerance) * size);
      agree &= tolerance > 0 ? is_near | ((p == 0) & (q == 0)) : p == q;
      most = size > most ? size : most;
    });
  }
  T peak = 0;
  for (int lane = 0; lane < kLanes<T>; ++lane) {
    if (!agree[lane] || (tolerance > 0 && most[lane] - most[lane] != 0)) return -1;
    peak = most[lane] > peak ? most[lane] : peak;
  }
  return peak;
}

}  // namespace
}  // namespace fmm
