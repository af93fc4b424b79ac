// A small pool of sleeping threads, in which the caller works too.
#pragma once

#include <algorithm>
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

// Starts a detached thread that takes no signals. Returns false if the system has none to give.
// It runs on `cpus`; if that is empty, on those of the calling thread.
bool start_thread(std::function<void()> body, const std::vector<int>& cpus = {});

// Starts the workers for a team, and returns the size that it can have.
int reserve_threads(int wanted, const std::vector<int>& cpus);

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

// Hands out the numbers below a count in ranges, which shrink towards the end so that the members
// of a team finish together.
class Queue {
 public:
  struct Range {
    Index first, last;
  };

  // The team must meet both before and after this.
  void reset() { next_.store(0, std::memory_order_relaxed); }

  // A range that no one else gets, and an empty one when none is left. It crosses no multiple of
  // `unit`, and is shorter than `fewest` only for that reason.
  Range take(const Team& team, Index count, Index unit, Index fewest) {
    Index first = next_.load(std::memory_order_relaxed), last;
    do {
      const Index share = team.size() == 1 ? count : (count - first) / (2 * team.size());
      last = std::min({first + std::max(share, fewest), (first / unit + 1) * unit, count});
    } while (!next_.compare_exchange_weak(first, last, std::memory_order_relaxed));
    return {first, last};
  }

  // Visits one member's share of the numbers, up to `unit` in a row, unless the job is abandoned.
  template <class Visit>
  void for_each(Team& team, int member, Index count, Index unit, Visit visit) {
    while (team.goes_on(member)) {
      const Range range = take(team, count, unit, 1);
      if (range.first == range.last) return;
      for (Index i = range.first; i < range.last; ++i) visit(i);
    }
  }

 private:
  alignas(kCacheLine) std::atomic<Index> next_{0};
};

}  // namespace fmm
