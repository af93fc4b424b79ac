// A product is a sequence of steps, each one piece of one leaf's inner dimension. While the
// micro-kernel works through a step's panels, the memory-bound work goes on in its shadow: it
// prefetches a few lines of the next step's operands and a few rows of C, and after each row of
// tiles those lines are packed and those rows updated from cache. The team meets once per step.
#include "product.hpp"

#include <optional>

#include "../runtime/cpu.hpp"
#include "../runtime/workspace.hpp"
#include "packer.hpp"
#include "writer.hpp"

namespace fmm {
namespace {

constexpr Index kWorkPerThread = 1 << 21;  // multiplications in a step that are worth a thread

// A range cut into nearly equal parts, each a multiple of `unit`.
struct Cut {
  Cut(Index total, Index longest, Index unit)
      : total(total),
        length(round_up(
            ceil_div(total,
                     std::max<Index>(1, ceil_div(total, std::max(unit, longest / unit * unit)))),
            unit)),
        parts(total ? ceil_div(total, length) : 1) {}

  Panels::Extent operator[](Index part) const {
    return {total, part * length, std::min(length, total - part * length)};
  }

  Index total, length, parts;
};

// Faults in one member's share of a result's huge pages, and changes no entry. Members that met a
// fresh page together, as they do on going down the rows side by side, would each clear all of it.
void touch_pages(const Matrix& c, int member, int members) {
  const Index rows = c.rows.count, stride = std::max<Index>(1, std::abs(c.rows.stride));
  const Index step = std::max<Index>(1, kHugePage / 2 / stride);
  volatile char zero = 0;  // or the addition may become a read, which maps no page of its own
  for (Index row = rows * member / members; row < rows * (member + 1) / members; row += step) {
    __atomic_fetch_add(c.at(row, 0), zero, __ATOMIC_RELAXED);
  }
}

struct Step {
  Panels a, b;
  Writer writer;
  Panels::Extent rows, columns;
  Index depth;
  bool resumes, writes;  // whether it adds to the last step's sums, and whether C gets its own
  Index row_panels, column_panels, column_blocks;

  // A unit is one panel of A times a block of panels of B that fits in L2.
  Index units() const { return row_panels * column_blocks; }
};

class Job {
 public:
  Job(const Product& product, bool transposed, const Kernels& kernels)
      : product_(product),
        transposed_(transposed),
        kernels_(kernels),
        depth_(leaf_size(product.a.columns, 1), kDepth, 1),
        rows_(leaf_size(product.c.rows, transposed ? 2 : 0), most_lanes(kernels), kernels.rows),
        columns_(leaf_size(product.c.columns, transposed ? 0 : 2), most_lanes(kernels),
                 kernels.columns),
        a_bytes_(round_up(rows_.length * depth_.length * kernels.size, kCacheLine)),
        b_bytes_(round_up(columns_.length * depth_.length * kernels.size, kCacheLine)) {
    static const Index cache = level_two_cache();
    const Index panel = kernels.columns * std::max(depth_.length, kChain) * kernels.size;
    block_panels_ = std::max<Index>(1, cache / 2 / panel);
    // With one leaf, holding saves little, and must make up for the faults on a larger workspace.
    holds_ = depth_.parts > (product.schedule->leaves() > 1 ? 1 : 4);
    held_bytes_ = holds_ * rows_.length * columns_.length * kernels.size;
    const Index strip_bytes = block_panels_ * kernels.columns * kernels.size;
    strip_stride_ = holds_ ? 0 : round_up(strip_bytes, 2 * kCacheLine) + kCacheLine;
  }

  void run(int threads, Interrupt interrupt) {
    const Index work = rows_.length * columns_.length * depth_.length;
    Team team(std::clamp<Index>(work / kWorkPerThread, 1, threads), interrupt);
    const Index own_bytes = kernels_.rows * (kLineStride + 2 * strip_stride_);
    const Workspace workspace(held_bytes_ + 2 * (a_bytes_ + b_bytes_) + team.size() * own_bytes,
                              team);
    held_ = workspace.data(), panels_ = held_ + held_bytes_;
    // Tickets are dealt one meeting ahead of their use, so two sets take turns.
    Tickets units[2] = {Tickets(team.size()), Tickets(team.size())};
    Tickets pieces[2] = {Tickets(team.size()), Tickets(team.size())};
    const Index steps = rows_.parts * columns_.parts * product_.schedule->leaves() *
                        product_.mixes.size() * depth_.parts;
    team.run([&](int member) {
      char* const own = panels_ + 2 * (a_bytes_ + b_bytes_) + member * own_bytes;
      touch_pages(product_.c, member, team.size());
      // In round i, step i + 1 is dealt, step i is packed and step i − 1 is multiplied.
      std::optional<Step> dealt, packed, ready;
      for (Index i = -1; i <= steps; ++i) {
        ready = packed, packed = dealt, dealt.reset();
        if (i + 1 < steps) {
          dealt = step(i + 1);
          pieces[(i + 1) & 1].deal(member, dealt->a.pieces() + dealt->b.pieces());
        }
        std::optional<Packer> packer;
        if (packed) {
          units[i & 1].deal(member, packed->units());
          packer.emplace(packed->a, packed->b, kernels_.rows, pieces[i & 1], member, own);
        }
        if (ready) {
          const Index bytes = packed ? packed->a.bytes() + packed->b.bytes() : 0;
          compute(*ready, units[(i - 1) & 1], member, packer, bytes,
                  own + kernels_.rows * kLineStride);
        }
        if (packer) packer->finish();
        if (!team.meet(member)) return;
      }
    });
  }

