#include "spinning.hpp"

#include <pthread.h>

#include <atomic>

namespace fmm {
namespace {

constexpr std::uint32_t kShort = 17;  // cycles; OpenBLAS itself sets only powers of two

struct Timeout {
  std::atomic<std::uint32_t*> place{nullptr};
  std::atomic<std::uint32_t> usual{0};
};

Timeout timeouts[8];

[[maybe_unused]] const int registered = pthread_atfork(nullptr, nullptr, restore_timeouts);

// Stores `to` unless the library has changed the value meanwhile.
void exchange(std::uint32_t* place, std::uint32_t from, std::uint32_t to) {
  __atomic_compare_exchange_n(place, &from, to, false, __ATOMIC_SEQ_CST, __ATOMIC_SEQ_CST);
}

}  // namespace

void watch_timeout(std::uintptr_t address) {
  auto* const place = reinterpret_cast<std::uint32_t*>(address);
  for (Timeout& timeout : timeouts) {
    std::uint32_t* held = nullptr;
    if (timeout.place.compare_exchange_strong(held, place) || held == place) return;
  }
}

void shorten_timeouts() {
  for (Timeout& timeout : timeouts) {
    std::uint32_t* const place = timeout.place;
    const std::uint32_t usual = place ? __atomic_load_n(place, __ATOMIC_SEQ_CST) : 0;
    if (usual <= kShort) continue;
    timeout.usual = usual;
    exchange(place, usual, kShort);
  }
}

void restore_timeouts() {
  for (Timeout& timeout : timeouts) {
    if (timeout.usual) exchange(timeout.place, kShort, timeout.usual);
  }
}

}  // namespace fmm
