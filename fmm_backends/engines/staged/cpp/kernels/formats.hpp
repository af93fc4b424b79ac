// The types of operands and results: how each is stored, how a vector of that is widened to the
// working type T, and how one of T is rounded or wrapped back.
#pragma once

#include "vector.hpp"

namespace fmm {
namespace {

template <class S>
struct Plain {
  using Stored = S;
  template <class T>
  static FMM_INLINE Vector<T> widen(const Vector<S, kLanes<T>>& x) {
    return __builtin_convertvector(x, Vector<T>);
  }
  template <class T>
  static FMM_INLINE Vector<S, kLanes<T>> narrow(Vector<T> x) {
    if constexpr (S(0.5) == 0 && T(0.5) != 0) {  // only a cast between integers is sure to wrap
      using Whole = decltype(x < x);
      return __builtin_convertvector(__builtin_convertvector(x, Whole), Vector<S, kLanes<T>>);
    }
    return __builtin_convertvector(x, Vector<S, kLanes<T>>);
  }
};

struct Boolean {
  using Stored = std::uint8_t;
  template <class T>
  static FMM_INLINE Vector<T> widen(const Vector<Stored, kLanes<T>>& x) {
    return __builtin_convertvector(-(x != 0), Vector<T>);
  }
  template <class T>
  static FMM_INLINE Vector<Stored, kLanes<T>> narrow(Vector<T> x) {
    return __builtin_convertvector(-(x != 0), Vector<Stored, kLanes<T>>);
  }
};

using Bits = Vector<std::uint32_t>;

// x / 2^Shift, rounded to the nearest and on a tie to the even.
template <int Shift>
FMM_INLINE Bits shifted_to_even(Bits x) {
  return (x + ((1 << (Shift - 1)) - 1) + (x >> Shift & 1)) >> Shift;
}

struct BFloat16 {
  using Stored = std::uint16_t;
  template <class T>
  static FMM_INLINE Vector<float> widen(const Vector<Stored, kLanes<T>>& x) {
    return bits_as<Vector<float>>(__builtin_convertvector(x, Bits) << 16);
  }
  template <class T>
  static FMM_INLINE Vector<Stored, kLanes<T>> narrow(Vector<float> x) {
    const Bits bits = bits_as<Bits>(x), rounded = shifted_to_even<16>(bits);
    const Bits result = (bits & 0x7fffffff) > 0x7f800000 ? bits >> 16 | 0x40 : rounded;
    return __builtin_convertvector(result, Vector<Stored, kLanes<T>>);
  }
};

struct Float16 {
  using Stored = std::uint16_t;
  // No float32 subnormal arises on the way, so this is right under flush-to-zero as well.
  template <class T>
  static FMM_INLINE Vector<float> widen(const Vector<Stored, kLanes<T>>& x) {
    const Bits half = __builtin_convertvector(x, Bits), exponent = half & 0x7c00;
    const Bits normal = ((half & 0x7fff) << 13) + ((127 - 15) << 23);
    const Bits subnormal = bits_as<Bits>(bits_as<Vector<float>>(normal + (1 << 23)) - 0x1p-14f);
    const Bits size = exponent == 0 ? subnormal : exponent == 0x7c00 ? normal | 0x7f800000 : normal;
    return bits_as<Vector<float>>(size | (half & 0x8000) << 16);
  }
  template <class T>
  static FMM_INLINE Vector<Stored, kLanes<T>> narrow(Vector<float> x) {
    const Bits bits = bits_as<Bits>(x), size = bits & 0x7fffffff;
    const Bits normal = shifted_to_even<13>(size - ((127 - 15) << 23));
    // The last place of 0.5 is that of a float16 subnormal, so the addition does the rounding.
    const Bits subnormal = bits_as<Bits>(bits_as<Vector<float>>(size) + 0.5f) - (126 << 23);
    const Bits huge = size > 0x7f800000 ? Bits{} + 0x7e00 : Bits{} + 0x7c00;
    const Bits result = size < (127 - 14) << 23   ? subnormal
                        : size < (127 + 16) << 23 ? normal
                                                  : huge;
    return __builtin_convertvector(result | (bits >> 16 & 0x8000), Vector<Stored, kLanes<T>>);
  }
};

}  // namespace
}  // namespace fmm
