// Scratch memory on huge pages. It is kept between calls, since fresh pages are dear, and given
// back to the system when idle.
#pragma once

#include "../kernels/kernels.hpp"

namespace fmm {

constexpr Index kHugePage = 2 << 20;

class Workspace {
 public:
  // Throws std::bad_alloc. The contents are arbitrary.
  explicit Workspace(Index bytes);
  ~Workspace();
  Workspace(const Workspace&) = delete;
  Workspace& operator=(const Workspace&) = delete;

  char* data() const;
  bool is_fresh() const { return is_fresh_; }

  // The size of the largest kept mapping: a workspace up to that takes no new memory.
  static Index kept_bytes();

 private:
  struct Mapping* mapping_;
  bool is_fresh_;
};

}  // namespace fmm
