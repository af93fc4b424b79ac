// OpenBLAS's idle threads spin for a tenth of a second after each call, on the cores that we need.
// They reread their timeout as they spin, so a short one sends them to sleep at once, with no lock.
#pragma once

#include <cstdint>

namespace fmm {

// Adds the address of one library's timeout, which must stay mapped. A few are kept.
void watch_timeout(std::uintptr_t address);

// Only the holder of the pool calls these, in turn. A forked child restores them by itself.
void shorten_timeouts();
void restore_timeouts();

}  // namespace fmm
