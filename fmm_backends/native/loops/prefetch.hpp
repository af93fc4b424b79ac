// The memory that the micro-kernel is to fetch while it computes.
#pragma once

#include <algorithm>
#include <cstdint>

#include "../kernels/kernels.hpp"

namespace fmm {

struct Stretch {
  const char* from;
  Index bytes;
};

class Prefetches {
 public:
  void clear() { count_ = 0; }

  Wanted with(const char* next_a) {
    addresses_[count_] = next_a;
    return {addresses_, count_, next_a};
  }

  // Prefetching is a hint, so what does not fit is dropped.
  void add(Stretch stretch) {
    const auto from = reinterpret_cast<std::uintptr_t>(stretch.from);
    const Index needed = (from % kCacheLine + stretch.bytes + kRun - 1) / kRun;
    const Index count = std::min(needed, kCapacity - count_);
    const char** to = addresses_ + count_;
    count_ += count;
    for (Index i = 0; i < count; i += kBatch, to += kBatch) {
      for (Index j = 0; j < kBatch; ++j) {
        to[j] = reinterpret_cast<const char*>(from + (i + j) * kRun);
      }
    }
  }

 private:
  static constexpr Index kCapacity = 2048, kBatch = 4;
  const char* addresses_[kCapacity + kBatch];
  Index count_ = 0;
};

}  // namespace fmm
