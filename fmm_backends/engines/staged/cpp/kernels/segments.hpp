// Kernels that measure the segments of lines, for the guard.
#pragma once

#include "statistics.hpp"

namespace fmm {
namespace {

// As many sums of its lanes as a band has lines.
template <class T, int N>
FMM_INLINE Vector<T, kBandLines> folded(Vector<T, N> x) {
  if constexpr (N < kBandLines) {
    return Vector<T, kBandLines>{x[0], x[1]};
  } else if constexpr (N == kBandLines) {
    return x;
  } else {
    struct Halves {
      Vector<T, N / 2> low, high;
    };
    const auto [low, high] = bits_as<Halves>(x);
    return folded<T, N / 2>(low + high);
  }
}

// Stores the sum of each line's vector.
template <class T>
FMM_INLINE void store_totals(char* to, const Vector<T> (&lines)[kBandLines]) {
  Vector<T, kBandLines> x[kBandLines];
  FMM_UNROLL for (int l = 0; l < kBandLines; ++l) x[l] = folded<T, kLanes<T>>(lines[l]);
  transpose_square(x);
  store(to, (x[0] + x[1]) + (x[2] + x[3]));
}

using Words = Vector<std::uint32_t>;

FMM_INLINE std::uint32_t sum_of(Words words) {
  std::uint32_t sum = 0;
  FMM_UNROLL for (int i = 0; i < kLanes<std::uint32_t>; ++i) sum += words[i];
  return sum;
}

// The magnitudes of a full band's scaled entries, which it adds to a checksum.
template <class T, bool Plain>
class Magnitudes {
 public:
  FMM_INLINE Magnitudes(const ScaledBand& x, bool clip) : band_(x.band), clip_(clip) {
    FMM_UNROLL for (int l = 0; l < kBandLines; ++l) scaled_[l] = Scaler<T>(x.scale, l);
  }

  // NaN is not cut off.
  FMM_INLINE Vector<T> operator()(int line, Index i, Index n) {
    const Vector<T> x = read<T>(band_, line, i, n);
    const Vector<T> size = magnitude<T>(Plain ? x : scaled_[line](x, i, n));
    checksum += bits_as<Words>(size);
    return !Plain && clip_ ? (size > 1 ? Vector<T>{} + 1 : size) : size;
  }

  Words checksum{};

