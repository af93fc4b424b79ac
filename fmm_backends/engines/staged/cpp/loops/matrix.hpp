// Strided matrices in the caller's memory.
#pragma once

#include <cstdlib>
#include <utility>

#include "../kernels/kernels.hpp"

namespace fmm {

constexpr Index ceil_div(Index a, Index b) { return (a + b - 1) / b; }
constexpr Index round_up(Index a, Index b) { return ceil_div(a, b) * b; }

struct TypeInfo {
  const char* name;
  Index size;
  Index parts;  // 2 for a complex type
  bool floating;
};

// In the order of `Type`.
constexpr TypeInfo kTypeInfo[kTypes] = {
    {"float32", 4, 1, true},   {"float64", 8, 1, true},     {"int32", 4, 1, false},
    {"int64", 8, 1, false},    {"float16", 2, 1, true},     {"bfloat16", 2, 1, true},
    {"complex64", 8, 2, true}, {"complex128", 16, 2, true}, {"int8", 1, 1, false},
    {"int16", 2, 1, false},    {"uint8", 1, 1, false},      {"uint16", 2, 1, false},
    {"uint32", 4, 1, false},   {"uint64", 8, 1, false},     {"bool", 1, 1, false},
};

constexpr const TypeInfo& info(Type type) { return kTypeInfo[static_cast<int>(type)]; }

// One dimension of a matrix. `factors`, if any, scale it: one of the working type per index.
struct Axis {
  Index count = 0;
  Index stride = 0;  // in bytes
  const char* factors = nullptr;
};

// An operand is held as lanes × depth: A as it is, and B transposed.
struct Matrix {
  char* data = nullptr;
  Type type = Type::float32;
  Axis rows, columns;
  bool is_hollow = false;  // whether an operand's diagonal is read as zeros, whatever it holds

  char* at(Index row, Index column) const {
    return data + row * rows.stride + column * columns.stride;
  }

  Matrix transposed() const { return {data, type, columns, rows, is_hollow}; }

  // Whether memory is better read along a row than down a column.
  bool is_row_major() const {
    if (rows.count == 1 || columns.count == 1) return columns.count > 1;
    if (rows.stride == 0 || columns.stride == 0) return rows.stride == 0;
    return std::abs(columns.stride) <= std::abs(rows.stride);
  }

  // Whether a patch lies within it, and is contiguous rows of floats of that size, to be read as
  // such.
  bool is_plain(Index row, Index column, Index height, Index width, Index size) const {
    const bool has_holes = is_hollow && row < column + width && column < row + height;
    return !has_holes && row + height <= rows.count && column + width <= columns.count &&
           columns.stride == size && type == (size == 4 ? Type::float32 : Type::float64);
  }

  // The scaling of the row that starts at (row, column).
  LineScale scale(Index row, Index column, Index size, bool rows_first) const {
    if (!rows.factors) return {};
    return {rows.factors + row * size, columns.factors + column * size, rows_first};
  }
};

}  // namespace fmm
