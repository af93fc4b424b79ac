// Rules out symmetry and zero blocks from nine entries in each corner of the operands.
//
// Most products end here, many of them to be left alone, so NumPy's hook calls this directly.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <cstring>

#include "matrix.hpp"

namespace fmm {

template <class T>
double value_at(const char* at) {
  T value;
  std::memcpy(&value, at, sizeof value);
  return value;
}

// Of a floating-point entry. That of a complex one is the larger of its parts'.
inline double magnitude_at(const char* at, Type type) {
  const Index size = info(type).size / info(type).parts;
  if (size > 2) {
    const auto value = size == 4 ? value_at<float> : value_at<double>;
    return std::max(std::abs(value(at)), std::abs(value(at + info(type).size - size)));
  }
  const int bits = int(value_at<std::uint16_t>(at)) & 0x7fff,
            digits = type == Type::float16 ? 10 : 7;
  const int exponent = bits >> digits, fraction = bits & ((1 << digits) - 1);
  return exponent ? std::ldexp(fraction + (1 << digits), exponent - 1) : fraction;  // to scale
}

// The same places as `recognition.corners`, each over the largest of its column, or else NaN.
struct Corners {
  explicit Corners(const Matrix& x) {
    const auto place = [](Index n, int i) {
      const Index inward = std::array<Index, 3>{0, n / 16, n / 8}[i % 3];
      return i < 3 ? inward : n - 1 - inward;
    };
    bool is_used[4] = {};
    for (int i = 0; i < 36; ++i) {
      sizes[i] =
          magnitude_at(x.at(place(x.rows.count, i / 6), place(x.columns.count, i % 6)), x.type);
      is_used[i / 18 * 2 + i % 6 / 3] |= sizes[i] != 0;
    }
    has_zeros = !(is_used[0] && is_used[1] && is_used[2] && is_used[3]);
    for (int column = 0; column < 6; ++column) {
      double largest = 0;
      for (int i = column; i < 36; i += 6) largest = std::max(largest, sizes[i]);
      for (int i = column; i < 36; i += 6) sizes[i] = largest > 0 ? sizes[i] / largest : NAN;
    }
  }

  std::array<double, 36> sizes;
  bool has_zeros;
};

// For A and Bᵀ, which are not empty.
inline bool is_unstructured(const Matrix& a, const Matrix& b) {
  const Corners x(a), y(b);
  const auto is_like = [](double p, double q) { return !(std::abs(p - q) > 1e-5); };
  const bool is_square = a.rows.count == b.rows.count;
  return !x.has_zeros && !y.has_zeros &&
         !(is_square && std::equal(x.sizes.begin(), x.sizes.end(), y.sizes.begin(), is_like));
}

}  // namespace fmm
