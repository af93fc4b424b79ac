// The memory that the micro-kernel is to fetch while it makes a chain.
#pragma once

#include <cstdint>

#include "matrix.hpp"

namespace fmm {

// These are hints, so what does not fit is dropped, and the addresses need not be valid.
class Prefetches {
 public:
  void clear() { count_ = 0; }

  void add(const char* first, Index bytes) { add({address(first), kRun, ceil_div(bytes, kRun)}); }

  // A stretch of some rows. A line that it shares with the stretch to its left has come with that.
  void add_rows(const char* first, Index bytes, Index rows, Index stride) {
    for (Index done = 0; done < bytes; done += kRun) {
      add({address(first) + done + kCacheLine - 1, stride, rows});
    }
  }

  void hand_to(Chain& chain) const {
    chain.prefetches = runs_, chain.prefetch_count = 0;
    for (Index i = 0; i < count_; ++i) chain.prefetch_count += runs_[i].count;
  }

 private:
  static constexpr Index kCapacity = 64;

  static std::uintptr_t address(const char* x) { return reinterpret_cast<std::uintptr_t>(x); }

  void add(Runs runs) {
    if (runs.count > 0 && count_ < kCapacity) runs_[count_++] = runs;
  }

  Runs runs_[kCapacity];
  Index count_ = 0;
};

}  // namespace fmm
