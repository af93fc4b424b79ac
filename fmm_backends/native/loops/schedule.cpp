#include "schedule.hpp"

#include <algorithm>
#include <cmath>
#include <stdexcept>

namespace fmm {
namespace {

constexpr Index kMostBlocks = 1 << 20;  // along one dimension

void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

void check(const TermLists& lists, Index leaves, Index rows, Index columns) {
  const auto& start = lists.start;
  require(Index(start.size()) == leaves + 1 && start.front() == 0 &&
              start.back() == Index(lists.terms.size()) &&
              std::is_sorted(start.begin(), start.end()),
          "start must rise from 0 to the number of terms, with one entry per leaf and one more");
  for (const Term& term : lists.terms) {
    require(0 <= term.row && term.row < rows && 0 <= term.column && term.column < columns,
            "a term names a block that is outside the grid");
    require(std::abs(term.coefficient) < 0x1p53, "a coefficient is not below 2^53");
  }
}

}  // namespace

Schedule::Schedule(std::array<Index, 3> grid_, TermLists a_, TermLists b_, TermLists c_)
    : grid(grid_), a(std::move(a_)), b(std::move(b_)), c(std::move(c_)) {
  for (Index blocks : grid)
    require(0 < blocks && blocks <= kMostBlocks, "the grid is out of range");
  require(a.start.size() > 1, "a schedule needs a leaf");
  const auto [m, k, n] = grid;
  check(a, leaves(), m, k), check(b, leaves(), k, n), check(c, leaves(), m, n);

  require(m * n <= Index(c.terms.size()), "some block of C is never written");
  std::vector<bool> written(m * n);
  for (const Term& term : c.terms) {
    is_first.push_back(!written[term.row * n + term.column]);
    written[term.row * n + term.column] = true;
  }
  require(std::count(written.begin(), written.end(), false) == 0,
          "some block of C is never written");
}

}  // namespace fmm
