// A small pool of sleeping threads, in which the caller works too.
#pragma once

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <functional>
#include <mutex>
#include <vector>

#include "../kernels/kernels.hpp"

namespace fmm {

// Asked now and then, on the calling thread only, whether to abandon the work.
using Interrupt = bool (*)();

struct Interrupted {};

// The threads of one job. Making a team waits until the pool is free, so that many callers at
// once never oversubscribe the cores; a team of one does not use the pool.
class Team {
 public:
  // May get fewer threads than it wants. Throws Interrupted.
  Team(int wanted, Interrupt interrupt);
  ~Team();

  int size() const { return size_; }

  // Runs work(member) on every member, under the caller's floating-point modes, and leaves the
  // caller's flags as they were. `work` must not throw. Throws Interrupted.
  void run(const std::function<void(int)>& work);

  // Waits for all members. Returns false, to all of them alike, if the job is to be abandoned.
  bool meet(int member);

  // Whether the job goes on. Cheap enough to ask between pieces of work.
  bool goes_on(int member);

 private:
  using Clock = std::chrono::steady_clock;

  class Pool* pool_ = nullptr;
  int size_ = 1;
  Interrupt interrupt_;
  Clock::time_point next_poll_;
  std::atomic<bool> stopped_{false};

  bool stopped_at_meeting_ = false;
  alignas(kCacheLine) std::atomic<int> arrived_{0};
  alignas(kCacheLine) std::atomic<Index> meetings_{0};
  std::mutex mutex_;
  std::condition_variable met_;
};

// Hands out the numbers below a count. Each member takes from its own stretch, so that it goes
// through neighbouring pieces of work, and then from the stretches of the others.
class Tickets {
 public:
  explicit Tickets(int members) : stretches_(members) {}

  // Every member deals its own stretch; the team must meet before any is taken.
  void deal(int member, Index count) {
    const Index members = stretches_.size();
    Stretch& own = stretches_[member];
    own.next.store(count * member / members, std::memory_order_relaxed);
    own.end = count * (member + 1) / members;
    own.exhausted = 0;
  }

  // A number that no one else gets, or -1 when none is left.
  Index take(int member) {
    const Index members = stretches_.size();
    for (Index& passed = stretches_[member].exhausted; passed < members; ++passed) {
      Stretch& stretch = stretches_[(member + passed) % members];
      const Index ticket = stretch.next.fetch_add(1, std::memory_order_relaxed);
      if (ticket < stretch.end) return ticket;
    }
    return -1;
  }

 private:
  struct alignas(kCacheLine) Stretch {
    std::atomic<Index> next{0};
    Index end = 0;
    Index exhausted = 0;  // how many stretches this one's owner has found empty
  };
  std::vector<Stretch> stretches_;
};

}  // namespace fmm
