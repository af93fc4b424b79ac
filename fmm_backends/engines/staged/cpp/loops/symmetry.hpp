// The two passes that a symmetric product needs.
#pragma once

#include "scan.hpp"

namespace fmm {

// The largest |y| if |x − y| ≤ tolerance·|y| for every pair of entries, and else −1. The
// components are weighted and scaled, and have one shape and one working type. It stops soon after
// the first that differ. Unless the tolerance is zero, a y near underflow agrees only if both are
// zero, and Inf never.
double agree(const Component& x, const Component& y, double tolerance, int threads,
             Interrupt interrupt);

// Copies the `upper` triangle of a square matrix with contiguous rows, or the lower, to the other.
// If it `conjugates` complex entries, the diagonal becomes real.
void mirror(const Matrix& c, bool upper, bool conjugates, int threads, Interrupt interrupt);

}  // namespace fmm
