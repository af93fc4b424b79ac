// Scratch memory on huge pages. One block is kept between calls, since fresh pages cost faults.
#pragma once

#include "../kernels/kernels.hpp"

namespace fmm {

class Workspace {
 public:
  // Throws std::bad_alloc. The contents are arbitrary.
  explicit Workspace(Index bytes);
  ~Workspace();
  Workspace(const Workspace&) = delete;
  Workspace& operator=(const Workspace&) = delete;

  char* data() const;

  // Gives the kept block back to the system.
  static void release_idle();

 private:
  struct Block* block_;
};

}  // namespace fmm
