// Looks at a few entries of every line, and at a few terms of every leaf, for the guard.
#pragma once

#include <array>
#include <vector>

#include "scan.hpp"

namespace fmm {

using Repeats = std::array<double, kRepeats>;

// `Kernels::repeats` over every lane, for its scaled entries at up to kSampled depths.
Repeats repeats(const Component& component, const std::vector<Index>& depths, const Limits& limits,
                int threads, Interrupt interrupt);

// A real operand of the working type, on a grid of blocks. Row r of the float64 `weights` has the
// coefficient of each block in leaf r.
struct Blocked {
  Matrix matrix, weights;
  Index parts;  // along its lanes
};

// The same over the terms of every leaf, for each of the `lanes` of A with that of B. Terms below
// `least` count as zero. Unless `tilt` is zero, the paired kernel's terms on tilt·A are taken too.
Repeats leaf_repeats(const Kernels& kernels, const Blocked& a, const Blocked& b,
                     const std::vector<Index>& lanes, const std::vector<Index>& depths, double tilt,
                     double least, const Limits& limits);

}  // namespace fmm
