// One product on the staged engine. Each step stages, multiplies and gathers one group's leaves.
#pragma once

#include <optional>

#include "../runtime/pool.hpp"
#include "../runtime/workspace.hpp"
#include "layout.hpp"
#include "product.hpp"

namespace fmm {

// C must not overlap itself or an operand. It may overlap the bias only by being it, and its sums
// must then be held if it is visited more than once. Callers on several threads take turns. Every
// call may throw Interrupted, and the first may throw std::bad_alloc, before C is touched.
class Job {
 public:
  Job(Product product, const Kernels& kernels, int threads);

  Index workspace_bytes() const { return scratch_ + threads_ * scratch_bytes_; }

  // The whole product, on our kernel. The leaves must be packed. Returns the time that the
  // caller spent staging, multiplying and gathering.
  using Times = std::array<std::chrono::nanoseconds, 3>;
  Times run(Interrupt interrupt);

  // For plain leaves: the caller multiplies them between a step's two calls.
  void stage(Index step, Interrupt interrupt);
  void gather(Index step, Interrupt interrupt);

  const Product& product() const { return product_; }
  const Steps& steps() const { return steps_; }
  const Leaves& a() const { return a_; }
  const Leaves& b() const { return b_; }
  const Leaves& products() const { return products_; }

 private:
  // Takes a team and, the first time, the workspace; then runs work(team, member, scratch).
  // If that `finishes` the job, the workspace is free before the next caller has the team.
  template <class Work>
  void on_team(Interrupt interrupt, bool finishes, Work work);

  void stage_share(Index step, bool with_a, Team& team, int member, Queue& queue,
                   char* scratch) const;
  void gather_share(const Step& step, Team& team, int member, Queue& queue, char* scratch) const;

  Product product_;
  const Kernels& kernels_;
  Steps steps_;
  int threads_;
  Leaves a_, b_, products_, held_;
  Index offsets_[4], scratch_, scratch_bytes_;
  std::optional<Workspace> workspace_;
};

}  // namespace fmm
