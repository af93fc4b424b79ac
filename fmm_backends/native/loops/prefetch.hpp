// The memory that the micro-kernel is to fetch while it computes.
#pragma once

#include <algorithm>
#include <cstdint>

#include "matrix.hpp"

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

  // Adds `copies` stretches that are `stride` bytes apart. This is a hint, so what does not fit is
  // dropped, and the first one's alignment is taken for all.
  void add(Stretch stretch, Index copies = 1, Index stride = 0) {
    auto from = reinterpret_cast<std::uintptr_t>(stretch.from);
    const Index runs =
        std::min<Index>(ceil_div(from % kCacheLine + stretch.bytes, kRun), kCapacity);
    Index count = count_;
    for (; copies > 0 && count + runs <= kCapacity; --copies, from += stride, count += runs) {
      for (Index i = 0; i < runs; i += kBatch) {
        for (Index j = 0; j < kBatch; ++j) {
          addresses_[count + i + j] = reinterpret_cast<const char*>(from + (i + j) * kRun);
        }
      }
    }
    count_ = count;
  }

 private:
  static constexpr Index kCapacity = 2048, kBatch = 4;
  const char* addresses_[kCapacity + kBatch];
  Index count_ = 0;
};

}  // namespace fmm