 private:
  const Band band_;
  const bool clip_;
  Scaler<T> scaled_[kBandLines];
};

template <class T, bool Plain = false>
std::uint32_t sum_segments(const ScaledBand& x, Index length, const Totals& given) {
  if (!Plain && !x.scale.each && !given.clip) return sum_segments<T, true>(x, length, given);
  Magnitudes<T, Plain> magnitudes(x, given.clip);
  Totals to = given;
  for (Index first = 0, count = x.band.count; first < count; first += length) {
    Vector<T> sizes[kBandLines] = {}, energies[kBandLines] = {};
    const Index left = count - first < length ? count - first : length;
    for_each_vector<T>(left, [&](Index i, Index n) __attribute__((always_inline)) {
      FMM_UNROLL for (int l = 0; l < kBandLines; ++l) {
        const Vector<T> size = magnitudes(l, first + i, n);
        sizes[l] += size, energies[l] += size * size;
      }
    });
    store_totals<T>(to.sizes, sizes), store_totals<T>(to.energies, energies);
    to.sizes += to.stride, to.energies += to.stride;
  }
  return sum_of(magnitudes.checksum);
}

template <class T, bool Plain = false>
std::uint32_t sum_band(const ScaledBand& x, bool onto, const Totals& given) {
  if (!Plain && !x.scale.each && !given.clip) return sum_band<T, true>(x, onto, given);
  Magnitudes<T, Plain> magnitudes(x, given.clip);
  const Totals to = given;
  for_each_vector<T>(x.band.count, [&](Index i, Index n) __attribute__((always_inline)) {
    const Index at = i * sizeof(T);
    Vector<T> sizes{}, energies{};
    if (onto) sizes = load<Vector<T>>(to.sizes + at), energies = load<Vector<T>>(to.energies + at);
    FMM_UNROLL for (int l = 0; l < kBandLines; ++l) {
      const Vector<T> size = magnitudes(l, i, n);
      sizes += size, energies += size * size;
    }
    store(to.sizes + at, sizes), store(to.energies + at, energies);
  });
  return sum_of(magnitudes.checksum);
}

template <class T>
void norms(const char* energies, Index stride, Index lanes, double unit, const Spans& given,
           char* scratch, double* out) {
  using V = Vector<T>;
  const Spans spans = given;
  const T factor = 1 / unit;
  V* const before = reinterpret_cast<V*>(scratch);
  V most[3] = {};
  for_each_vector<T>(lanes, [&](Index i, Index n) __attribute__((always_inline)) {
    V whole{}, weighted{}, squares{};
    before[0] = whole;
    for (Index s = 0; s < spans.segments; ++s) {
      const V x = factor * load_some<T, kLanes<T>>(energies + s * stride + i * sizeof(T), n);
      before[s + 1] = whole += x, weighted += T(spans.weights[s]) * x;
    }
    for (Index t = 0; t < spans.spans; ++t) {
      const V sum = before[spans.stops[t]] - before[spans.starts[t]];
      squares += T(spans.counts[t]) * sum * sum;
    }
    const V found[] = {whole, weighted, squares};
    FMM_UNROLL for (int j = 0; j < 3; ++j) most[j] = larger<T>(most[j], magnitude<T>(found[j]));
  });
  for (int j = 0; j < 3; ++j) out[j] = largest<T>(most[j]);
}

template <class T>
void repeats(const char* lines, Index count, Index stride, const Limits& limits, double* out) {
  using V = Vector<T>;
  constexpr T whole = sizeof(T) == 4 ? 0x1p23 : 0x1p52;  // adding it rounds to a whole number
  const T tiny = limits.tiny, gap = limits.gap, steps = 1 / limits.grid;
  const V zero{}, one = zero + 1;
  V most[kRepeats] = {};
  for (Index at = 0; at < count * Index(sizeof(T)); at += kVectorBytes) {
    V x[kSampled], low[kSampled], found[kRepeats] = {};
    for (Index i = 0; i < kSampled; ++i) {
      x[i] = magnitude<T>(load<V>(lines + i * stride + at));
      const V place = x[i] * steps, rest = place - (place + whole - whole);
      low[i] = rest < 0 ? rest + 1 : rest;
    }
    for (Index i = 0; i < kSampled; ++i) {
      Mask<T> is_near{}, ends_alike{};
      for (Index j = i + 1; j < kSampled; ++j) {
        is_near |= magnitude<T>(x[i] - x[j]) < gap, ends_alike |= low[i] == low[j];
      }
      const V counts = x[i] > 0 ? one : zero;
      found[0] += x[i] < tiny ? counts : zero, found[1] += is_near ? counts : zero;
      found[2] += (ends_alike & (low[i] > 0)) ? counts : zero;
      found[3] += low[i] == 0 ? counts : zero;
    }
    FMM_UNROLL for (int j = 0; j < kRepeats; ++j) most[j] = larger<T>(most[j], found[j]);
  }
  for (int j = 0; j < kRepeats; ++j) out[j] = largest<T>(larger<T>(most[j], zero + T(out[j])));
}

template <class T>
double flat(const char* sizes, const char* energies, Index stride, Index segments, Index lanes,
            double least) {
  using V = Vector<T>;
  const V zero{}, one = zero + 1;
  V most{};
  for_each_vector<T>(lanes, [&](Index i, Index n) __attribute__((always_inline)) {
    V found{};
    for (Index s = 0; s < segments; ++s) {
      const Index at = s * stride + i * sizeof(T);
      const V size = load_some<T, kLanes<T>>(sizes + at, n);
      found += size * size > T(least) * load_some<T, kLanes<T>>(energies + at, n) ? one : zero;
    }
    most = larger<T>(most, found);
  });
  return largest<T>(most);
}

}  // namespace
}  // namespace fmm
