// Kernels that move lines: operands into panels, and tiles into C.
//
// Every stride takes the same vector arithmetic, so a view and its copy give the same bits.
#pragma once

#include "vector.hpp"

namespace fmm {
namespace {

template <class T, class Fetch>
FMM_INLINE void accumulate(char* sum, Index count, Fetch fetch) {
  for_each_vector<T>(count, [=](Index i, Index n) __attribute__((always_inline)) {
    char* to = sum + i * sizeof(T);
    store(to, fetch(load<Vector<T>>(to), i, n));
  });
}

template <class T, class Source>
void add_line(char* sum, const char* source, Index stride, Index count, Weight weight,
              const LineScale& scale) {
  using S = typename Source::Stored;
  const T w = weight_as<T>(weight.real);
  const Scaler<T> scaled(scale);
  const auto add = [&](auto fetch) __attribute__((always_inline)) {
    accumulate<T>(sum, count, [=](Vector<T> old, Index i, Index n) __attribute__((always_inline)) {
      return old + w * scaled(Source::template widen<T>(fetch(i, n)), i, n);
    });
  };
  if (stride == sizeof(S)) {
    add([=](Index i, Index n) { return load_some<S, kLanes<T>>(source + i * sizeof(S), n); });
  } else {
    add([=](Index i, Index n) { return gather<S, kLanes<T>>(source + i * stride, stride, n); });
  }
}

template <class T>
void add_complex_line(char* sum, const char* source, Index stride, Index count, Weight weight,
                      const LineScale& scale) {
  const T real = weight_as<T>(weight.real), imag = weight_as<T>(weight.imag);
  const Scaler<T> scaled(scale);
  accumulate<T>(sum, count, [=](Vector<T> old, Index i, Index n) __attribute__((always_inline)) {
    const char* from = source + i * stride;
    Vector<T> x, y;
    if (n == kLanes<T> && stride == 2 * sizeof(T)) {
      const auto low = load<Vector<T>>(from), high = load<Vector<T>>(from + kVectorBytes);
      x = unzip<0>(low, high, Count<kLanes<T>>{}), y = unzip<1>(low, high, Count<kLanes<T>>{});
    } else {
      x = gather<T, kLanes<T>>(from, stride, n);
      y = gather<T, kLanes<T>>(from + sizeof(T), stride, n);
    }
    if (real != 0) old += real * scaled(x, i, n);
    if (imag != 0) old += imag * scaled(y, i, n);
    return old;
  });
}

template <class T>
void transpose(char* panel, Index panel_stride, const char* lines, Index line_stride, Index count) {
  constexpr int n = kRows < kLanes<T> ? kRows : kLanes<T>;
  using V = Vector<T, n>;
  for (Index i = 0; i < count; i += n) {
    for (int first = 0; first < kRows; first += n) {
      V x[n], y[n];
      FMM_UNROLL for (int l = 0; l < n; ++l) {
        x[l] = load<V>(lines + (first + l) * line_stride + i * sizeof(T));
      }
      FMM_UNROLL for (int round = 1; round < n; round *= 2) {  // log₂ n perfect shuffles
        FMM_UNROLL for (int l = 0; l < n / 2; ++l) {
          y[2 * l] = zip<0>(x[l], x[l + n / 2], Count<n>{});
          y[2 * l + 1] = zip<1>(x[l], x[l + n / 2], Count<n>{});
        }
        FMM_UNROLL for (int l = 0; l < n; ++l) x[l] = y[l];
      }
      FMM_UNROLL for (int l = 0; l < n; ++l) {
        if (i + l < count) store(panel + (i + l) * panel_stride + first * sizeof(T), x[l]);
      }
    }
  }
}

template <class T>
void copy(char* panel, Index width, const char* lines, Index line_stride, Index count) {
  constexpr Index narrow = kRows * sizeof(T), wide = kVectors * kVectorBytes;
  if (width == kRows) {
    for (Index l = 0; l < count; ++l) {
      __builtin_memcpy(panel + l * narrow, lines + l * line_stride, narrow);
    }
    return;
  }
  for (Index l = 0; l < count; ++l) {
    FMM_UNROLL for (Index j = 0; j < wide; j += kVectorBytes) {
      store(panel + l * wide + j, load<Vector<T>>(lines + l * line_stride + j));
    }
  }
}

// Parts is 1 for a real row and 2 for a complex one.
template <class T, int Parts>
void start_row(char* row, Index count, const RowStart& start) {
  const T beta = weight_as<T>(start.beta);
  T* const to = reinterpret_cast<T*>(row);
  if (!start.bias) {
    __builtin_memset(row, 0, count * Parts * sizeof(T));
  } else if (start.stride == Parts * sizeof(T)) {
    for (Index i = 0; i < count * Parts; ++i) to[i] = beta * load<T>(start.bias + i * sizeof(T));
  } else {
    for (Index i = 0; i < count * Parts; ++i) {
      to[i] = beta * load<T>(start.bias + i / Parts * start.stride + i % Parts * sizeof(T));
    }
  }
}

template <class T>
FMM_INLINE void add_some(char* to, Index n, Vector<T> weight, Vector<T> x) {
  const Vector<T> sum = load_some<T, kLanes<T>>(to, n) + weight * x;
  if (n == kLanes<T>) return store(to, sum);
  for (Index i = 0; i < n; ++i) store<T>(to + i * sizeof(T), sum[i]);
}

template <class T, int Parts>
void add_row(char* row, const char* values, Index count, Weight weight, const LineScale& scale,
             const RowStart* start) {
  constexpr Index lanes = kLanes<T>;
  if (start) start_row<T, Parts>(row, count, *start);
  const Vector<T> real = Vector<T>{} + weight_as<T>(weight.real);
  const Vector<T> imag = Vector<T>{} + weight_as<T>(weight.imag);
  const Vector<T> w = Parts == 1 ? real : zip<0>(real, imag, Count<lanes>{});
  const char* const each = scale.each;
  const T whole = each ? load<T>(scale.whole) : 1;
  for_each_vector<T>(count, [=](Index i, Index n) __attribute__((always_inline)) {
    auto x = load<Vector<T>>(values + i * sizeof(T));
    if (each) x *= whole * load_some<T, lanes>(each + i * sizeof(T), n);
    char* to = row + i * Parts * sizeof(T);
    if constexpr (Parts == 1) return add_some<T>(to, n, w, x);
    add_some<T>(to, 2 * n < lanes ? 2 * n : lanes, w, zip<0>(x, x, Count<lanes>{}));
    if (2 * n > lanes)
      add_some<T>(to + kVectorBytes, 2 * n - lanes, w, zip<1>(x, x, Count<lanes>{}));
  });
}

}  // namespace
}  // namespace fmm
