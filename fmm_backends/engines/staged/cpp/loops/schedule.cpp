#include "schedule.hpp"

#include <algorithm>
#include <cmath>
#include <map>
#include <stdexcept>

namespace fmm {
namespace {

constexpr Index kMostBlocks = 1 << 20;  // along one dimension
constexpr Index kMostBlocksOfC = 1 << 26;

void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

void check(const std::array<Lists<Term>, 3>& terms) {
  for (const Lists<Term>& lists : terms) check_terms(lists, terms[0].size());
}

// Numbers the blocks that the leaves name, in the order of memory.
Staging numbered(const Lists<Term>& terms) {
  std::map<std::pair<Index, Index>, Index> numbers;
  for (const Term& term : terms.items) numbers[{term.block.row, term.block.column}];
  Staging staging{{}, {terms.start, {}}};
  for (auto& [block, number] : numbers) {
    number = staging.blocks.size();
    staging.blocks.push_back({block.first, block.second});
  }
  for (const auto& [block, coefficient] : terms.items) {
    staging.sums.items.push_back({numbers[{block.row, block.column}], coefficient, false});
  }
  return staging;
}

// From each leaf's blocks to each block's leaves. Every leaf is prefetched by one of its blocks,
// such that the blocks share that work evenly.
Staging inverted(Staging by_leaf) {
  std::vector<std::vector<Addend>> leaves(by_leaf.blocks.size());
  std::vector<Index> load(leaves.size());
  for (Index leaf = 0; leaf < by_leaf.sums.size(); ++leaf) {
    const auto blocks = by_leaf.sums[leaf];
    const Addend* const idlest =
        std::min_element(blocks.first, blocks.last,
                         [&](Addend x, Addend y) { return load[x.index] < load[y.index]; });
    for (const Addend& block : blocks) {
      leaves[block.index].push_back({leaf, block.weight, &block == idlest});
      load[block.index] += &block == idlest;
    }
  }
  Staging staging{std::move(by_leaf.blocks), {{0}, {}}};
  for (const auto& own : leaves) {
    staging.sums.items.insert(staging.sums.items.end(), own.begin(), own.end());
    staging.sums.start.push_back(staging.sums.items.size());
  }
  return staging;
}

template <class Visit>
void for_each_block(Terms terms, const Staging& staging, Index rows, Index columns, Visit visit) {
  for (const Term& term : terms) {
    for (const Block& offset : staging.blocks) {
      const Block block = term.block + offset;
      require(block.row < rows && block.column < columns,
              "a term names a block that is outside the grid");
      visit(block);
    }
  }
}

}  // namespace

void check_terms(const Lists<Term>& lists, Index leaves) {
  const auto& start = lists.start;
  require(leaves > 0, "a schedule needs a leaf");
  require(lists.size() == leaves && start.front() == 0 &&
              start.back() == Index(lists.items.size()) &&
              std::is_sorted(start.begin(), start.end()),
          "start must rise from 0 to the number of terms, with one entry per leaf and one more");
  for (const auto& [block, coefficient] : lists.items) {
    require(
        0 <= std::min(block.row, block.column) && std::max(block.row, block.column) < kMostBlocks,
        "a term names a block that is outside the grid");
    require(std::abs(coefficient) < 0x1p53, "a coefficient is not below 2^53");
  }
}

Subtree::Subtree(const std::array<Lists<Term>, 3>& terms) {
  check(terms);
  a = numbered(terms[0]), b = numbered(terms[1]), c = inverted(numbered(terms[2]));
}

Schedule::Schedule(Shape grid_, std::array<Lists<Term>, 3> terms, std::vector<Index> subtree_of_,
                   std::vector<Subtree> subtrees_)
    : grid(grid_), subtree_of(std::move(subtree_of_)), subtrees(std::move(subtrees_)) {
  const auto [m, k, n] = grid;
  for (Index blocks : grid)
    require(0 < blocks && blocks <= kMostBlocks, "the grid is out of range");
  require(m * n <= kMostBlocksOfC, "the grid is out of range");
  check(terms);
  a = std::move(terms[0]), b = std::move(terms[1]), c = std::move(terms[2]);
  require(groups() == a.size(), "every group needs a subtree");

  visits.resize(m * n);
  for (Index group = 0; group < groups(); ++group) {
    require(0 <= subtree_of[group] && subtree_of[group] < Index(subtrees.size()),
            "every group needs a subtree");
    const Subtree& below = subtree(group);
    most_leaves = std::max(most_leaves, below.leaves());
    most_blocks =
        std::max<Index>({most_blocks, Index(below.a.blocks.size()), Index(below.b.blocks.size())});
    for_each_block(a[group], below.a, m, k, [](Block) {});
    for_each_block(b[group], below.b, n, k, [](Block) {});
    for_each_block(c[group], below.c, m, n, [&](Block block) {
      Visits& own = visits[index_in_c(block)];
      require(own.last != group, "a group names a block of C twice");
      own = {own.first < 0 ? group : own.first, group};
    });
  }
  require(std::none_of(visits.begin(), visits.end(), [](Visits own) { return own.first < 0; }),
          "some block of C is never written");
}

}  // namespace fmm
