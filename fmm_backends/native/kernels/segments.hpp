// Kernels that measure the segments of lines, for the guard.
#pragma once

#include "statistics.hpp"

namespace fmm {
namespace {

// The sums of the even lanes and of the odd ones.
template <class T, int N>
FMM_INLINE Vector<T, 2> halved(Vector<T, N> x) {
  if constexpr (N == 2) {
    return x;
  } else {
    struct Halves {
      Vector<T, N / 2> low, high;
    };
    const auto [low, high] = bits_as<Halves>(x);
    return halved<T, N / 2>(low + high);
  }
}

using Words = Vector<std::uint32_t>;

FMM_INLINE std::uint32_t sum_of(Words words) {
  std::uint32_t sum = 0;
  FMM_UNROLL for (int i = 0; i < kLanes<std::uint32_t>; ++i) sum += words[i];
  return sum;
}

template <class T>
struct Accumulator {
  Vector<T> sizes, energies;

  // NaN is not cut off.
  FMM_INLINE void add(const char* at, bool clip, Words& checksum) {
    Vector<T> size = magnitude<T>(load<Vector<T>>(at));
    checksum += bits_as<Words>(size);
    if (clip) size = size > 1 ? Vector<T>{} + 1 : size;
    sizes += size, energies += size * size;
  }
};

template <class T>
std::uint32_t sum_segments(const char* line, Index count, Index length, const Totals& given) {
  constexpr Count<kLanes<T>> lanes;
  Totals to = given;
  Words checksum{};
  for (const char* const end = line + count * sizeof(T); line < end;) {
    Accumulator<T> sum{};
    for (Index i = 0; i < length; i += kLanes<T>, line += kVectorBytes) {
      sum.add(line, to.clip, checksum);
    }
    // Both are reduced at once: sizes in the even lanes, and energies in the odd ones.
    const Vector<T> both =
        zip<0>(sum.sizes, sum.energies, lanes) + zip<1>(sum.sizes, sum.energies, lanes);
    const Vector<T, 2> totals = halved<T, kLanes<T>>(both);
    store<T>(to.sizes, totals[0]), store<T>(to.energies, totals[1]);
    to.sizes += to.stride, to.energies += to.stride;
  }
  return sum_of(checksum);
}

template <class T>
std::uint32_t sum_band(const char* lines, Index count, Index stride, bool onto,
                       const Totals& given) {
  const Totals to = given;
  Words checksum{};
  for (Index at = 0; at < count * Index(sizeof(T)); at += kVectorBytes) {
    Accumulator<T> sum{};
    if (onto) sum = {load<Vector<T>>(to.sizes + at), load<Vector<T>>(to.energies + at)};
    FMM_UNROLL for (int l = 0; l < kBandLines; ++l) {
      sum.add(lines + l * stride + at, to.clip, checksum);
    }
    store(to.sizes + at, sum.sizes), store(to.energies + at, sum.energies);
  }
  return sum_of(checksum);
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
