// Compiled once for each instruction set, with FMM_KERNELS naming the function to define.
#include "lines.hpp"
#include "patches.hpp"
#include "statistics.hpp"
#include "tile.hpp"

namespace fmm {
namespace {

template <class T>
constexpr Kernels table() {
  constexpr bool floating = T(0.5) != 0, wide = sizeof(T) == 8;
  Kernels k{};
  k.size = sizeof(T), k.lanes = kLanes<T>, k.rows = kRows, k.columns = kVectors * kLanes<T>;
  k.multiply = multiply<T>, k.transpose = transpose<T>, k.copy = copy<T>;
  k.add_patch = add_patch<T, 1>;
  const auto reads = [&k](Type type, SumLines sum) { k.sum_lines[static_cast<int>(type)] = sum; };
  if constexpr (floating) {
    k.add_complex_patch = add_patch<T, 2>, k.peak = peak<T>, k.moments = moments<T>;
    reads(wide ? Type::float64 : Type::float32, sum_lines<T, Real<T, Plain<T>>>);
    reads(wide ? Type::complex128 : Type::complex64, sum_lines<T, Complex<T>>);
  }
  if constexpr (floating && !wide) {
    reads(Type::float16, sum_lines<T, Real<T, Float16>>);
    reads(Type::bfloat16, sum_lines<T, Real<T, BFloat16>>);
  }
  if constexpr (floating || wide) {
    reads(Type::int64, sum_lines<T, Real<T, Plain<std::int64_t>>>);
    reads(Type::uint64, sum_lines<T, Real<T, Plain<std::uint64_t>>>);
  }
  if constexpr (floating || !wide) {
    reads(Type::int8, sum_lines<T, Real<T, Plain<std::int8_t>>>);
    reads(Type::int16, sum_lines<T, Real<T, Plain<std::int16_t>>>);
    reads(Type::int32, sum_lines<T, Real<T, Plain<std::int32_t>>>);
    reads(Type::uint8, sum_lines<T, Real<T, Plain<std::uint8_t>>>);
    reads(Type::uint16, sum_lines<T, Real<T, Plain<std::uint16_t>>>);
    reads(Type::uint32, sum_lines<T, Real<T, Plain<std::uint32_t>>>);
    reads(Type::boolean, sum_lines<T, Real<T, Boolean>>);
  }
  return k;
}

constexpr Kernels kTables[kWorkingTypes] = {table<float>(), table<double>(), table<std::uint32_t>(),
                                            table<std::uint64_t>()};

}  // namespace

const Kernels* FMM_KERNELS() { return kTables; }

}  // namespace fmm
