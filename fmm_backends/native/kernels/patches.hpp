// Kernels that add a leaf's product to C. Parts is 1 for a real C and 2 for a complex one.
#pragma once

#include "vector.hpp"

namespace fmm {
namespace {

template <class T, int Parts>
void start_row(char* row, Index count, const char* bias, Index stride, T beta) {
  T* const to = reinterpret_cast<T*>(row);
  if (!bias) {
    __builtin_memset(row, 0, count * Parts * sizeof(T));
  } else if (stride == Parts * sizeof(T)) {
    for (Index i = 0; i < count * Parts; ++i) to[i] = beta * load<T>(bias + i * sizeof(T));
  } else {
    for (Index i = 0; i < count * Parts; ++i) {
      to[i] = beta * load<T>(bias + i / Parts * stride + i % Parts * sizeof(T));
    }
  }
}

template <class T>
FMM_INLINE void add_some(char* to, Index n, Vector<T> weight, Vector<T> x) {
  const Vector<T> sum = load_some<T, kLanes<T>>(to, n) + weight * x;
  if (n == kLanes<T>) return store(to, sum);
  for (Index i = 0; i < n; ++i) store<T>(to + i * sizeof(T), sum[i]);
}

// The usual case, kept lean: whole vectors of a real C, and no bias.
template <class T, bool Scaled, bool Starts>
void add_vectors(const Patch patch, Index bytes, T weight, const LineScale scale) {
  for (Index row = 0; row < patch.rows; ++row) {
    char* const to = patch.c + row * patch.c_stride;
    const char* const from = patch.values + row * patch.values_stride;
    const T whole = Scaled ? load<T>(scale.whole + row * sizeof(T)) : 1;
    for (Index i = 0; i < bytes; i += kVectorBytes) {
      Vector<T> x = load<Vector<T>>(from + i);
      if constexpr (Scaled) x *= whole * load<Vector<T>>(scale.each + i);
      store(to + i, (Starts ? Vector<T>{} : load<Vector<T>>(to + i)) + weight * x);
    }
  }
}

template <class T, int Parts>
void add_row(char* row, const char* values, Index count, Weight weight, T whole, const char* each) {
  constexpr Index lanes = kLanes<T>;
  const Vector<T> real = Vector<T>{} + weight_as<T>(weight.real);
  const Vector<T> imag = Vector<T>{} + weight_as<T>(weight.imag);
  const Vector<T> w = Parts == 1 ? real : zip<0>(real, imag, Count<lanes>{});
  for_each_vector<T>(count, [=](Index i, Index n) __attribute__((always_inline)) {
    auto x = load<Vector<T>>(values + i * sizeof(T));
    if (each) x *= whole * load_some<T, lanes>(each + i * sizeof(T), n);
    char* to = row + i * Parts * sizeof(T);
    if constexpr (Parts == 1) return add_some<T>(to, n, w, x);
    add_some<T>(to, 2 * n < lanes ? 2 * n : lanes, w, zip<0>(x, x, Count<lanes>{}));
    if (2 * n > lanes) {
      add_some<T>(to + kVectorBytes, 2 * n - lanes, w, zip<1>(x, x, Count<lanes>{}));
    }
  });
}

template <class T, int Parts>
void add_patch(const Patch& patch, Weight weight, const LineScale& scale, const Start* start) {
  const char* const bias = start ? start->bias : nullptr;
  const Index done = Parts == 1 && !bias ? patch.columns / kLanes<T> * kLanes<T> : 0;
  const Index bytes = done * sizeof(T), rest = patch.columns - done;
  if (done) {
    const auto add = scale.each ? (start ? add_vectors<T, true, true> : add_vectors<T, true, false>)
                     : start    ? add_vectors<T, false, true>
                                : add_vectors<T, false, false>;
    add(patch, bytes, weight_as<T>(weight.real), scale);
  }
  for (Index i = 0; rest && i < patch.rows; ++i) {
    char* const row = patch.c + i * patch.c_stride + bytes;
    if (start) {
      start_row<T, Parts>(row, rest, bias ? bias + i * start->row_stride : nullptr,
                          start->column_stride, weight_as<T>(start->beta));
    }
    add_row<T, Parts>(row, patch.values + i * patch.values_stride + bytes, rest, weight,
                      scale.each ? load<T>(scale.whole + i * sizeof(T)) : 1,
                      scale.each ? scale.each + bytes : nullptr);
  }
}

}  // namespace
}  // namespace fmm
