#include "job.hpp"

#include "gather.hpp"
#include "multiply.hpp"
#include "stage.hpp"

namespace fmm {
namespace {

constexpr Index kWorkPerThread = 1 << 21;  // multiplications in a step that are worth a thread
constexpr Index kStripsAtOnce = 16, kLinesAtOnce = 64;

// Faults in one member's share of some huge pages, and changes no byte. Members that met a fresh
// page together, as they do on going down the rows side by side, would each clear all of it.
void touch_pages(char* data, Index rows, Index stride, int member, int members) {
  const Index step = std::max<Index>(1, kHugePage / 2 / std::max<Index>(1, std::abs(stride)));
  volatile char zero = 0;  // or the addition may become a read, which maps no page of its own
  for (Index row = rows * member / members; row < rows * (member + 1) / members; row += step) {
    __atomic_fetch_add(data + row * stride, zero, __ATOMIC_RELAXED);
  }
}

Leaves operand_leaves(const Product& p, const Matrix& x, Index lanes, Index width, Index size) {
  const Index depth = p.blocking.depth;
  if (p.packed) return Leaves::packed(lanes, depth, width, size);
  return x.is_row_major() ? Leaves::plain(lanes, depth, size) : Leaves::plain(depth, lanes, size);
}

}  // namespace

Job::Job(Product product, const Kernels& kernels, int threads)
    : product_(std::move(product)), kernels_(kernels), steps_(product_) {
  const Schedule& schedule = *product_.schedule;
  const auto [rows, depth, columns, piece, chain, pairs] = product_.blocking;
  const Index leaves = schedule.most_leaves, size = kernels.size;
  threads_ = std::clamp<Index>(leaves * rows * depth * columns / kWorkPerThread, 1, threads);
  a_ = operand_leaves(product_, product_.a, rows, kernels.rows, size);
  b_ = operand_leaves(product_, product_.b, columns, tile_width(kernels, pairs), size);
  products_ = Leaves::plain(round_up(rows, kPadding), columns, size);
  held_ = Leaves::plain(rows, columns * info(product_.c.type).parts, size);
  const bool is_direct = product_.packed && leaves == 1 && steps_[0].depth.block <= piece;
  const Index bytes[] = {leaves * a_.leaf_stride, leaves * b_.leaf_stride,
                         is_direct ? 0 : leaves * products_.leaf_stride,
                         product_.buffered ? Index(schedule.visits.size()) * held_.leaf_stride : 0};
  scratch_ = 0;
  for (int i = 0; i < 4; ++i) offsets_[i] = std::exchange(scratch_, scratch_ + bytes[i]);
  scratch_bytes_ = std::max(Stage::scratch_bytes(schedule.most_blocks), Multiply::kScratchBytes);
}

template <class Work>
void Job::on_team(Interrupt interrupt, bool finishes, Work work) {
  Team team(threads_, interrupt);
  const bool begins = !workspace_;
  if (begins) {
    char* const data = workspace_.emplace(workspace_bytes()).data();
    Leaves* const parts[] = {&a_, &b_, &products_, &held_};
    for (int i = 0; i < 4; ++i) parts[i]->data = data + offsets_[i];
  }
  team.run([&](int member) {
    if (begins && team.size() > 1) {
      const Matrix& c = product_.c;
      touch_pages(c.data, c.rows.count, c.rows.stride, member, team.size());
      if (workspace_->is_fresh()) touch_pages(workspace_->data(), scratch_, 1, member, team.size());
      if (!team.meet(member)) return;
    }
    work(team, member, workspace_->data() + scratch_ + member * scratch_bytes_);
  });
  if (finishes) workspace_.reset();
}

void Job::stage_share(Index index, bool with_a, Team& team, int member, Queue& queue,
                      char* scratch) const {
  const Schedule& schedule = *product_.schedule;
  const Step step = steps_[index];
  const Subtree& subtree = schedule.subtree(step.group);
  const RealProduct& real_product = product_.real_products[step.real_product];
  const Stage a(kernels_, product_.a, schedule.a[step.group], subtree.a, real_product.a, step.rows,
                step.depth, a_, product_.streams);
  const Stage b(kernels_, product_.b, schedule.b[step.group], subtree.b, real_product.b,
                step.columns, step.depth, b_, product_.streams);
  const Index of_a = with_a ? a.strips() : 0,
              strips = of_a + (steps_.keeps_b(index) ? 0 : b.strips());
  queue.for_each(team, member, strips, kStripsAtOnce, [&](Index strip) {
    strip < of_a ? a.run(strip, scratch) : b.run(strip - of_a, scratch);
  });
#ifdef __x86_64__
  __asm__ volatile("sfence" ::: "memory");
#endif
}

void Job::gather_share(const Step& step, Team& team, int member, Queue& queue,
                       char* scratch) const {
  const Gather gather(kernels_, product_, step, held_);
  queue.for_each(team, member, gather.lines(), kLinesAtOnce,
                 [&](Index line) { gather.run(line, products_, scratch); });
}

// The team meets twice in a step: gathering runs on into the next staging, which shares no memory.
Job::Times Job::run(Interrupt interrupt) {
  using Clock = std::chrono::steady_clock;
  Times spent{};
  Queue staging, multiplying, gathering;
  on_team(interrupt, true, [&](Team& team, int member, char* scratch) {
    auto lap = [&, then = Clock::now()](int phase) mutable {
      if (member > 0) return;
      const auto now = Clock::now();
      spent[phase] += now - std::exchange(then, now);
    };
    for (Index index = 0; index < steps_.size(); ++index) {
      if (member == 0) multiplying.reset();
      const Step step = steps_[index];
      const Multiply::Shares shares(kernels_, product_, step, team.size());
      stage_share(index, !shares.on_demand, team, member, staging, scratch);
      if (!team.meet(member)) return;
      lap(0);
      if (member == 0) staging.reset(), gathering.reset();
      const Gather gather(kernels_, product_, step, held_);
      const Tiers tiers(kernels_, product_, step, a_, shares.on_demand, member * shares.tallest);
      const bool is_alone = shares.leaves == 1;
      Multiply(kernels_, product_, step, shares, tiers, b_, products_, is_alone ? &gather : nullptr,
               team, multiplying, scratch)
          .run(member);
      if (!team.meet(member)) return;
      lap(1);
      if (!is_alone && step.depth.is_last()) gather_share(step, team, member, gathering, scratch);
      lap(2);
    }
  });
  return spent;
}

void Job::stage(Index step, Interrupt interrupt) {
  Queue queue;
  on_team(interrupt, false, [&](Team& team, int member, char* scratch) {
    stage_share(step, true, team, member, queue, scratch);
  });
}

void Job::gather(Index step, Interrupt interrupt) {
  Queue queue;
  on_team(interrupt, false, [&](Team& team, int member, char* scratch) {
    gather_share(steps_[step], team, member, queue, scratch);
  });
}

}  // namespace fmm
