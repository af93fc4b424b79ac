// Scratch memory on huge pages. One block is kept between calls, since fresh pages cost faults.
#pragma once

#include "pool.hpp"

namespace fmm {

constexpr Index kHugePage = 2 << 20;

class Workspace {
 public:
  // Throws std::bad_alloc. The contents are arbitrary. A team of one leaves only a small block
  // behind, since it takes a worker of the pool to give that back.
  Workspace(Index bytes, const Team& team);
  ~Workspace();
  Workspace(const Workspace&) = delete;
  Workspace& operator=(const Workspace&) = delete;

  char* data() const;

  // Gives the kept block back to the system.
  static void release_idle();

 private:
  Index largest_kept_;
  struct Block* block_;
};

}  // namespace fmm
