#include "workspace.hpp"

#include <pthread.h>
#include <sys/mman.h>

#include <algorithm>
#include <chrono>
#include <mutex>
#include <new>
#include <thread>
#include <utility>

#include "pool.hpp"

namespace fmm {

using Clock = std::chrono::steady_clock;

struct Mapping {
  explicit Mapping(Index bytes) : size((bytes + kHugePage - 1) / kHugePage * kHugePage) {
    base =
        mmap(nullptr, size + kHugePage, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (base == MAP_FAILED) throw std::bad_alloc();
    data = static_cast<char*>(base) + -reinterpret_cast<std::uintptr_t>(base) % kHugePage;
#ifdef MADV_HUGEPAGE
    madvise(data, size, MADV_HUGEPAGE);
#endif
  }
  ~Mapping() { munmap(base, size + kHugePage); }

  Index size;
  void* base;
  char* data;
  Clock::time_point taken, kept_until;
  Mapping* next = nullptr;  // on the shelf
};

namespace {

using namespace std::chrono_literals;

// A program that multiplies for longer also pauses for longer, so the wait grows with the use.
constexpr Clock::duration kLeastWait = 4s, kMostWait = 30s, kLookEvery = 500ms;
constexpr int kWaitPerUse = 10;
constexpr Index kUnwatchedBytes = 16 << 20;  // so little is not worth a thread

// The mappings that are not in use: one for each caller that has lately worked at the same time.
// While they are large, a thread of its own watches them, and it ends once they are gone.
class Shelf {
 public:
  // It is never destroyed, so that the process can exit while a daemon thread multiplies.
  static Shelf& instance() {
    static Shelf& shelf = *new Shelf;
    return shelf;
  }

  // The smallest mapping that will do. If none will, all are given back to make room.
  Mapping* take(Index bytes) {
    const std::lock_guard lock(mutex_);
    Mapping** best = nullptr;
    for (Mapping** link = &first_; *link; link = &(*link)->next) {
      if ((*link)->size >= bytes && (!best || (*link)->size < (*best)->size)) best = link;
    }
    if (best) return std::exchange(*best, (*best)->next);
    release(Clock::time_point::max());
    return nullptr;
  }

  void put(Mapping* mapping) {
    const std::lock_guard lock(mutex_);
    const auto now = Clock::now();
    const auto wait = std::clamp((now - mapping->taken) * kWaitPerUse, kLeastWait, kMostWait);
    mapping->kept_until = std::max(mapping->kept_until, now + wait);
    mapping->next = std::exchange(first_, mapping);
    Index total = 0;
    for (const Mapping* x = first_; x; x = x->next) total += x->size;
    if (is_watched_ || total <= kUnwatchedBytes) return;
    is_watched_ = start_thread([this] { watch(); });
    if (!is_watched_) release(Clock::time_point::max());
  }

  Index largest() {
    const std::lock_guard lock(mutex_);
    Index most = 0;
    for (const Mapping* x = first_; x; x = x->next) most = std::max(most, x->size);
    return most;
  }

 private:
  // A fork must not catch the lock held. The child has no watcher, and would copy what it wrote.
  Shelf() {
    pthread_atfork([] { instance().mutex_.lock(); }, [] { instance().mutex_.unlock(); },
                   [] {
                     Shelf& shelf = instance();
                     shelf.release(Clock::time_point::max());
                     shelf.is_watched_ = false;
                     shelf.mutex_.unlock();
                   });
  }

  void release(Clock::time_point now) {
    for (Mapping** link = &first_; *link;) {
      if ((*link)->kept_until < now) {
        delete std::exchange(*link, (*link)->next);
      } else {
        link = &(*link)->next;
      }
    }
  }

  void watch() {
    for (bool goes_on = true; goes_on;) {
      std::this_thread::sleep_for(kLookEvery);
      const std::lock_guard lock(mutex_);
      release(Clock::now());
      goes_on = is_watched_ = first_;
    }
  }

  std::mutex mutex_;
  Mapping* first_ = nullptr;
  bool is_watched_ = false;
};

// Made at load time, so that no fork can catch it half made.
Shelf& shelf = Shelf::instance();

}  // namespace

Workspace::Workspace(Index bytes) : mapping_(shelf.take(bytes)), is_fresh_(!mapping_) {
  if (is_fresh_) mapping_ = new Mapping(bytes);
  mapping_->taken = Clock::now();
}

Workspace::~Workspace() { shelf.put(mapping_); }

char* Workspace::data() const { return mapping_->data; }

Index Workspace::kept_bytes() { return shelf.largest(); }

}  // namespace fmm
