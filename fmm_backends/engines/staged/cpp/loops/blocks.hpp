// What factorisations and split diagonals need besides products. Matrices are of the kernels'
// working type, and those that are written are contiguous one way. Every call may throw Interrupted
// or bad_alloc.
#pragma once

#include "../runtime/pool.hpp"
#include "matrix.hpp"

namespace fmm {

struct Blocks {
  const Kernels& kernels;
  int threads;
  Interrupt interrupt;

  // `from` may be of float32 too. With `lower`, its upper triangle is not read, and gives zeros.
  void copy(const Matrix& to, const Matrix& from, bool lower) const;

  // to += diag(factors)·from. Returns whether all the sums are finite.
  bool add_scaled(const Matrix& to, const char* factors, const Matrix& from) const;

  // Swaps row i with row pivots[i], for each i < count in turn, or backwards.
  void swap_rows(const Matrix& x, const std::int32_t* pivots, Index count, bool backwards) const;

  // These work in place on a small matrix, or on a tall one for `lu`. They return false, and leave
  // rubbish, if a pivot is not usable or a result is not finite.
  bool solve(Matrix triangle, Matrix b, bool lower, bool unit) const;
  bool cholesky(const Matrix& a) const;  // only the lower triangle is written, or matters
  bool lu(const Matrix& a, std::int32_t* pivots) const;
};

}  // namespace fmm
