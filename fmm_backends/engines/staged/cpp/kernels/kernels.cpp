// Compiled once for each instruction set, with FMM_KERNELS naming the function to define.
#include "lines.hpp"
#include "paired.hpp"
#include "results.hpp"
#include "segments.hpp"
#include "strips.hpp"

namespace fmm {
namespace {

template <class T, class Format>
constexpr void serve(Kernels& k, Type type) {
  k.sum_lines[static_cast<int>(type)] = sum_lines<T, Real<T, Format>>;
  k.finish_line[static_cast<int>(type)] = finish_line<T, Format>;
}

template <class T>
constexpr Kernels table() {
  constexpr bool floating = T(0.5) != 0, wide = sizeof(T) == 8;
  Kernels k{};
  k.size = sizeof(T), k.lanes = kLanes<T>, k.rows = kRows, k.vectors = kVectors;
  k.multiply = multiply<T>, k.transpose = transpose<T>, k.deal = deal<T>, k.combine = combine<T>;
  k.add_line = add_line<T, 1>;
  if constexpr (floating) {
    k.paired_vectors = kPairedVectors;
    k.multiply_paired = multiply_paired<T>, k.pair_rows = pair_rows<T>,
    k.pair_columns = pair_columns<T>;
    k.add_complex_line = add_line<T, 2>;
    k.peak = peak<T>, k.moments = moments<T, magnitude<T>>, k.fineness = moments<T, fineness<T>>;
    k.sum_segments = sum_segments<T>, k.sum_band = sum_band<T>;
    k.norms = norms<T>, k.repeats = repeats<T>, k.flat = flat<T>, k.compare = compare<T>;
    k.copy = copy<T, T>, k.widen = copy<T, float>, k.subtract = subtract<T>;
    k.solve_strip = solve_strip<T>, k.cholesky = cholesky<T>;
    k.eliminate = eliminate<T>, k.finish_top = finish_top<T>, k.add_scaled = add_scaled<T>;
    serve<T, Plain<T>>(k, wide ? Type::float64 : Type::float32);
    const int complex = static_cast<int>(wide ? Type::complex128 : Type::complex64);
    k.sum_lines[complex] = sum_lines<T, Complex<T>>,
    k.finish_line[complex] = finish_complex_line<T>;
  }
  if constexpr (floating && !wide) {
    serve<T, Float16>(k, Type::float16);
    serve<T, BFloat16>(k, Type::bfloat16);
  }
  if constexpr (floating || wide) {
    serve<T, Plain<std::int64_t>>(k, Type::int64);
    serve<T, Plain<std::uint64_t>>(k, Type::uint64);
  }
  if constexpr (floating || !wide) {
    serve<T, Plain<std::int8_t>>(k, Type::int8);
    serve<T, Plain<std::int16_t>>(k, Type::int16);
    serve<T, Plain<std::int32_t>>(k, Type::int32);
    serve<T, Plain<std::uint8_t>>(k, Type::uint8);
    serve<T, Plain<std::uint16_t>>(k, Type::uint16);
    serve<T, Plain<std::uint32_t>>(k, Type::uint32);
    serve<T, Boolean>(k, Type::boolean);
  }
  return k;
}

constexpr Kernels kTables[kWorkingTypes] = {table<float>(), table<double>(), table<std::uint32_t>(),
                                            table<std::uint64_t>()};

}  // namespace

const Kernels* FMM_KERNELS() { return kTables; }

}  // namespace fmm
