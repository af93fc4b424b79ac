// Kernels that sum the operands' lines and lay them out as panels.
//
// Every stride takes the same vector arithmetic, so a view and its copy give the same bits.
#pragma once

#include "vector.hpp"

namespace fmm {
namespace {

// A reader adds n entries of a summand, from the i-th on, to a vector.
template <class T, class Source>
struct Real {
  using S = typename Source::Stored;
  static constexpr Index kSize = sizeof(S);

  template <class Scale>
  static FMM_INLINE Vector<T> add(Vector<T> sum, const Summand& x, Index stride, Index i, Index n,
                                  Scale scaled) {
    const char* const from = x.entries + i * stride;
    const auto stored =
        stride == kSize ? load_some<S, kLanes<T>>(from, n) : gather<S, kLanes<T>>(from, stride, n);
    return sum + weight_as<T>(x.weight.real) * scaled(Source::template widen<T>(stored), i, n);
  }
};

template <class T>
struct Complex {
  static constexpr Index kSize = 2 * sizeof(T);

  template <class Scale>
  static FMM_INLINE Vector<T> add(Vector<T> sum, const Summand& x, Index stride, Index i, Index n,
                                  Scale scaled) {
    const char* const from = x.entries + i * stride;
    Vector<T> real, imag;
    if (n == kLanes<T> && stride == kSize) {
      const auto low = load<Vector<T>>(from), high = load<Vector<T>>(from + kVectorBytes);
      real = unzip<0>(low, high, Count<kLanes<T>>{});
      imag = unzip<1>(low, high, Count<kLanes<T>>{});
    } else {
      real = gather<T, kLanes<T>>(from, stride, n);
      imag = gather<T, kLanes<T>>(from + sizeof(T), stride, n);
    }
    if (x.weight.real != 0) sum += weight_as<T>(x.weight.real) * scaled(real, i, n);
    if (x.weight.imag != 0) sum += weight_as<T>(x.weight.imag) * scaled(imag, i, n);
    return sum;
  }
};

template <class T>
struct Unscaled {
  explicit Unscaled(const LineScale&) {}
  FMM_INLINE Vector<T> operator()(Vector<T> x, Index, Index) const { return x; }
};

// Sums several vectors at a time, as far as every summand is whole. Returns how far that is.
template <class T, class Reader, class Scale>
Index sum_contiguous(char* sum, Index length, const Summand* first, const Summand* last) {
  constexpr int vectors = 8;
  for (const Summand* x = first; x != last; ++x) length = x->count < length ? x->count : length;
  Index i = 0;
  for (; i + vectors * kLanes<T> <= length; i += vectors * kLanes<T>) {
    Vector<T> sums[vectors];
    FMM_UNROLL for (int v = 0; v < vectors; ++v) sums[v] = Vector<T>{};
    for (const Summand* x = first; x != last; ++x) {
      const Scale scaled(x->scale);
      FMM_UNROLL for (int v = 0; v < vectors; ++v) {
        sums[v] = Reader::add(sums[v], *x, Reader::kSize, i + v * kLanes<T>, kLanes<T>, scaled);
      }
    }
    FMM_UNROLL for (int v = 0; v < vectors; ++v) {
      store(sum + i * sizeof(T) + v * kVectorBytes, sums[v]);
    }
  }
  return i;
}

template <class T, class Reader>
void sum_lines(char* sum, Index length, bool onto, const Summand* first, Index count,
               Index stride) {
  const Summand* const last = first + count;
  Index i = 0;
  if (count && !onto && stride == Reader::kSize) {
    i = first->scale.each ? sum_contiguous<T, Reader, Scaler<T>>(sum, length, first, last)
                          : sum_contiguous<T, Reader, Unscaled<T>>(sum, length, first, last);
  }
  for (; i < length; i += kLanes<T>) {
    Vector<T> total = onto ? load<Vector<T>>(sum + i * sizeof(T)) : Vector<T>{};
    for (const Summand* x = first; x != last; ++x) {
      const Index n = x->count - i < kLanes<T> ? x->count - i : kLanes<T>;
      if (n > 0) total = Reader::add(total, *x, stride, i, n, Scaler<T>(x->scale));
    }
    store(sum + i * sizeof(T), total);
  }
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

}  // namespace
}  // namespace fmm
