// The memory that the micro-kernel is to fetch while it makes a row of tiles.
#pragma once

#include <algorithm>
#include <cstdint>

#include "matrix.hpp"

namespace fmm {

class Prefetches {
 public:
  void clear() { count_ = 0; }
  const char* const* runs() const { return runs_; }
  Index count() const { return count_; }

  // Adds `copies` stretches that are `stride` bytes apart. This is a hint, so what does not fit is
  // dropped, and the addresses need not be valid.
  void add(const char* first, Index bytes, Index copies = 1, Index stride = 0) {
    auto from = reinterpret_cast<std::uintptr_t>(first);
    const Index each = ceil_div(from % kCacheLine + bytes, kRun);
    Index count = count_;
    for (; copies > 0 && count + each <= kCapacity; --copies, from += stride, count += each) {
      for (Index i = 0; i < each; ++i)
        runs_[count + i] = reinterpret_cast<const char*>(from + i * kRun);
    }
    count_ = count;
  }

 private:
  static constexpr Index kCapacity = 1024;
  const char* runs_[kCapacity];
  Index count_ = 0;
};

}  // namespace fmm
