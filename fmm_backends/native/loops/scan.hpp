// One read of an operand, for the data checks.
#pragma once

#include "../runtime/pool.hpp"
#include "matrix.hpp"

namespace fmm {

// One real plane of a matrix, in the floating-point working type of `kernels`.
struct Plane {
  Matrix matrix;
  Weight part;  // {0, 1} picks the imaginary part
  const Kernels* kernels;
};

// The largest magnitude, or NaN if there is one.
double peak(const Plane& plane, int threads, Interrupt interrupt);

// Fills by_row[4][rows] and by_column[4][columns] with max|x|, Σx, Σ|x| and Σx² of the scaled
// entries, whose magnitudes are cut off at 1 if `clip`. The thread count does not change the bits.
void moments(const Plane& plane, bool clip, double* by_row, double* by_column, int threads,
             Interrupt interrupt);

}  // namespace fmm
