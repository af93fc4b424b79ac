// Multiply: runs our micro-kernel over a step's packed leaves.
#pragma once

#include "../runtime/cpu.hpp"
#include "../runtime/pool.hpp"
#include "gather.hpp"
#include "tiers.hpp"

namespace fmm {

// A tier of a leaf's A stays in L2 for one piece of the depth, while the panels of a block of B
// stream past. Each chain of a panel stays in L1 for all the tier's rows. Threads take runs of
// rows, and each makes all the pieces of its own. The micro-kernel prefetches the next chain of B,
// the place of the results, and towards the end of a tier, the next tier.
class Multiply {
  static constexpr Index kMostPanels = 64;          // in a block
  static constexpr Index kStripPanels = 4;          // that go to C together
  static constexpr Index kTail = 3;                 // panels during which the next tier is fetched
  static constexpr Index kFewestRows = 32;          // that are worth streaming a block for
  static constexpr Index kPairedBytes = 256 << 10;  // of a tier, whose copy is in scratch
  static constexpr Index kStripStride = odd_lines(kStripPanels * kWidestTile);

  // In scratch: the gather's own, the earlier chains, a strip, and the paired columns and rows.
  static constexpr Index kEarlierAt = Gather::kScratchBytes;
  static constexpr Index kStripAt = kEarlierAt + kMostRows * kWidestTile;
  static constexpr Index kColumnsAt = kStripAt + kMostRows * kStripStride;
  static constexpr Index kRowsAt = kColumnsAt + kMostPanels * kMostChains * kWidestTile;

 public:
  static constexpr Index kScratchBytes =
      kRowsAt + kPairedBytes + kMostChains * kMostRows * sizeof(double);

  static_assert(Stage::kLinesBytes <= kColumnsAt, "the paired columns must outlast a tier");

  // How a step is shared out among a team.
  struct Shares {
    Shares(const Kernels& kernels, const Product& product, const Step& step, Index members)
        : leaves(product.schedule->subtree(step.group).leaves()),
          panels(ceil_div(step.columns.count, tile_width(kernels, product.blocking.pairs))) {
      static const Index cache = level_two_cache();
      const Index bytes = product.blocking.pairs ? std::min(cache / 2, kPairedBytes) : cache / 2;
      const Index rows = bytes / (product.blocking.piece * kernels.size) / kPadding * kPadding;
      tallest = std::clamp(rows, kPadding, kMostRows);
      // Where there are too few tiers to go round, the columns are shared out too.
      const Index tiers = leaves * ceil_div(step.rows.count, tallest);
      const Index parts = std::min(ceil_div(4 * (members - 1), tiers), panels / kStripPanels);
      blocks = std::max(ceil_div(panels, kMostPanels), parts);
      const Index stride = product.a.columns.stride;
      on_demand = product.schedule->is_classical() &&
                  product.schedule->subtree(step.group).a.is_copy() && blocks == 1 &&
                  members * tallest <= step.rows.count && stride == info(product.a.type).size;
    }

    Index leaves, panels, tallest, blocks;
    bool on_demand;  // whether A is left for `Tiers` to stage
  };

  // With `gather`, the group has one leaf, and finished rows go straight to C.
  Multiply(const Kernels& kernels, const Product& product, const Step& step, const Shares& shares,
           const Tiers& a, const Leaves& b, const Leaves& products, const Gather* gather,
           Team& team, Queue& queue, char* scratch)
      : kernels_(kernels),
        step_(step),
        shares_(shares),
        blocking_(product.blocking),
        pattern_(product.pattern),
        a_(a),
        b_(b),
        products_(products),
        gather_(gather),
        team_(team),
        queue_(queue),
        scratch_(scratch),
        pieces_(ceil_div(step.depth.count, blocking_.piece)),
        is_whole_(gather && step.depth.block <= blocking_.piece) {}

  void run(int member) {
    for (Tier tier = take(); tier.rows && team_.goes_on(member); tier = next_) multiply(tier);
  }

 private:
  // Some rows, out of the `run` that this thread has taken, for one piece and one block.
  struct Tier : TierOfA {
    Span panels, run;
  };

  Tier take() {
    const Index grains = ceil_div(step_.rows.count, kPadding);
    const auto [first, last] = queue_.take(team_, shares_.leaves * shares_.blocks * grains, grains,
                                           kFewestRows / kPadding);
    // The rows that are taken last should be short ones, or one thread ends long after the others.
    const bool is_lower = pattern_.highest <= 0 && last > first;
    const Index unit = first / grains, block = unit % shares_.blocks,
                top = (is_lower ? (unit + 1) * grains - last : first % grains) * kPadding;
    const Span panels{shares_.panels * block / shares_.blocks,
                      shares_.panels * (block + 1) / shares_.blocks};
    const Index end = round_up(step_.rows.count, kernels_.rows);
    const Span run{top, std::min(end, top + (last - first) * kPadding)};
    return starting_at(top, {{unit / shares_.blocks, 0, 0, 0}, panels, run});
  }

