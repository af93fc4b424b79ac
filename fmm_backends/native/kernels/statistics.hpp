// Kernels that read a line for the data checks.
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

template <class T>
double peak(const char* line, Index count, const char* ahead) {
  Vector<T> most{};
  for_each_vector<T>(count, [&](Index i, Index n) __attribute__((always_inline)) {
    __builtin_prefetch(ahead + i * sizeof(T), 0, 2);
    most = larger<T>(most, magnitude<T>(load_some<T, kLanes<T>>(line + i * sizeof(T), n)));
  });
  return largest<T>(most);
}

template <class T>
void moments(const char* line, Index count, const LineScale& scale, bool clip, double* totals,
             char* entries, Index stride, const char* ahead) {
  using V = Vector<T>;
  const Scaler<T> scaled(scale);
  const V cap = V{} + (clip ? T(1) : T(__builtin_inf()));
  V most{}, sum{}, sizes{}, squares{};
  for_each_vector<T>(count, [&](Index i, Index n) __attribute__((always_inline)) {
    __builtin_prefetch(ahead + i * sizeof(T), 0, 2);
    const V x = scaled(load_some<T, kLanes<T>>(line + i * sizeof(T), n), i, n);
    const V whole = magnitude<T>(x), size = cap < whole ? cap : whole;
    most = larger<T>(most, size), sum += x, sizes += size, squares += size * size;
    char* at = entries + i * sizeof(T);
    store(at, larger<T>(load<V>(at), size));
    store(at + stride, load<V>(at + stride) + x);
    store(at + 2 * stride, load<V>(at + 2 * stride) + size);
    store(at + 3 * stride, load<V>(at + 3 * stride) + size * size);
  });
  totals[0] = largest<T>(most), totals[1] = total<T>(sum);
  totals[2] = total<T>(sizes), totals[3] = total<T>(squares);
}

}  // namespace
}  // namespace fmm
