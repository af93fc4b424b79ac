// Gather: combines the products of a group's leaves, and adds them to the blocks of C.
#pragma once

#include <optional>

#include "layout.hpp"
#include "prefetch.hpp"
#include "product.hpp"

namespace fmm {

// A block's first group sets its sums, and its last one adds the bias and rounds to the type of C.
// In between they lie in C itself, or in `held` if the product is buffered.
class Gather {
 public:
  static constexpr Index kShortestLine = 512, kLongestLine = 4096;  // bytes of the working type
  static constexpr Index kRowBytes = 128 << 10;  // of all leaves; the next row is prefetched to L2
  static constexpr Index kScratchBytes = 3 * kLongestLine;

  // Part of a leaf's product: `count` entries of some rows, which is at most kLongestLine.
  struct Patch {
    Index row, rows, first, count;
    char* values;
    Index stride;
  };

  Gather(const Kernels& kernels, const Product& product, const Step& step, const Leaves& held)
      : kernels_(kernels),
        product_(product),
        step_(step),
        held_(held),
        staging_(product.schedule->subtree(step.group).c),
        parts_(info(product.c.type).parts),
        finishes_(product.bias.data || product.buffered || !is_working(product.c.type, kernels)),
        is_only_(product.schedule->is_classical() && product.real_products.size() == 1 &&
                 parts_ == 1 && is_working(product.c.type, kernels)),
        stretches_(
            ceil_div(step.columns.count * kernels.size,
                     std::clamp(round_up(kRowBytes / product.schedule->most_leaves, kShortestLine),
                                kShortestLine, kLongestLine))),
        length_(round_up(ceil_div(step.columns.count, stretches_), kPadding)) {}

  // Whether entries of `type`, or their parts, can hold sums.
  static bool is_working(Type type, const Kernels& kernels) {
    const bool floating = kernels.peak;
    return info(type).size == kernels.size * info(type).parts && info(type).floating == floating;
  }

  Index lines() const { return stretches_ * step_.rows.count; }

  void run(Index line, const Leaves& products, char* scratch) const {
    const Index row = line % step_.rows.count, first = line / step_.rows.count * length_;
    const Index count = std::min(length_, step_.columns.count - first);
    if (count <= 0) return;
    const Index bytes = round_up(count, kPadding) * kernels_.size;
    const char* const from = products.at(0, row) + first * kernels_.size;
    const Lists<Addend>& sums = staging_.sums;
    for (Index block = 0; block < sums.size(); ++block) {
      kernels_.combine({sums.items.data(), &sums.start[block], 1, from, bytes, products.leaf_stride,
                        products.stride},
                       {scratch, 0, 0});
      add(staging_.blocks[block], 1, {row, 1, first, count, scratch, 0}, 1, scratch);
    }
  }

  // A group of one leaf has nothing to combine, so its rows can be added while they are in cache.
  void add_alone(const Patch& patch, char* scratch) const {
    const auto add_all = [&](const Patch& some) {
      for (Index block = 0; block < staging_.sums.size(); ++block) {
        add(staging_.blocks[block], staging_.sums[block].first->weight, some, 4, scratch);
      }
    };
    if (is_wanted(patch)) return add_all(patch);
    const Index lowest = diagonal(patch) + product_.pattern.lowest;
    const Index highest = diagonal(patch) + product_.pattern.highest;
    for (Index i = 0; i < patch.rows; ++i) {
      const Index from = std::max<Index>(0, lowest + i),
                  to = std::min(patch.count, highest + i + 1);
      if (from >= to) continue;
      add_all({patch.row + i, 1, patch.first + from, to - from,
               patch.values + i * patch.stride + from * kernels_.size, 0});
    }
  }

