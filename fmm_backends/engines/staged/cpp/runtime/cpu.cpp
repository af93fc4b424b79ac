#include "cpu.hpp"

#include <unistd.h>

#include <algorithm>

#if defined(__x86_64__)
#include <cpuid.h>
#endif

namespace fmm {

std::vector<InstructionSet> instruction_sets() {
  std::vector<InstructionSet> sets;
#if defined(__x86_64__)
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  if (avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl")) {
    sets.push_back({"avx512", kernels_avx512()});
  }
  if (avx2) sets.push_back({"avx2", kernels_avx2()});
#endif
  sets.push_back({"baseline", kernels_baseline()});
  return sets;
}

Index level_two_cache() {
  Index bytes = 0;
#ifdef _SC_LEVEL2_CACHE_SIZE
  bytes = sysconf(_SC_LEVEL2_CACHE_SIZE);
#endif
  return bytes > 0 ? std::clamp<Index>(bytes, 128 << 10, 2 << 20) : 512 << 10;
}

bool streams_well() {
#if defined(__x86_64__)
  constexpr unsigned kZen3 = 25;
  unsigned version, unused;
  return __builtin_cpu_is("amd") && __get_cpuid(1, &version, &unused, &unused, &unused) &&
         (version >> 8 & 15) + (version >> 20 & 255) >= kZen3;
#else
  return false;
#endif
}

}  // namespace fmm