  // What is left of its run is cut into nearly equal tiers.
  Tier starting_at(Index row, Tier tier) const {
    const Index left = tier.run.last - row,
                tiers = std::max<Index>(1, ceil_div(left, shares_.tallest));
    tier.row = row, tier.rows = round_up(ceil_div(left, tiers), kernels_.rows);
    return tier;
  }

  Tier after(Tier tier) {
    if (tier.row + tier.rows < tier.run.last) return starting_at(tier.row + tier.rows, tier);
    return ++tier.piece < pieces_ ? starting_at(tier.run.first, tier) : take();
  }

  void multiply(const Tier& tier) {
    const auto [first, last] = wanted_panels(tier);
    const Index tail = std::min(kTail, last - first);
    if (tier.row == tier.run.first) paired_panels_ = 0;
    if (tail <= 0) return void(next_ = after(tier));
    a_.prepare(tier, scratch_);
    const Span of_a = prepare_rows(tier);
    for (Index start = first; start < last; start += kStripPanels) {
      const Index stop = std::min(last, start + kStripPanels);
      const Gather::Patch strip{tier.row,
                                std::min(tier.rows, step_.rows.count - tier.row),
                                start * b_.width,
                                columns_of(start, stop - start),
                                is_whole_
                                    ? scratch_ + kStripAt
                                    : products_.at(tier.leaf, tier.row) + start * panel_bytes(),
                                is_whole_ ? kStripStride : products_.stride};
      std::optional<Result> result = is_finished(tier) ? gather_->result(strip) : std::nullopt;
      for (Index panel = start; panel < stop; ++panel) {
        if (last - panel == tail) next_ = after(tier);
        Chain chain = chain_of(tier, panel, wanted_rows(tier, panel));
        chain.out = strip.values + (panel - start) * panel_bytes(), chain.out_stride = strip.stride;
        chain.result = result ? &*result : nullptr;
        multiply_panel(tier, panel, of_a, chain, last - panel, tail);
        if (result) result->c += panel_bytes(), result->bias += result->bias ? panel_bytes() : 0;
      }
      if (is_finished(tier) && !result) gather_->add_alone(strip, scratch_);
    }
  }

  bool is_finished(const Tier& tier) const {
    return gather_ && tier.piece + 1 == pieces_ && step_.depth.is_last();
  }

  // All the chains that are not zero. So many panels are `left`, and the last are the `tail`.
  void multiply_panel(const Tier& tier, Index panel, Span of_a, Chain& chain, Index left,
                      Index tail) {
    const Index length = blocking_.chain;
    Span depth = used(pattern_.b, step_.columns, panel * b_.width, b_.width, of_a, tier.piece);
    if (depth.last <= depth.first) depth = {0, 0};  // which makes zeros
    const Index skipped = depth.first / length;
    const Index chains =
        depth.last ? ceil_div(depth.last, length) - skipped : !chain.onto || chain.result;
    for (Index i = 0; i < chains; ++i) {
      const Index number = skipped + i;
      chain.is_first = i == 0, chain.is_last = i + 1 == chains;
      chain.steps = {std::max(depth.first, number * length),
                     std::min(depth.last, (number + 1) * length)};
      list_.clear();
      if (!chain.is_last) {
        prefetch_b(tier, panel, chain.steps.last);
      } else if (left > 1) {
        prefetch_b(tier, panel + 1, 0);
      } else if (next_.rows) {
        prefetch_b(next_, wanted_panels(next_).first, 0);
      }
      prefetch_results(tier, panel, part(chain.rows, i, chains));
      if (left <= tail) prefetch_a((tail - left) * chains + i, tail * chains);
      list_.hand_to(chain);
      blocking_.pairs ? multiply_paired(chain, tier, panel, number) : kernels_.multiply(chain);
    }
    paired_panels_ |= std::uint64_t{1} << (panel - tier.panels.first);
  }

  // What is the same in all the chains of some of a tier's rows, against a panel.
  Chain chain_of(const Tier& tier, Index panel, Span rows) const {
    Chain chain{};
    chain.a = a_.at(tier), chain.b = b_at(tier, panel), chain.a_stride = a_.stride();
    chain.rows = rows;
    chain.vectors = ceil_div(columns_of(panel, 1), kernels_.lanes);
    chain.spans = pattern_.a.first ? spans_ : nullptr;
    chain.earlier = scratch_ + kEarlierAt;
    chain.onto = tier.piece > 0 || !step_.depth.is_first();
    return chain;
  }

  // Finds each panel's span, or pairs the rows. Returns the depths that any of them uses.
  Span prepare_rows(const Tier& tier) {
    const Span whole{0, depth_of(tier)};
    Chain chain = chain_of(tier, tier.panels.first, {0, tier.rows});
    for (Index i = 0; blocking_.pairs && i * blocking_.chain < whole.last; ++i) {
      chain.steps = {i * blocking_.chain, std::min(whole.last, (i + 1) * blocking_.chain)};
      kernels_.pair_rows(chain, paired_rows(tier, i));
    }
    for (Index i = 0; pattern_.a.first && i * kernels_.rows < tier.rows; ++i) {
      const Index row = tier.row + i * kernels_.rows;
      spans_[i] = used(pattern_.a, step_.rows, row, kernels_.rows, whole, tier.piece);
    }
    return used(pattern_.a, step_.rows, tier.row, tier.rows, whole, tier.piece);
  }

