// A product is a sequence of steps, each one piece of one leaf's inner dimension. While the
// micro-kernel works through a step's panels, the memory-bound work goes on in its shadow: it
// prefetches a few lines of the next step's operands and a few rows of C, and between tiles those
// lines are packed and those rows updated from cache. The team meets once per step.
#include "product.hpp"

#include <optional>

#include "../runtime/cpu.hpp"
#include "../runtime/workspace.hpp"
#include "packer.hpp"
#include "writer.hpp"

namespace fmm {
namespace {

Index knob(const char* name, Index fallback) {
  const char* text = std::getenv(name);
  return text ? std::atol(text) : fallback;
}

constexpr Index kPanelBytes = 8 << 20;      // of one operand in one step
constexpr double kWorkPerThread = 1 << 21;  // multiplications in a step that are worth a thread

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

struct Step {
  Panels a, b;
  Writer writer;
  Panels::Extent rows, columns;
  Index depth;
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
        depth_(leaf_size(product.a.columns, 1), knob("KC", kDepth), 1),
        rows_(leaf_size(product.c.rows, transposed ? 2 : 0), most_lanes(), kernels.rows),
        columns_(leaf_size(product.c.columns, transposed ? 0 : 2), most_lanes(), kernels.columns),
        a_bytes_(round_up(rows_.length * depth_.length * kernels.size, kCacheLine)),
        b_bytes_(round_up(columns_.length * depth_.length * kernels.size, kCacheLine)) {
    static const Index cache = level_two_cache();
    const Index panel = kernels.columns * std::max(depth_.length, kChain) * kernels.size;
    block_panels_ = std::max<Index>(1, cache * knob("L2", 50) / 100 / panel);
    strip_stride_ =
        round_up(block_panels_ * kernels.columns * kernels.size, 2 * kCacheLine) + kCacheLine;
    pf_ = knob("PF", 7);
  }

  void run(int threads, Interrupt interrupt) {
    const double work = double(rows_.length) * columns_.length * depth_.length;
    Team team(std::clamp<double>(work / kWorkPerThread, 1, threads), interrupt);
    const Index own_bytes = kernels_.rows * (kLineStride + 2 * strip_stride_);
    const Workspace workspace(2 * (a_bytes_ + b_bytes_) + team.size() * own_bytes);
    panels_ = workspace.data();
    // Tickets are dealt one meeting ahead of their use, so two sets take turns.
    Tickets units[2] = {Tickets(team.size()), Tickets(team.size())};
    Tickets pieces[2] = {Tickets(team.size()), Tickets(team.size())};
    const Index steps = rows_.parts * columns_.parts * product_.schedule->leaves() *
                        product_.mixes.size() * depth_.parts;
    team.run([&](int member) {
      char* const own = panels_ + 2 * (a_bytes_ + b_bytes_) + member * own_bytes;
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
          const Index lines =
              packed ? (packed->a.pieces() + packed->b.pieces()) * kernels_.rows : 0;
          compute(*ready, units[(i - 1) & 1], member, packer, lines,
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

  Index most_lanes() const {
    return round_up(knob("PB", kPanelBytes) / kernels_.size / std::max(depth_.length, kChain),
                    kernels_.columns);
  }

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
               piece == 0 && mix == 0 ? &schedule.is_first : nullptr,
               weights.c,
               rows.block,
               columns.block},
        rows,
        columns,
        depth.count,
        ceil_div(rows.count, kernels_.rows),
        column_panels,
        ceil_div(column_panels, block_panels_),
    };
  }

  // Multiplies one member's units of a step, and spreads `lines` of packing over all the tiles.
  void compute(const Step& step, Tickets& units, int member, std::optional<Packer>& packer,
               Index lines, char* strips) const {
    const Kernels& k = kernels_;
    const Index all_tiles = step.row_panels * step.column_panels;
    const Index a_bytes = k.rows * step.depth * k.size, strip_bytes = k.rows * strip_stride_;
    Prefetches prefetches;
    Strip waiting;  // a finished strip is written while the next one is made
    Index owed = 0, turn = 0;
    for (Index unit; (unit = units.take(member)) >= 0; turn ^= 1) {
      const Index block = unit / step.row_panels, row = unit % step.row_panels;
      const Index first = step.column_panels * block / step.column_blocks;
      const Index tiles = step.column_panels * (block + 1) / step.column_blocks - first;
      const Index width = std::min(tiles * k.columns, step.columns.count - first * k.columns);
      const Index share = round_up(ceil_div(a_bytes, tiles), kRun);
      const char* const next_a = step.a.panel(row + 1 < step.row_panels ? row + 1 : 0);
      char* const strip = strips + turn * strip_bytes;
      for (Index t = 0, written = 0; t < tiles; ++t) {
        const Index due = waiting.rows * (t + 1) / tiles;
        prefetches.clear();
        if (pf_ & 1) step.writer.prefetch(waiting, written, due, prefetches);
        Index claimed = 0;
        for (owed += lines; owed > 0; owed -= all_tiles) ++claimed;
        if (claimed && pf_ < 8) packer->claim(claimed, pf_ & 2 ? &prefetches : nullptr);
        if (pf_ & 4)
          prefetches.add(next_a + t * share,
                         std::max<Index>(0, std::min(share, a_bytes - t * share)));
        k.multiply(step.depth, step.a.panel(row), step.b.panel(first + t),
                   strip + t * k.columns * k.size, strip_stride_, width - t * k.columns,
                   prefetches.runs(), prefetches.count());
        step.writer.write(waiting, std::exchange(written, due), due);
        if (claimed) packer->pack_claimed();
      }
      waiting = {strip,
                 strip_stride_,
                 step.rows.first + row * k.rows,
                 std::min(k.rows, step.rows.count - row * k.rows),
                 step.columns.first + first * k.columns,
                 width};
    }
    step.writer.write(waiting, 0, waiting.rows);
  }

  const Product& product_;
  bool transposed_;
  const Kernels& kernels_;
  Cut depth_, rows_, columns_;
  Index a_bytes_, b_bytes_, block_panels_, strip_stride_, pf_;
  char* panels_ = nullptr;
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
