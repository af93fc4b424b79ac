#include "openmp.hpp"

#include <dlfcn.h>
#include <pthread.h>

#include <atomic>

namespace fmm {
namespace {

thread_local bool borrowing = false;

// A forked child has lost the runtime's threads, and would wait for them for ever.
std::atomic<bool> forked{false};
[[maybe_unused]] const int registered = pthread_atfork(nullptr, nullptr, [] { forked = true; });

template <class Function>
Function* loaded(const char* name) {
  return reinterpret_cast<Function*>(dlsym(RTLD_DEFAULT, name));
}

struct Region {
  int size;
  const std::function<void(int)>& work;
  int (*team_size)() = loaded<int()>("omp_get_num_threads");
  int (*own_number)() = loaded<int()>("omp_get_thread_num");
  bool ran = false;

  static void enter(void* self) {
    Region& region = *static_cast<Region*>(self);
    const int member = region.own_number();
    if (region.team_size() < region.size || member >= region.size) return;
    if (member == 0) region.ran = true;
    region.work(member);
  }
};

}  // namespace

void borrow_openmp(bool borrow) { borrowing = borrow; }

bool run_on_openmp(int size, const std::function<void(int)>& work) {
  if (!borrowing || forked) return false;
  const auto parallel = loaded<void(void (*)(void*), void*, unsigned, unsigned)>("GOMP_parallel");
  Region region{size, work};
  // The team keeps its usual size, since the runtime ends the threads that a smaller one omits.
  if (parallel && region.team_size && region.own_number) parallel(Region::enter, &region, 0, 0);
  return region.ran;
}

}  // namespace fmm