  // How the micro-kernel can make such a patch by itself, if it has whole tiles and nothing else is
  // to be added to them.
  std::optional<Result> result(const Patch& patch) const {
    const Matrix &c = product_.c, &bias = product_.bias;
    const bool is_plain =
        is_only_ && !c.rows.factors && (!bias.data || bias.columns.stride == kernels_.size);
    const bool is_whole = patch.rows % kernels_.rows == 0 && patch.count % kernels_.lanes == 0;
    if (!is_plain || !is_whole || !is_wanted(patch)) return {};
    const Index row = step_.rows.at(0, patch.row), column = step_.columns.at(0, patch.first);
    const double weight =
        staging_.sums[0].first->weight * product_.schedule->c[0].first->coefficient;
    return Result{c.at(row, column), bias.data ? bias.at(row, column) : nullptr, c.rows.stride,
                  bias.rows.stride,  weight * product_.real_products[0].c.real,  product_.beta};
  }

  void prefetch_alone(Index row, Index rows, Index first, Index count, Prefetches& list) const {
    for (const Block& offset : staging_.blocks) {
      for_each_target(offset, row, first, count, [&](const Target& to) {
        list.add_rows(to.sums, to.count * parts_ * kernels_.size, rows, to.stride);
      });
    }
  }

 private:
  struct Target {
    double coefficient;
    Index row, column, count;
    char* sums;
    Index stride;
    bool is_first, is_last;
  };

  Index diagonal(const Patch& patch) const {
    return step_.rows.at(0, patch.row) - step_.columns.at(0, patch.first);
  }

  bool is_wanted(const Patch& patch) const {
    return diagonal(patch) + product_.pattern.lowest + patch.rows <= 1 &&
           diagonal(patch) + product_.pattern.highest + 1 >= patch.count;
  }

  template <class Visit>
  void for_each_target(Block offset, Index line, Index first, Index count, Visit visit) const {
    const Schedule& schedule = *product_.schedule;
    const Matrix& c = product_.c;
    for (const Term& term : schedule.c[step_.group]) {
      const Block block = term.block + offset;
      const Index row = step_.rows.at(block.row, line), index = schedule.index_in_c(block);
      const Index column = step_.columns.at(block.column, first);
      if (row >= c.rows.count || column >= c.columns.count) continue;
      visit(Target{term.coefficient, row, column, std::min(count, c.columns.count - column),
                   product_.buffered ? held_.at(index, line) + first * parts_ * kernels_.size
                                     : c.at(row, column),
                   product_.buffered ? held_.stride : c.rows.stride,
                   schedule.visits[index].first == step_.group && step_.real_product == 0,
                   schedule.visits[index].last == step_.group &&
                       step_.real_product + 1 == Index(product_.real_products.size())});
    }
  }

  void add(Block offset, double factor, const Patch& patch, Index lines_ahead,
           char* scratch) const {
    const Matrix &c = product_.c, &bias = product_.bias;
    const AddLine add_line = parts_ == 1 ? kernels_.add_line : kernels_.add_complex_line;
    const Weight real_product = product_.real_products[step_.real_product].c;
    char* const total = scratch + kLongestLine;
    for_each_target(offset, patch.row, patch.first, patch.count, [&](const Target& to) {
      const bool finishes = finishes_ && to.is_last;
      const double weight = factor * to.coefficient;
      const Weight weights{weight * real_product.real, weight * real_product.imag};
      for (Index i = 0, rows = std::min(patch.rows, c.rows.count - to.row); i < rows; ++i) {
        char *const held = to.sums + i * to.stride, *const sums = finishes ? total : held;
        const Index row = to.row + i;
        add_line(sums, to.is_first ? nullptr : held, patch.values + i * patch.stride, to.count,
                 weights, c.scale(row, to.column, kernels_.size, true),
                 address(held) - address(sums) + lines_ahead * to.stride);
        if (!finishes) continue;
        kernels_.finish_line[static_cast<int>(c.type)](
            c.at(row, to.column), total, to.count,
            {bias.data ? bias.at(row, to.column) : nullptr, bias.columns.stride, product_.beta});
      }
    });
  }

  static Index address(const char* x) { return reinterpret_cast<std::intptr_t>(x); }

  const Kernels& kernels_;
  const Product& product_;
  Step step_;
  const Leaves& held_;
  const Staging& staging_;
  Index parts_;
  bool finishes_;
  bool is_only_;  // whether one real leaf makes all of a C that has the working type
  Index stretches_, length_;
};

}  // namespace fmm
