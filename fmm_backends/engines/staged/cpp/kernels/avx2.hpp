// The inner steps of both micro-kernels on AVX2, for floats.
//
// They take all sixteen registers, and a compiler that is left any choice moves or spills the sums.
// Only the first `Vectors` of a row of sums are touched.
#pragma once

#include "vector.hpp"

namespace fmm {
namespace {

#if defined(__AVX2__) && !defined(__AVX512F__)
#define FMM_AVX2

// `p` is "s" or "d", for the precision.
// clang-format off
#define FMM_IF(j, text) ".if %c[vectors] > " #j "\n" text ".endif\n"
#define FMM_FMA(p, x, y, i, j) "vfmadd231p" p " %%ymm" #x ", %%ymm" #y ", %[s" #i #j "]\n"
#define FMM_ADD(p, x, y, to) "vaddp" p " " x ", %%ymm" #y ", %%ymm" #to "\n"
#define FMM_SUM(i, j) [s##i##j] "+x"(sum[i][j])

#define FMM_LOAD(j, to) FMM_IF(j, "vmovups 96 * \\step + 32 * " #j "(%[b]), %%ymm" #to "\n")
#define FMM_ROW(p, i)                                                          \
  "vbroadcasts" p " (4 * \\step + " #i ") * %c[size](%[a]), %%ymm15\n"         \
  FMM_FMA(p, 12, 15, i, 0) FMM_IF(1, FMM_FMA(p, 13, 15, i, 1)) FMM_IF(2, FMM_FMA(p, 14, 15, i, 2))
#define FMM_SUMS(i) FMM_SUM(i, 0), FMM_SUM(i, 1), FMM_SUM(i, 2)
#define FMM_ROUND(p)                                                           \
  __asm__ volatile(                                                            \
      ".irp step, 0, 1, 2, 3, 4, 5, 6, 7\n"                                    \
      FMM_LOAD(0, 12) FMM_LOAD(1, 13) FMM_LOAD(2, 14)                          \
      FMM_ROW(p, 0) FMM_ROW(p, 1) FMM_ROW(p, 2) FMM_ROW(p, 3)                  \
      ".endr\n"                                                                \
      : FMM_SUMS(0), FMM_SUMS(1), FMM_SUMS(2), FMM_SUMS(3)                     \
      : [a] "r"(a), [b] "r"(b), [vectors] "i"(Vectors), [size] "i"(sizeof(T))  \
      : "memory", "xmm12", "xmm13", "xmm14", "xmm15")

#define FMM_SPLAT(p, i, to) "vbroadcasts" p " (2 * %c[step] + " #i ") * %c[size](%[a]), %%ymm" #to "\n"
#define FMM_B(next, j) "160 * (%c[step] + " #next ") + 32 * " #j "(%[b])"
#define FMM_PAIR(p, j)                                                                            \
  FMM_IF(j, FMM_ADD(p, FMM_B(1, j), 10, 14) FMM_ADD(p, FMM_B(0, j), 12, 15) FMM_FMA(p, 14, 15, 0, j) \
            FMM_ADD(p, "%%ymm11", 14, 14) FMM_ADD(p, "%%ymm13", 15, 15) FMM_FMA(p, 14, 15, 1, j))
#define FMM_TERM(p, j) \
  FMM_IF(j, "vmovups " FMM_B(2, j) ", %%ymm14\n" FMM_FMA(p, 14, 10, 0, j) FMM_FMA(p, 14, 11, 1, j))
#define FMM_EACH(f, p) f(p, 0) f(p, 1) f(p, 2) f(p, 3) f(p, 4)
#define FMM_TRIPLE(p)                                                                              \
  __asm__ volatile(                                                                                \
      FMM_SPLAT(p, 0, 10) FMM_SPLAT(p, 2, 12) FMM_SPLAT(p, 1, 11) FMM_SPLAT(p, 3, 13)              \
      FMM_EACH(FMM_PAIR, p) FMM_SPLAT(p, 4, 10) FMM_SPLAT(p, 5, 11) FMM_EACH(FMM_TERM, p)          \
      : FMM_SUMS(0), FMM_SUM(0, 3), FMM_SUM(0, 4), FMM_SUMS(1), FMM_SUM(1, 3), FMM_SUM(1, 4)       \
      : [a] "r"(a), [b] "r"(b), [vectors] "i"(Vectors), [size] "i"(sizeof(T)), [step] "i"(Step)    \
      : "memory", "xmm10", "xmm11", "xmm12", "xmm13", "xmm14", "xmm15")
// clang-format on

// Eight steps of the plain kernel.
template <class T, int Vectors>
FMM_INLINE void add_round_avx2(Vector<T> (&sum)[4][3], const T* a, const char* b) {
  static_assert(kRound == 8);
  if constexpr (sizeof(T) == 4) {
    FMM_ROUND("s");
  } else {
    FMM_ROUND("d");
  }
}

// Three of the paired one. The second row of the pair in `a` is its difference from the first.
template <class T, int Vectors, int Step>
FMM_INLINE void add_triple_avx2(Vector<T> (&sum)[2][5], const T* a, const char* b) {
  if constexpr (sizeof(T) == 4) {
    FMM_TRIPLE("s");
  } else {
    FMM_TRIPLE("d");
  }
}
#endif

}  // namespace
}  // namespace fmm
