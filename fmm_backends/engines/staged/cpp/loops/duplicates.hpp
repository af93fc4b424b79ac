// Finds the equal lines of an operand, and copies lines.
#pragma once

#include <vector>

#include "scan.hpp"

namespace fmm {

// The rows of a stack of matrices, numbered through.
struct Lines {
  std::vector<char*> starts;
  Type type;
  Axis along;

  Index size() const { return starts.size(); }
  char* at(Index line, Index i) const { return starts[line] + i * along.stride; }
};

// Sets first[i] to the first line that equals line i, among its own `group` of successive lines.
// The two zeros are equal.
void first_equal(const Lines& lines, Index group, Index* first);

// Line i of `to` gets line source[i] of `from`. No line that changes may be read.
void copy_lines(const Lines& to, const Lines& from, const Index* source, int threads,
                Interrupt interrupt);

}  // namespace fmm
