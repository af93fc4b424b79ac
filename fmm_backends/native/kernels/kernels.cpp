// Compiled once for each instruction set, with FMM_KERNELS naming the function to define.
#include "lines.hpp"
#include "statistics.hpp"
#include "tile.hpp"

namespace fmm {
namespace {

template <class T>
constexpr Kernels table() {
  constexpr bool floating = T(0.5) != 0, wide = sizeof(T) == 8;
  Kernels k{};
  k.size = sizeof(T), k.lanes = kLanes<T>, k.rows = kRows, k.columns = kVectors * kLanes<T>;
  k.multiply = multiply<T>, k.transpose = transpose<T>, k.copy = copy<T>, k.add_row = add_row<T, 1>;
  const auto reads = [&k](Type type, AddLine add) { k.add_line[static_cast<int>(type)] = add; };
  if constexpr (floating) {
    k.add_complex_row = add_row<T, 2>, k.peak = peak<T>, k.moments = moments<T>;
    reads(wide ? Type::float64 : Type::float32, add_line<T, Plain<T>>);
    reads(wide ? Type::complex128 : Type::complex64, add_complex_line<T>);
  }
  if constexpr (floating && !wide) {
    reads(Type::float16, add_line<T, Float16>);
    reads(Type::bfloat16, add_line<T, BFloat16>);
  }
  if constexpr (floating || wide) {
    reads(Type::int64, add_line<T, Plain<std::int64_t>>);
    reads(Type::uint64, add_line<T, Plain<std::uint64_t>>);
  }
  if constexpr (floating || !wide) {
    reads(Type::int8, add_line<T, Plain<std::int8_t>>);
    reads(Type::int16, add_line<T, Plain<std::int16_t>>);
    reads(Type::int32, add_line<T, Plain<std::int32_t>>);
    reads(Type::uint8, add_line<T, Plain<std::uint8_t>>);
    reads(Type::uint16, add_line<T, Plain<std::uint16_t>>);
    reads(Type::uint32, add_line<T, Plain<std::uint32_t>>);
    reads(Type::boolean, add_line<T, Boolean>);
  }
  return k;
}

constexpr Kernels kTables[kWorkingTypes] = {table<float>(), table<double>(), table<std::uint32_t>(),
                                            table<std::uint64_t>()};

}  // namespace

const Kernels* FMM_KERNELS() { return kTables; }

}  // namespace fmm
