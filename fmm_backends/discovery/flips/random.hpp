// Random numbers in integer arithmetic only, so that a seed gives one walk on every platform.
#pragma once

#include <cstdint>

namespace flips {

class Random {
 public:
  explicit Random(uint64_t seed) : state_(seed) {}

  uint64_t bits() {  // SplitMix64
    uint64_t x = state_ += 0x9e3779b97f4a7c15;
    x = (x ^ (x >> 30)) * 0xbf58476d1ce4e5b9;
    x = (x ^ (x >> 27)) * 0x94d049bb133111eb;
    return x ^ (x >> 31);
  }

  int below(int bound) { return static_cast<int>(((bits() >> 32) * bound) >> 32); }

  // The Metropolis test: true with a probability near 2^(−256·rise / temperature).
  bool accepts(int64_t rise, int64_t temperature) {
    if (rise <= 0) return true;
    const uint64_t x = bits();
    const int64_t surprise = 256 * __builtin_clzll(x | 1) + static_cast<int64_t>(x & 255);
    return rise * 65536 <= surprise * temperature;
  }

 private:
  uint64_t state_;
};

}  // namespace flips
