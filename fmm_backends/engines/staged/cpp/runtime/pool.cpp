#include "pool.hpp"

#include <pthread.h>
#include <sched.h>
#include <signal.h>

#include <algorithm>
#include <cfenv>
#include <system_error>
#include <thread>
#include <utility>

#include "openmp.hpp"
#include "spinning.hpp"

namespace fmm {
namespace {

using namespace std::chrono_literals;

constexpr auto kPollEvery = 50ms;
constexpr auto kSpin = 300us;  // long enough to bridge the Python between two passes

// Waking a sleeping thread takes longer than most waits last, so yield for a moment first.
template <class Ready>
bool spin_until(Ready ready) {
  const auto deadline = std::chrono::steady_clock::now() + kSpin;
  while (!ready()) {
    if (std::chrono::steady_clock::now() > deadline) return false;
    std::this_thread::yield();
  }
  return true;
}

void move_to([[maybe_unused]] std::thread& thread, [[maybe_unused]] const std::vector<int>& cpus) {
#ifdef __linux__
  cpu_set_t set;
  CPU_ZERO(&set);
  for (const int cpu : cpus) CPU_SET(cpu, &set);
  if (!cpus.empty()) pthread_setaffinity_np(thread.native_handle(), sizeof set, &set);
#endif
}

// Set while a thread leads a team: a signal handler that it runs may multiply too.
thread_local bool leading = false;

}  // namespace

bool start_thread(std::function<void()> body, const std::vector<int>& cpus) {
  sigset_t all, before;  // the thread inherits the mask, which leaves signals to the program
  sigfillset(&all);
  pthread_sigmask(SIG_SETMASK, &all, &before);
  bool started = true;
  try {
    std::thread thread(std::move(body));
    move_to(thread, cpus);
    thread.detach();
  } catch (const std::exception&) {
    started = false;
  }
  pthread_sigmask(SIG_SETMASK, &before, nullptr);
  return started;
}

// It is never destroyed, so that the process can exit while a daemon thread multiplies.
class Pool {
 public:
  static Pool& instance() {
    Pool* pool = current_.load();
    if (pool) return *pool;
    Pool* const fresh = new Pool;
    if (current_.compare_exchange_strong(pool, fresh)) return *fresh;
    delete fresh;
    return *pool;
  }

  // A forked child has none of the threads, and its locks may be held: it starts afresh.
  static void forget() { current_.store(nullptr); }

  bool try_acquire() {
    std::unique_lock lock(mutex_);
    if (!freed_.wait_for(lock, kPollEvery, [&] { return !busy_; })) return false;
    return busy_ = true;
  }

  void release() {
    const std::lock_guard lock(mutex_);
    busy_ = false;
    freed_.notify_one();
  }

  // Starts workers as far as the system allows, and returns the size of the team.
  int grow(int wanted, const std::vector<int>& cpus = {}) {
    if (workers_ + 1 >= wanted) return wanted;
    const std::lock_guard lock(mutex_);
    while (workers_ + 1 < wanted) {
      const auto body = [this, member = workers_ + 1, seen = jobs_.load()] { serve(member, seen); };
      if (!start_thread(body, cpus)) break;
      ++workers_;
    }
    return std::min(wanted, workers_ + 1);
  }

  void run(int size, const std::function<void(int)>& work) {
    {
      const std::lock_guard lock(mutex_);
      work_ = &work, size_ = size, running_ = size - 1;
      ++jobs_;
    }
    posted_.notify_all();
    work(0);
    const auto finished = [&] { return running_ == 0; };
    if (spin_until(finished)) return;
    std::unique_lock lock(mutex_);
    finished_.wait(lock, finished);
  }

 private:
  void serve(int member, Index seen) {
    const auto posted = [&] { return jobs_ != seen; };
    for (bool worked = false;;) {
      if (worked) spin_until(posted);
      std::unique_lock lock(mutex_);
      posted_.wait(lock, posted);
      seen = jobs_;
      if (!(worked = member < size_)) continue;
      lock.unlock();
      (*work_)(member);
      lock.lock();
      if (--running_ == 0) finished_.notify_one();
    }
  }

  static inline std::atomic<Pool*> current_{nullptr};

  std::mutex mutex_;
  std::condition_variable freed_, posted_, finished_;
  bool busy_ = false;
  std::atomic<int> workers_{0};
  int size_ = 0;
  const std::function<void(int)>* work_ = nullptr;
  std::atomic<Index> jobs_{0};
  std::atomic<int> running_{0};
};

[[maybe_unused]] static const int registered = pthread_atfork(nullptr, nullptr, Pool::forget);

int reserve_threads(int wanted, const std::vector<int>& cpus) {
  return Pool::instance().grow(wanted, cpus);
}

Team::Team(int wanted, Interrupt interrupt)
    : interrupt_(interrupt), next_poll_(Clock::now() + kPollEvery) {
  if (wanted <= 1 || leading) return;
  Pool& pool = Pool::instance();
  while (!pool.try_acquire()) {
    if (!goes_on(0)) throw Interrupted();
  }
  pool_ = &pool, leading = true, size_ = pool.grow(wanted);
  shorten_timeouts();
}

Team::~Team() {
  if (!pool_) return;
  restore_timeouts();
  pool_->release();
  leading = false;
}

void Team::run(const std::function<void(int)>& work) {
  std::fenv_t callers, quiet;
  std::feholdexcept(&callers);
  std::fegetenv(&quiet);
  const auto member_work = [&](int member) {
    std::fenv_t own;  // a borrowed thread gets its modes back
    std::fegetenv(&own);
    std::fesetenv(&quiet);
    work(member);
    std::fesetenv(&own);
  };
  if (size_ == 1) {
    work(0);
  } else if (!run_on_openmp(size_, std::cref(member_work))) {
    pool_->run(size_, std::cref(member_work));
  }
  std::fesetenv(&callers);
  if (stopped_) throw Interrupted();
}

bool Team::goes_on(int member) {
  if (member == 0 && interrupt_ && !stopped_ && Clock::now() > next_poll_) {
    stopped_ = interrupt_();
    next_poll_ = Clock::now() + kPollEvery;
  }
  return !stopped_.load(std::memory_order_relaxed);
}

bool Team::meet(int member) {
  const bool alone_goes_on = goes_on(member);
  if (size_ == 1) return alone_goes_on;
  const Index meeting = meetings_;
  const auto over = [&] { return meetings_ != meeting; };
  if (++arrived_ == size_) {
    arrived_ = 0, stopped_at_meeting_ = stopped_;
    const std::lock_guard lock(mutex_);
    ++meetings_;
    met_.notify_all();
  } else if (!spin_until(over)) {
    std::unique_lock lock(mutex_);
    met_.wait(lock, over);
  }
  return !stopped_at_meeting_;
}

}  // namespace fmm
