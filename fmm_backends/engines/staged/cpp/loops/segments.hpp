// One read of an operand that measures its leaves, for the guard.
#pragma once

#include "product.hpp"
#include "scan.hpp"

namespace fmm {

constexpr Index kLongestSegment = 64;

// Each leaf is a sum of blocks of `lanes` × `depth`. Its depth is cut into segments of `length`,
// which is a power of two from kPadding to kLongestSegment.
struct Segmented {
  Lists<Term> leaves;
  Index lanes, depth, length;

  Index segments() const { return ceil_div(depth, length); }
};

// Sets Σ|x| in `sizes` and Σx² in `energies`, for the scaled entries x of each segment of each
// lane, cut off at magnitude 1 if `clip`. Both have a row for each leaf and segment, with the
// lanes padded to a multiple of kPadding. The thread count does not change the bits.
// Returns a checksum of the magnitudes, which the layout does not change either.
std::uint32_t measure(const Component& component, const Segmented& cut, bool clip,
                      const Matrix& sizes, const Matrix& energies, int threads,
                      Interrupt interrupt);

// Of such totals, with contiguous rows: each lane's largest Σx² of a segment, or NaN if there is
// one, and its whole Σ|x| and Σx². They go to the three rows of `out`.
void by_lane(const Matrix& sizes, const Matrix& energies, const Matrix& out);

}  // namespace fmm
