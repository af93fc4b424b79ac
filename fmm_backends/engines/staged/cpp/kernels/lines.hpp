// Kernels that sum the operands' lines, lay them out as panels, and combine those.
//
// Every stride takes the same vector arithmetic, so a view and its copy give the same bits.
#pragma once

#include "formats.hpp"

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
    const auto stored = load_strided<S, kLanes<T>>(x.entries + i * stride, stride, n);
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
Index sum_contiguous(char* sum, Index length, const Summand* first, const Summand* last,
                     Index ahead) {
  constexpr int vectors = 8;
  for (const Summand* x = first; x != last; ++x) length = x->count < length ? x->count : length;
  Index i = 0;
  for (; i + vectors * kLanes<T> <= length; i += vectors * kLanes<T>) {
    Vector<T> sums[vectors];
    FMM_UNROLL for (int v = 0; v < vectors; ++v) sums[v] = Vector<T>{};
    for (const Summand* x = first; x != last; ++x) {
      const Scale scaled(x->scale);
      prefetch<vectors * kLanes<T> * Reader::kSize>(x->entries, i * Reader::kSize + ahead);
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
void sum_lines(char* sum, Index length, bool onto, const Summand* first, Index count, Index stride,
               Index ahead) {
  const Summand* const last = first + count;
  Index i = 0;
  if (count && !onto && stride == Reader::kSize) {
    i = first->scale.each ? sum_contiguous<T, Reader, Scaler<T>>(sum, length, first, last, ahead)
                          : sum_contiguous<T, Reader, Unscaled<T>>(sum, length, first, last, ahead);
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

template <class T, int Height>
void transpose_to(char* panel, Index width, const char* lines, Index line_stride, Index count) {
  constexpr int n = Height < kLanes<T> ? Height : kLanes<T>;
  using V = Vector<T, n>;
  for (Index i = 0; i < count; i += n) {
    for (int first = 0; first < Height; first += n) {
      V x[n];
      FMM_UNROLL for (int l = 0; l < n; ++l) {
        x[l] = load<V>(lines + (first + l) * line_stride + i * sizeof(T));
      }
      transpose_square(x);
      FMM_UNROLL for (int l = 0; l < n; ++l) {
        store(panel + ((i + l) * width + first) * sizeof(T), x[l]);
      }
    }
  }
}

template <class T>
void transpose(char* panel, Index width, const char* lines, Index line_stride, Index count,
               Index height) {
  const auto run = height == kRows ? transpose_to<T, kRows> : transpose_to<T, kLanes<T>>;
  run(panel, width, lines, line_stride, count);
}

template <class T, int Width>
void deal_to(char* panels, Index stride, const char* lines, Index line_stride, Index count,
             Index height) {
  for (Index i = 0; i < count; i += Width, panels += stride) {
    for (Index l = 0; l < height; ++l) {
      using V = Vector<T, Width % kLanes<T> ? Width : kLanes<T>>;
      FMM_UNROLL for (Index at = 0; at < Index(Width * sizeof(T)); at += sizeof(V)) {
        store(panels + l * Width * sizeof(T) + at,
              load<V>(lines + l * line_stride + i * sizeof(T) + at));
      }
    }
  }
}

template <class T>
void deal(char* panels, Index stride, Index width, const char* lines, Index line_stride,
          Index count, Index height) {
  constexpr int plain = kVectors * kLanes<T>, paired = kPairedVectors * kLanes<T>;
  const auto run = width == kRows   ? deal_to<T, kRows>
                   : width == plain ? deal_to<T, plain>
                                    : deal_to<T, paired>;
  run(panels, stride, lines, line_stride, count, height);
}

template <class T, Index Bytes, bool Streams>
FMM_INLINE void combine_some(const Addend* first, const Addend* last, const char* from,
                             Index stride, Index from_ahead, char* to, Index to_ahead) {
  constexpr int vectors = Bytes / kVectorBytes;
  if (!Streams && to_ahead) prefetch<Bytes>(to, to_ahead);
  Vector<T> sums[vectors];
  FMM_UNROLL for (int v = 0; v < vectors; ++v) sums[v] = Vector<T>{};
  for (const Addend* x = first; x != last; ++x) {
    const char* const piece = from + x->index * stride;
    const T weight = weight_as<T>(x->weight);
    if (x->prefetches) prefetch<Bytes>(piece, from_ahead);
    FMM_UNROLL for (int v = 0; v < vectors; ++v) {
      sums[v] += weight * load<Vector<T>>(piece + v * kVectorBytes);
    }
  }
  FMM_UNROLL for (int v = 0; v < vectors; ++v) {
    Streams ? stream(to + v * kVectorBytes, sums[v]) : store(to + v * kVectorBytes, sums[v]);
  }
}

// The arguments are read field by field. A wider load would wait for every earlier store, and
// those are slow here.
template <class T, bool Streams>
void combine_by(const Sums& sums, const Places& places) {
  constexpr Index many = 8 * kVectorBytes;
  const Index bytes = sums.bytes, stride = sums.stride, ahead = sums.ahead, next = places.ahead;
  const char* const from = sums.from;
  for (Index r = 0; r < sums.count; ++r) {
    const Addend *first = sums.addends + sums.start[r], *last = sums.addends + sums.start[r + 1];
    char* const to = places.to + r * places.stride;
    Index i = 0;
    for (; i + many <= bytes; i += many) {
      combine_some<T, many, Streams>(first, last, from + i, stride, ahead, to + i, next);
    }
    for (; i < bytes; i += kCacheLine) {
      combine_some<T, kCacheLine, Streams>(first, last, from + i, stride, ahead, to + i, next);
    }
  }
}

template <class T>
void combine(const Sums& sums, const Places& places) {
  (places.streams ? combine_by<T, true> : combine_by<T, false>)(sums, places);
}

}  // namespace
}  // namespace fmm
