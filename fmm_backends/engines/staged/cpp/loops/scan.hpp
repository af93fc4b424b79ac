// One read of an operand, for the data checks.
#pragma once

#include "../runtime/pool.hpp"
#include "matrix.hpp"

namespace fmm {

// The real or imaginary component of a matrix, in the floating-point working type of `kernels`.
struct Component {
  Matrix matrix;
  Weight part;  // {0, 1} picks the imaginary part
  const Kernels* kernels;
};

// How many threads a pass over so many entries is worth.
inline int useful_threads(double entries, int threads) {
  return std::clamp<double>(entries / (1 << 17), 1, threads);
}

// The largest magnitude, or NaN if there is one.
double peak(const Component& component, int threads, Interrupt interrupt);

// Fills by_row[3][rows] and by_column[3][columns] with max|x|, Σ|x| and Σx² of the scaled entries,
// or of their `Kernels::fineness`. The thread count does not change the bits.
void moments(const Component& component, bool fineness, double* by_row, double* by_column,
             int threads, Interrupt interrupt);

}  // namespace fmm
