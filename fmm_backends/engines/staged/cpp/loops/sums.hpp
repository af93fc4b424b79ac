// Lines of a sum of blocks of an operand, widened to the working type and scaled.
#pragma once

#include "product.hpp"

namespace fmm {

// Lines run the way memory does: along the depth, or else along the lanes.
class BlockLines {
 public:
  BlockLines(const Kernels& kernels, const Matrix& operand, Weight weight, Extent lanes,
             Extent depth)
      : along_depth(operand.is_row_major()),
        across(along_depth ? lanes : depth),
        along(along_depth ? depth : lanes),
        kernels_(kernels),
        source_(along_depth ? operand : operand.transposed()),
        weight_(weight) {}

  // Writes `count` entries of a line from the `first` on, then zeros up to `length`. The terms'
  // blocks are moved by `offset`, and what lies past a ragged edge counts as zero. The same
  // stretch is prefetched `ahead` lines on.
  void sum(Terms terms, Block offset, Index line, Index first, Index count, char* out, Index length,
           Index ahead) const {
    add_up(terms, offset, line, first, count, out, length, ahead);
    if (!source_.is_hollow) return;
    for (const Term& term : terms) {  // an entry that took in a diagonal one is made again
      const auto [row, column] = start(term.block + offset, line, first);
      if (row < column || row >= column + count) continue;
      alignas(kCacheLine) char entry[kCacheLine];
      add_up(terms, offset, line, first + row - column, 1, entry, 1, 0);
      std::copy_n(entry, kernels_.size, out + (row - column) * kernels_.size);
    }
  }

  // A full band of such lines, and the scaling that they still need. Where they are just entries
  // of the working type, they are left in place. Otherwise they are summed into `scratch`.
  ScaledBand band(Terms terms, Index line, Index first, Index count, char* scratch,
                  Index stride) const {
    if (terms.last - terms.first == 1 && terms.first->coefficient * weight_.real == 1) {
      const auto [row, column] = start(terms.first->block, line, first);
      if (line + kBandLines <= across.count &&
          source_.is_plain(row, column, kBandLines, count, kernels_.size)) {
        const char* const ahead =
            source_.at(std::min(row + kBandLines, source_.rows.count - kBandLines), column);
        const Index step = source_.rows.stride;
        return {{source_.at(row, column), ahead, step, step, kBandLines, count},
                source_.scale(row, column, kernels_.size, along_depth)};
      }
    }
    for (Index l = 0; l < kBandLines; ++l) {
      sum(terms, {}, line + l, first, count, scratch + l * stride, count, kBandLines);
    }
    return {{scratch, scratch, stride, stride, kBandLines, count}, {}};
  }

  const bool along_depth;
  const Extent across, along;

 private:
  std::pair<Index, Index> start(Block block, Index line, Index first) const {
    return {across.at(along_depth ? block.row : block.column, line),
            along.at(along_depth ? block.column : block.row, first)};
  }

  // As `sum`, but a hollow diagonal is left out only of a single entry.
  void add_up(Terms terms, Block offset, Index line, Index first, Index count, char* out,
              Index length, Index ahead) const {
    constexpr Index kAtOnce = 16;
    Summand summands[kAtOnce];
    Index held = 0;
    bool onto = false;
    const auto flush = [&] {
      kernels_.sum_lines[static_cast<int>(source_.type)](
          out, length, std::exchange(onto, true), summands, std::exchange(held, 0),
          source_.columns.stride, ahead * source_.rows.stride);
    };
    for (const Term& term : terms) {
      const auto [row, column] = start(term.block + offset, line, first);
      const Index present = std::min(count, source_.columns.count - column);
      if (line >= across.count || row >= source_.rows.count || present <= 0) continue;
      if (count == 1 && source_.is_hollow && row == column) continue;
      if (held == kAtOnce) flush();
      summands[held++] = {source_.at(row, column),
                          present,
                          {term.coefficient * weight_.real, term.coefficient * weight_.imag},
                          source_.scale(row, column, kernels_.size, along_depth)};
    }
    flush();
  }

  const Kernels& kernels_;
  Matrix source_;  // seen so that lines are its rows
  Weight weight_;
};

}  // namespace fmm
