// What this processor can run, and how large its caches are.
#pragma once

#include <vector>

#include "../kernels/kernels.hpp"

namespace fmm {

struct InstructionSet {
  const char* name;
  const Kernels* kernels;  // indexed by working type
};

// Those that this processor has, the fastest first.
std::vector<InstructionSet> instruction_sets();

// The bytes of second-level cache that one core has.
Index level_two_cache();

// Whether streaming stores are known to beat prefetched ones. They stage a third faster on Zen 3,
// twice as fast on Zen 5, and slower on Xeons.
bool streams_well();

}  // namespace fmm
