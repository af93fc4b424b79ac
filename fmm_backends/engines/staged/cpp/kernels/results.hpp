// Kernels that add lines of a product to C and finish them. Parts is 2 for a complex C, else 1.
#pragma once

#include "formats.hpp"

namespace fmm {
namespace {

template <class T>
FMM_INLINE void add_some(char* to, const char* from, Index offset, Index n, Vector<T> weight,
                         Vector<T> x) {
  const Vector<T> before = from ? load_some<T, kLanes<T>>(from + offset, n) : Vector<T>{};
  store_some<T, kLanes<T>>(to + offset, n, before + weight * x);
}

template <class T, int Parts>
void add_line(char* to, const char* from, const char* values, Index count, Weight weight,
              const LineScale& scale, Index ahead) {
  constexpr Index lanes = kLanes<T>;
  const Vector<T> real = Vector<T>{} + weight_as<T>(weight.real);
  const Vector<T> imag = Vector<T>{} + weight_as<T>(weight.imag);
  const Vector<T> w = Parts == 1 ? real : zip<0>(real, imag, Count<lanes>{});
  const char* const each = scale.each;
  const T whole = each ? load<T>(scale.whole) : 1;
  for_each_vector<T>(count, [=](Index i, Index n) __attribute__((always_inline)) {
    const Index offset = i * Parts * sizeof(T);
    prefetch<Parts * kVectorBytes>(to, offset + ahead);
    auto x = load<Vector<T>>(values + i * sizeof(T));
    if (each) x *= whole * load_some<T, lanes>(each + i * sizeof(T), n);
    if constexpr (Parts == 1) return add_some<T>(to, from, offset, n, w, x);
    add_some<T>(to, from, offset, 2 * n < lanes ? 2 * n : lanes, w, zip<0>(x, x, Count<lanes>{}));
    if (2 * n > lanes) {
      add_some<T>(to, from, offset + kVectorBytes, 2 * n - lanes, w, zip<1>(x, x, Count<lanes>{}));
    }
  });
}

template <class T, class Format>
void finish_line(char* c, const char* sums, Index count, const Bias& given) {
  using S = typename Format::Stored;
  const Bias bias = given;
  const T beta = weight_as<T>(bias.beta);
  for_each_vector<T>(count, [=](Index i, Index n) __attribute__((always_inline)) {
    auto x = load<Vector<T>>(sums + i * sizeof(T));
    if (bias.entries) {
      const auto stored =
          load_strided<S, kLanes<T>>(bias.entries + i * bias.stride, bias.stride, n);
      x += beta * Format::template widen<T>(stored);
    }
    store_some<S, kLanes<T>>(c + i * sizeof(S), n, Format::template narrow<T>(x));
  });
}

template <class T>
void finish_complex_line(char* c, const char* sums, Index count, const Bias& bias) {
  if (!bias.entries || bias.stride == 2 * sizeof(T)) {
    return finish_line<T, Plain<T>>(c, sums, 2 * count, {bias.entries, sizeof(T), bias.beta});
  }
  const T beta = weight_as<T>(bias.beta);
  for (Index i = 0; i < count; ++i) {
    const auto entry = load<Vector<T, 2>>(bias.entries + i * bias.stride);
    store(c + i * sizeof entry, load<Vector<T, 2>>(sums + i * sizeof entry) + beta * entry);
  }
}

}  // namespace
}  // namespace fmm
