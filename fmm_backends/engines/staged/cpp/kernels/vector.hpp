// Vectors of the instruction set that this file is compiled for.
//
// Everything in kernels/ has internal linkage and uses no library template: the linker would
// otherwise be free to keep an AVX-512 copy of a shared inline function.
#pragma once

#include "kernels.hpp"

namespace fmm {
namespace {

// A tile is kRows × kVectors accumulators, which with kVectors + 1 operands fill the registers.
#if defined(__AVX512F__)
constexpr int kVectorBytes = 64, kRows = 8, kVectors = 3;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32, kRows = 4, kVectors = 3;
#elif defined(__aarch64__)
constexpr int kVectorBytes = 16, kRows = 4, kVectors = 4;
#else
constexpr int kVectorBytes = 16, kRows = 4, kVectors = 2;
#endif

// The paired kernel's tile.
#if defined(__AVX512F__)
constexpr int kPairedRows = 8, kPairedVectors = 2;
#elif defined(__AVX2__)
constexpr int kPairedRows = 2, kPairedVectors = 5;
#else
constexpr int kPairedRows = 2, kPairedVectors = 2;
#endif

#define FMM_INLINE inline __attribute__((always_inline))
#define FMM_UNROLL _Pragma("GCC unroll 16")

template <class T, int N>
struct VectorOf {
  typedef T type __attribute__((vector_size(N * sizeof(T))));
};
template <class T>
constexpr int kLanes = kVectorBytes / sizeof(T);
template <class T, int N = kLanes<T>>
using Vector = typename VectorOf<T, N>::type;

template <class V>
FMM_INLINE V load(const void* from) {
  V value;
  __builtin_memcpy(&value, from, sizeof value);
  return value;
}

template <class V>
FMM_INLINE void store(void* to, V value) {
  __builtin_memcpy(to, &value, sizeof value);
}

// Past the caches, to an aligned place.
template <class V>
FMM_INLINE void stream(char* to, V value) {
#ifdef __AVX2__
  __asm__ volatile("vmovntps %1, %0"
                   : "=m"(*reinterpret_cast<char (*)[sizeof value]>(to))
                   : "v"(value));
#else
  store(to, value);
#endif
}

constexpr int kToL1 = 3, kToL2 = 2;

// The address need not be valid, so it is formed as a number.
template <Index Bytes, int Level = kToL2>
FMM_INLINE void prefetch(const void* base, Index offset) {
  const auto from = reinterpret_cast<std::uintptr_t>(base) + offset;
  FMM_UNROLL for (Index i = 0; i < Bytes; i += kCacheLine) {
    __builtin_prefetch(reinterpret_cast<const void*>(from + i), 0, Level);
  }
}

template <class To, class From>
FMM_INLINE To bits_as(From from) {
  static_assert(sizeof(To) == sizeof(From));
  return load<To>(&from);
}

// `count` entries that are `stride` bytes apart, then zeros.
template <class T, int N>
__attribute__((noinline)) Vector<T, N> gather(const char* from, Index stride, Index count) {
  T values[N] = {};
  for (Index i = 0; i < count; ++i) values[i] = load<T>(from + i * stride);
  return load<Vector<T, N>>(values);
}

template <int... I>
struct Indices {};
template <int N, int... I>
struct Count : Count<N - 1, N - 1, I...> {};
template <int... I>
struct Count<0, I...> : Indices<I...> {};

// The lanes I of x followed by y. GCC has Clang's builtin for this only from version 12.
template <int... I, class V>
FMM_INLINE V shuffle(V x, V y) {
#ifdef __clang__
  return __builtin_shufflevector(x, y, I...);
#else
  return __builtin_shuffle(x, y, decltype(x < y){I...});
#endif
}

// The even (Odd = 0) or odd lanes of x followed by y.
template <int Odd, class V, int... I>
FMM_INLINE V unzip(V x, V y, Indices<I...>) {
  return shuffle<(2 * I + Odd)...>(x, y);
}

// The first (High = 0) or second halves of x and y, interleaved.
template <int High, class V, int... I>
FMM_INLINE V zip(V x, V y, Indices<I...>) {
  constexpr int n = sizeof...(I);
  return shuffle<(High * n / 2 + I / 2 + I % 2 * n)...>(x, y);
}

// N vectors of N lanes, by log₂ N perfect shuffles.
template <class V, int N>
FMM_INLINE void transpose_square(V (&x)[N]) {
  V y[N];
  FMM_UNROLL for (int round = 1; round < N; round *= 2) {
    FMM_UNROLL for (int l = 0; l < N / 2; ++l) {
      y[2 * l] = zip<0>(x[l], x[l + N / 2], Count<N>{});
      y[2 * l + 1] = zip<1>(x[l], x[l + N / 2], Count<N>{});
    }
    FMM_UNROLL for (int l = 0; l < N; ++l) x[l] = y[l];
  }
}

// Integer working types are unsigned, so that they wrap; a negative weight wraps into them too.
template <class T>
FMM_INLINE T weight_as(double weight) {
  if constexpr (T(0.5) == 0) return static_cast<T>(static_cast<std::int64_t>(weight));
  return static_cast<T>(weight);
}

// Calls body(i, n) for each vector of a line: n is kLanes, but for a shorter last one.
template <class T, class Body>
FMM_INLINE void for_each_vector(Index count, Body body) {
  Index i = 0;
  for (; i + kLanes<T> <= count; i += kLanes<T>) body(i, Index{kLanes<T>});
  if (i < count) body(i, count - i);
}

// n entries of a contiguous line, then zeros.
template <class S, int N>
FMM_INLINE Vector<S, N> load_some(const char* from, Index n) {
  return n == N ? load<Vector<S, N>>(from) : gather<S, N>(from, sizeof(S), n);
}

template <class S, int N>
FMM_INLINE Vector<S, N> load_strided(const char* from, Index stride, Index n) {
  return stride == sizeof(S) ? load_some<S, N>(from, n) : gather<S, N>(from, stride, n);
}

// The first n entries of a vector.
template <class S, int N>
FMM_INLINE void store_some(char* to, Index n, Vector<S, N> x) {
  if (n == N) return store(to, x);
  for (Index i = 0; i < n; ++i) store<S>(to + i * sizeof(S), x[i]);
}

// The factors of a LineScale, in the order of their use.
template <class T>
struct Scaler {
  Scaler() = default;
  explicit Scaler(const LineScale& scale, Index line = 0) : each(scale.each) {
    if (each) (scale.outer_first ? before : after) = load<T>(scale.whole + line * sizeof(T));
  }

  FMM_INLINE Vector<T> operator()(Vector<T> x, Index i, Index n) const {
    return each ? x * before * load_some<T, kLanes<T>>(each + i * sizeof(T), n) * after : x;
  }

  const char* each = nullptr;
  T before = 1, after = 1;
};

}  // namespace
}  // namespace fmm
