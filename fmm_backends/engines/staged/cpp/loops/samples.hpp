// Looks at a few entries of every line, for the guard.
#pragma once

#include <array>
#include <vector>

#include "scan.hpp"

namespace fmm {

using Repeats = std::array<double, kRepeats>;

// `Kernels::repeats` over every lane, for its scaled entries at up to kSampled depths.
Repeats repeats(const Component& component, const std::vector<Index>& depths, const Limits& limits,
                int threads, Interrupt interrupt);

}  // namespace fmm
