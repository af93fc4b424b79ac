// The fused product: C = beta·bias + Σ over leaves of w·(Σ u·A)·(Σ v·B).
#pragma once

#include <vector>

#include "../runtime/pool.hpp"
#include "matrix.hpp"
#include "schedule.hpp"

namespace fmm {

// The inner dimension is cut into pieces no longer than this. It is the same on every machine and
// for every thread count, which with a fixed order of additions makes the bits so too.
constexpr Index kDepth = 512;
// A step covers about this many rows and columns at most, which keeps the workspace near 64 MiB.
constexpr Index kSide = 2048;

// The weights of one real product within a leaf. A complex leaf has three or four, a real one one.
struct Mix {
  Weight a, b, c;
};

struct Product {
  Matrix a, b;     // m × k and n × k
  Matrix c, bias;  // m × n; C has unit stride one way, and no bias has null data
  double beta;
  const Schedule* schedule;
  std::vector<Mix> mixes;
};

// C must not overlap itself or an operand, and may overlap the bias only by being it. Callers on
// several threads take turns. Throws std::bad_alloc before C is touched, or Interrupted.
void multiply(Product product, const Kernels& kernels, int threads, Interrupt interrupt);

}  // namespace fmm