 private:
  Index leaf_size(const Axis& axis, int dimension) const {
    return ceil_div(axis.count, product_.schedule->grid[dimension]);
  }

  static Index most_lanes(const Kernels& kernels) { return round_up(kSide, kernels.columns); }

  Step step(Index index) const {
    const Schedule& schedule = *product_.schedule;
    char* const out = panels_ + index % 2 * (a_bytes_ + b_bytes_);
    const auto next = [&index](Index count) { return std::exchange(index, index / count) % count; };
    const Index piece = next(depth_.parts), mix = next(product_.mixes.size());
    const Index leaf = next(schedule.leaves());
    const auto columns = columns_[next(columns_.parts)], rows = rows_[index], depth = depth_[piece];
    const Terms a{&schedule.a, leaf, false}, b{&schedule.b, leaf, true};
    const Mix& weights = product_.mixes[mix];
    const Index column_panels = ceil_div(columns.count, kernels_.columns);
    return {
        Panels(kernels_, product_.a, transposed_ ? b : a, weights.a, rows, depth, kernels_.rows,
               out),
        Panels(kernels_, product_.b, transposed_ ? a : b, weights.b, columns, depth,
               kernels_.columns, out + a_bytes_),
        Writer{&kernels_,
               &product_.c,
               &product_.bias,
               product_.beta,
               {&schedule.c, leaf, transposed_},
               (piece == 0 || holds_) && mix == 0 ? &schedule.is_first : nullptr,
               weights.c,
               rows.block,
               columns.block},
        rows,
        columns,
        depth.count,
        holds_ && piece > 0,
        !holds_ || piece + 1 == depth_.parts,
        ceil_div(rows.count, kernels_.rows),
        column_panels,
        ceil_div(column_panels, block_panels_),
    };
  }

  // Multiplies one member's units of a step, and spreads `bytes` of packing over all the units.
  void compute(const Step& step, Tickets& units, int member, std::optional<Packer>& packer,
               Index bytes, char* strips) const {
    const Kernels& k = kernels_;
    const Index pace = ceil_div(bytes, step.row_panels * step.column_panels);  // per tile
    const Index tile_width = k.columns * k.size, tile_bytes = k.rows * tile_width;
    Prefetches prefetches;
    Strip waiting;  // a finished strip is written after the next one is made
    Index turn = 0, top = -step.row_panels, first = 0, tiles = 0;
    for (Index unit; (unit = units.take(member)) >= 0; turn ^= 1) {
      if (unit < top || unit >= top + step.row_panels) {  // on to another block of B
        const Index block = unit / step.row_panels;
        top = block * step.row_panels, first = step.column_panels * block / step.column_blocks;
        tiles = step.column_panels * (block + 1) / step.column_blocks - first;
      }
      const Index row = unit - top;
      const Index width = std::min(tiles * k.columns, step.columns.count - first * k.columns);
      char* const values = holds_ ? held_ + (first * step.row_panels + row * tiles) * tile_bytes
                                  : strips + turn * k.rows * strip_stride_;
      const Strip strip{values,
                        holds_ ? tiles * tile_width : strip_stride_,
                        step.rows.first + row * k.rows,
                        std::min(k.rows, step.rows.count - row * k.rows),
                        step.columns.first + first * k.columns,
                        width};
      prefetches.clear();
      step.writer.prefetch(waiting, prefetches);
      if (holds_) prefetches.add({values + tiles * tile_bytes, tiles * tile_bytes});
      if (packer) packer->prefetch(pace * tiles, prefetches);
      const char* const next_a = step.a.panel(row + 1 < step.row_panels ? row + 1 : 0);
      k.multiply(step.depth, width, step.a.panel(row), step.b.panel(first), values, strip.stride,
                 step.resumes, prefetches.with(next_a));
      step.writer.write(waiting);
      if (packer) packer->pack_prefetched();
      if (step.writes) waiting = strip;
    }
    step.writer.write(waiting);
  }

  const Product& product_;
  bool transposed_;
  const Kernels& kernels_;
  Cut depth_, rows_, columns_;
  Index a_bytes_, b_bytes_, block_panels_, strip_stride_, held_bytes_;
  bool holds_;  // whether a leaf's pieces are summed at `held_`, so that it visits C only once
  char *held_ = nullptr, *panels_ = nullptr;
};

}  // namespace

void multiply(Product product, const Kernels& kernels, int threads, Interrupt interrupt) {
  Matrix& c = product.c;
  if (c.rows.count == 0 || c.columns.count == 0) return;
  // The rows of C must be contiguous; if its columns are, this is Cᵀ = Bᵀ·Aᵀ.
  const bool transposed = c.columns.count > 1 && c.columns.stride != info(c.type).size;
  if (transposed) {
    c = c.transposed(), product.bias = product.bias.transposed();
    std::swap(product.a, product.b);
    for (Mix& mix : product.mixes) std::swap(mix.a, mix.b);
  }
  Job(product, transposed, kernels).run(threads, interrupt);
}

}  // namespace fmm
