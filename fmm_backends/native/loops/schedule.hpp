// A tree's leaves as lists of (block, coefficient) terms on one grid of blocks.
#pragma once

#include <array>
#include <vector>

#include "../kernels/kernels.hpp"

namespace fmm {

struct Term {
  std::int32_t row, column;
  double coefficient;
};

// Leaf r has terms[start[r]] up to terms[start[r + 1]].
struct TermLists {
  std::vector<Index> start;
  std::vector<Term> terms;
};

// One leaf's terms for one matrix, which may be seen transposed.
struct Terms {
  const TermLists* lists;
  Index leaf;
  bool transposed;

  Index begin() const { return lists->start[leaf]; }
  Index end() const { return lists->start[leaf + 1]; }
  Term operator[](Index t) const {
    const Term& term = lists->terms[t];
    return transposed ? Term{term.column, term.row, term.coefficient} : term;
  }
};

struct Schedule {
  // Throws std::invalid_argument unless every term is on the grid and every block of C is written.
  Schedule(std::array<Index, 3> grid, TermLists a, TermLists b, TermLists c);

  Index leaves() const { return a.start.size() - 1; }

  std::array<Index, 3> grid;  // blocks along m, k and n
  TermLists a, b, c;
  std::vector<bool> is_first;  // for each term of C: whether no earlier one has its block
};

}  // namespace fmm
