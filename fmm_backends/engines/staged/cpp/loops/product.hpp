// C = beta·bias + Σ over leaves of w·(Σ u·A)·(Σ v·B), and how that work is cut into steps.
#pragma once

#include <algorithm>
#include <vector>

#include "matrix.hpp"
#include "schedule.hpp"

namespace fmm {

// The weights of one real product within a leaf. A complex leaf has three or four, a real one one.
struct RealProduct {
  Weight a, b, c;
};

// A step takes at most `rows` × `depth` × `columns` of every leaf of one group.
//
// The micro-kernel sums `chain` products in a row, then the chains of a `piece`, then the pieces.
// Those two and the schedule fix the order of all additions, and so the bits: `depth` is a whole
// number of pieces.
struct Blocking {
  Index rows, depth, columns, piece, chain;
  bool pairs;  // whether the kernel is the paired one
};

// Lane i of an operand is zero outside the depths first[i] to last[i] − 1. Null if nothing is
// known.
struct Support {
  const Index *first, *last;
};

// What a classical product may skip. Of C, only the entries with column − row from `lowest` to
// `highest` are read or written.
struct Pattern {
  static constexpr Index kFar = Index{1} << 60;

  Support a, b;
  Index lowest = -kFar, highest = kFar;
};

struct Product {
  Matrix a, b;     // m × k and n × k
  Matrix c, bias;  // m × n; C has contiguous rows, and no bias has null data
  double beta;
  const Schedule* schedule;
  std::vector<RealProduct> real_products;
  Blocking blocking;
  bool buffered;  // whether the groups' sums are kept in the workspace, and C is written only once
  bool packed;  // whether the leaves are laid out for our kernel, or as plain matrices for another
  Pattern pattern;
  bool streams;  // whether the leaves' operands are stored past the caches
};

// Some indices within every block along one dimension.
struct Extent {
  Index block, first, count;  // the size of a block; then which of its indices

  // The place in the whole matrix of the i-th of them, in a given block.
  Index at(Index number, Index i) const { return number * block + first + i; }
  bool is_first() const { return first == 0; }
  bool is_last() const { return first + count == block; }
};

struct Step {
  Index group, real_product;
  Extent rows, depth, columns;
};

// The steps of a product, in an order that lets successive ones share the staged B.
class Steps {
 public:
  explicit Steps(const Product& p)
      : rows_(p.c.rows.count, p.schedule->grid[0], p.blocking.rows),
        depth_(p.a.columns.count, p.schedule->grid[1], p.blocking.depth),
        columns_(p.c.columns.count, p.schedule->grid[2], p.blocking.columns),
        groups_(p.schedule->groups()),
        real_products_(p.real_products.size()),
        buffered_(p.buffered) {}

  Index size() const {
    return groups_ * real_products_ * rows_.parts * depth_.parts * columns_.parts;
  }

  Step operator[](Index index) const {
    const auto next = [&index](Index count) { return std::exchange(index, index / count) % count; };
    Step step;
    step.depth = depth_[next(depth_.parts)];
    if (buffered_) step.real_product = next(real_products_), step.group = next(groups_);
    step.rows = rows_[next(rows_.parts)], step.columns = columns_[next(columns_.parts)];
    if (!buffered_) step.real_product = next(real_products_), step.group = next(groups_);
    return step;
  }

  // Whether a step has the leaves of B that the one before it had.
  bool keeps_b(Index index) const {
    if (index == 0) return false;
    const Step x = (*this)[index - 1], y = (*this)[index];
    return x.group == y.group && x.real_product == y.real_product &&
           x.depth.first == y.depth.first && x.columns.first == y.columns.first;
  }

 private:
  struct Cut {
    Cut(Index count, Index blocks, Index longest)
        : block(std::max<Index>(1, ceil_div(count, blocks))),  // no depth gives zeros
          length(longest),
          parts(ceil_div(block, length)) {}

    Extent operator[](Index part) const {
      return {block, part * length, std::min(length, block - part * length)};
    }

    Index block, length, parts;
  };

  Cut rows_, depth_, columns_;
  Index groups_, real_products_;
  bool buffered_;
};

}  // namespace fmm
