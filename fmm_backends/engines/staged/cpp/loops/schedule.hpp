// A tree as groups of leaves on one grid of blocks.
//
// The tree's top levels are walked: each path through them is a group, with its own sums of large
// blocks of A and B, and its own large blocks of C. The subtree below is staged: all its leaves'
// operands are formed at once from those sums, and all their products are gathered at once.
#pragma once

#include <array>
#include <vector>

#include "../kernels/kernels.hpp"

namespace fmm {

using Shape = std::array<Index, 3>;  // along m, k and n

// A block on the grid. The blocks of B are named as those of Bᵀ.
struct Block {
  Index row, column;
};

struct Term {
  Block block;
  double coefficient;
};

// List r is items[start[r]] up to items[start[r + 1]].
template <class Item>
struct Lists {
  struct Range {
    const Item *first, *last;
    const Item* begin() const { return first; }
    const Item* end() const { return last; }
  };

  Index size() const { return start.size() - 1; }
  Range operator[](Index r) const { return {items.data() + start[r], items.data() + start[r + 1]}; }

  std::vector<Index> start;
  std::vector<Item> items;
};

using Terms = Lists<Term>::Range;

// Throws std::invalid_argument unless these are the terms of so many leaves.
void check_terms(const Lists<Term>& lists, Index leaves);

// One matrix's part in a subtree. Its blocks are offsets from those in a group's terms.
struct Staging {
  // Whether there is one sum, and it is the one block.
  bool is_copy() const {
    return blocks.size() == 1 && sums.size() == 1 && sums.items.size() == 1 &&
           sums.items[0].weight == 1;
  }

  std::vector<Block> blocks;
  Lists<Addend> sums;  // for A and B, of blocks for each leaf; for C, of leaves for each block
};

struct Subtree {
  // From each leaf's terms. Throws std::invalid_argument if they are malformed.
  explicit Subtree(const std::array<Lists<Term>, 3>& terms);

  Index leaves() const { return a.sums.size(); }

  Staging a, b, c;
};

struct Schedule {
  // Throws std::invalid_argument unless every block is on the grid and all of C is written.
  Schedule(Shape grid, std::array<Lists<Term>, 3> terms, std::vector<Index> subtree_of,
           std::vector<Subtree> subtrees);

  Index groups() const { return subtree_of.size(); }
  bool is_classical() const {
    return grid == Shape{1, 1, 1} && most_leaves == 1 && c.items.size() == 1 &&
           subtree(0).c.sums.items.size() == 1;
  }
  const Subtree& subtree(Index group) const { return subtrees[subtree_of[group]]; }

  // The first and the last group that add to a block of C.
  struct Visits {
    Index first = -1, last = -1;
  };
  Index index_in_c(Block block) const { return block.row * grid[2] + block.column; }

  Shape grid;
  Lists<Term> a, b, c;  // for each group
  std::vector<Index> subtree_of;
  std::vector<Subtree> subtrees;
  std::vector<Visits> visits;
  Index most_leaves = 0, most_blocks = 0;  // in a subtree, the blocks being those of A or of B
};

inline Block operator+(Block x, Block y) { return {x.row + y.row, x.column + y.column}; }

}  // namespace fmm
