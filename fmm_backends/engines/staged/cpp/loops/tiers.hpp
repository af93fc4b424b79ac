// Where the micro-kernel finds a tier of A.
#pragma once

#include "prefetch.hpp"
#include "stage.hpp"

namespace fmm {

// Some rows of a leaf's A, for one piece of the depth. It is read as panels, `stride` bytes apart.
struct TierOfA {
  Index leaf, row, rows, piece;
};

// If each tier is used just once, a classical product need not stage A beforehand. A thread then
// stages the tier that it is about to use, always into the same place, which stays in its cache.
class Tiers {
 public:
  Tiers(const Kernels& kernels, const Product& product, const Step& step, const Leaves& a,
        bool on_demand, Index own_row)
      : kernels_(kernels), product_(product), step_(step), a_(a), on_demand_(on_demand) {
    if (on_demand) a_.data = a.at(0, own_row / kernels.rows);
  }

  Index stride() const { return a_.stride; }

  const char* at(const TierOfA& tier) const {
    if (on_demand_) return a_.data;
    return a_.at(tier.leaf, tier.row / kernels_.rows) +
           tier.piece * product_.blocking.piece * kernels_.rows * kernels_.size;
  }

  // It overwrites `Stage::kLinesBytes` of scratch.
  void prepare(const TierOfA& tier, char* scratch) const {
    if (!on_demand_) return;
    const Schedule& schedule = *product_.schedule;
    const Stage stage(kernels_, product_.a, schedule.a[step_.group],
                      schedule.subtree(step_.group).a, product_.real_products[step_.real_product].a,
                      rows_of(tier), depth_of(tier), a_, false);
    for (Index strip = 0; strip < stage.strips(); ++strip) stage.run(strip, scratch);
  }

  void prefetch(const TierOfA& tier, Prefetches& list) const {
    const Extent rows = rows_of(tier), depth = depth_of(tier);
    for (Index i = 0; i < rows.count; i += on_demand_ ? 1 : kernels_.rows) {
      if (on_demand_) {
        list.add(product_.a.at(rows.first + i, depth.first),
                 depth.count * product_.a.columns.stride);
      } else {
        list.add(at(tier) + i / kernels_.rows * stride(),
                 depth.count * kernels_.rows * kernels_.size);
      }
    }
  }

 private:
  static Extent part(Extent whole, Index first, Index most) {
    return {whole.block, whole.first + first, std::min(most, whole.count - first)};
  }

  Extent rows_of(const TierOfA& tier) const { return part(step_.rows, tier.row, tier.rows); }

  Extent depth_of(const TierOfA& tier) const {
    return part(step_.depth, tier.piece * product_.blocking.piece, product_.blocking.piece);
  }

  const Kernels& kernels_;
  const Product& product_;
  Step step_;
  Leaves a_;
  bool on_demand_;
};

}  // namespace fmm