  char* paired_rows(const Tier& tier, Index chain) const {
    return scratch_ + kRowsAt + chain * (kMostRows + tier.rows * blocking_.chain) * kernels_.size;
  }

  // A panel's columns are paired when the first tier of a run meets it.
  void multiply_paired(Chain& chain, const Tier& tier, Index panel, Index number) const {
    const Index place = panel - tier.panels.first;
    char* const columns = scratch_ + kColumnsAt + (place * kMostChains + number) * kWidestTile;
    if (!(paired_panels_ >> place & 1)) kernels_.pair_columns(chain, columns);
    chain.paired_rows = paired_rows(tier, number), chain.paired_columns = columns;
    kernels_.multiply_paired(chain);
  }

  void prefetch_b(const Tier& tier, Index panel, Index step) {
    const Index steps = std::min(blocking_.chain, depth_of(tier) - step);
    list_.add(b_at(tier, panel) + step * panel_bytes(), steps * panel_bytes());
  }

  void prefetch_results(const Tier& tier, Index panel, Span rows) {
    const Index top = tier.row + rows.first, height = rows.last - rows.first;
    const Index count = columns_of(panel, 1);
    if (!is_whole_) {
      list_.add_rows(products_.at(tier.leaf, top) + panel * panel_bytes(), count * kernels_.size,
                     height, products_.stride);
    }
    if (is_finished(tier)) gather_->prefetch_alone(top, height, panel * b_.width, count, list_);
  }

  // The i-th of so many parts of the next tier.
  void prefetch_a(Index i, Index parts) {
    const auto [first, last] = part({0, next_.rows / kernels_.rows}, i, parts);
    a_.prefetch({next_.leaf, next_.row + first * kernels_.rows, (last - first) * kernels_.rows,
                 next_.piece},
                list_);
  }

  static Span part(Span whole, Index i, Index parts) {
    const Index size = whole.last - whole.first;
    return {whole.first + size * i / parts, whole.first + size * (i + 1) / parts};
  }

  // The part of `span` that some of `count` lanes use, from the `first` of the step's on.
  Span used(Support support, Extent lanes, Index first, Index count, Span span, Index piece) const {
    if (!support.first) return span;
    const Index from = lanes.at(0, first), to = lanes.at(0, std::min(first + count, lanes.count));
    const auto within = [&, start = step_.depth.at(0, piece * blocking_.piece)](Index depth) {
      return std::clamp(depth, start, start + blocking_.piece) - start;
    };
    const Index least = within(*std::min_element(support.first + from, support.first + to));
    const Index most = within(*std::max_element(support.last + from, support.last + to));
    return {std::max(span.first, least / kRound * kRound),
            std::min(span.last, round_up(most, kRound))};
  }

  // The column of the step in which a tier's first row meets the diagonal of C.
  Index diagonal(const Tier& tier) const {
    return step_.rows.at(0, tier.row) - step_.columns.at(0, 0);
  }

  // Those of a tier's block that have entries on the wanted diagonals.
  Span wanted_panels(const Tier& tier) const {
    const Index first = diagonal(tier) + pattern_.lowest;
    const Index last = diagonal(tier) + pattern_.highest + tier.rows;
    return {std::max(tier.panels.first, first / b_.width),
            std::min(tier.panels.last, ceil_div(last, b_.width))};
  }

  // And the tier's rows that have some in such a panel.
  Span wanted_rows(const Tier& tier, Index panel) const {
    const Index row = panel * b_.width - diagonal(tier), height = kernels_.rows;
    return {std::max<Index>(0, row - pattern_.highest) / height * height,
            std::min(tier.rows, round_up(row + b_.width - pattern_.lowest, height))};
  }

  Index panel_bytes() const { return b_.width * kernels_.size; }

  Index columns_of(Index panel, Index panels) const {
    return std::min(panels * b_.width, step_.columns.count - panel * b_.width);
  }

  // Staging pads it with zeros.
  Index depth_of(const Tier& tier) const {
    const Index left = step_.depth.count - tier.piece * blocking_.piece;
    return std::min(blocking_.piece, round_up(left, blocking_.pairs ? kPairedRound : kRound));
  }

  const char* b_at(const Tier& tier, Index panel) const {
    return b_.at(tier.leaf, panel) + tier.piece * blocking_.piece * panel_bytes();
  }

  const Kernels& kernels_;
  Step step_;
  Shares shares_;
  Blocking blocking_;
  Pattern pattern_;
  const Tiers& a_;
  const Leaves &b_, &products_;
  const Gather* gather_;
  Team& team_;
  Queue& queue_;
  char* scratch_;
  Index pieces_;
  bool is_whole_;  // whether one piece makes the results, which then go to C by way of a strip

  Tier next_{};
  std::uint64_t paired_panels_ = 0;  // a bit for each panel of the block
  Span spans_[kMostRows];
  Prefetches list_;
};

}  // namespace fmm
