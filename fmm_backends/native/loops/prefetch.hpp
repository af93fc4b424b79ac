// The memory that the micro-kernel is to fetch while it computes.
#pragma once

#include <cstdint>

#include "../kernels/kernels.hpp"

namespace fmm {

class Prefetches {
 public:
  void clear() { count_ = 0; }

  // Prefetching is a hint, so what does not fit is dropped.
  void add(const char* from, Index bytes) {
    const auto address = reinterpret_cast<std::uintptr_t>(from);
    for (auto run = address - address % kCacheLine; run < address + bytes && count_ < kCapacity;
         run += kRun) {
      runs_[count_++] = reinterpret_cast<const char*>(run);
    }
  }

  const char* const* runs() const { return runs_; }
  Index count() const { return count_; }

 private:
  static constexpr Index kCapacity = 256;
  const char* runs_[kCapacity];
  Index count_ = 0;
};

}  // namespace fmm
