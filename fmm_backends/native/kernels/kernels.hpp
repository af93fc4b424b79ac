// The contract between the portable loops and the vectorised kernels.
//
// The loops move bytes and know no element type. A `Kernels` table does the arithmetic for one
// instruction set and one working type, T below. All scratch lines are aligned to 64 bytes and
// have room for a whole number of vectors; memory of the caller is never touched past its end.
#pragma once

#include <cstdint>

namespace fmm {

using Index = std::int64_t;

enum class Type {
  float32,
  float64,
  int32,
  int64,  // also the working types
  float16,
  bfloat16,
  complex64,
  complex128,
  int8,
  int16,
  uint8,
  uint16,
  uint32,
  uint64,
  boolean,
};
constexpr int kWorkingTypes = 4;
constexpr int kTypes = 15;

constexpr Index kCacheLine = 64;
// Memory is prefetched in runs of this many bytes.
constexpr Index kRun = 3 * kCacheLine;
// The most products that are accumulated in a row. Rounding error grows with it.
constexpr Index kChain = 256;

// What a real number is multiplied by; or the weights of a complex number's two parts.
struct Weight {
  double real, imag;
};

// Diagonal scaling of a line: one T for the whole of it, and one T for each entry. Null for none.
struct LineScale {
  const char *whole, *each;
  bool whole_first;  // the outer factor comes first, so that nothing overflows in between
};

// A line of an operand. It counts as zero past its `count` entries.
struct Summand {
  const char* entries;
  Index count;
  Weight weight;
  LineScale scale;  // for all the summands of a sum, or for none
};

// sum[i] = Σ weight · scaled entries[i] for i < length, in the summands' order and, if `onto`,
// starting from sum[i]. Entries are `stride` bytes apart. Of a complex entry, the weighted sum of
// the two parts is taken.
using SumLines = void (*)(char* sum, Index length, bool onto, const Summand* summands, Index count,
                          Index stride);

// How a patch of C starts, when its first leaf arrives.
struct Start {
  const char* bias;  // null for zero
  Index row_stride, column_stride;
  double beta;
};

// Rows of `columns` contiguous entries, in C and in the leaf's product. Strides are in bytes.
struct Patch {
  char* c;
  const char* values;
  Index c_stride, values_stride, rows, columns;
};

// c[i][j] += weight · (whole[i] · each[j]) · values[i][j], where C is of T or of complex T. With
// `start`, C is first set to beta · bias.
using AddPatch = void (*)(const Patch& patch, Weight weight, const LineScale& scale,
                          const Start* start);

// What the micro-kernel prefetches, spread evenly over its multiplications.
struct Wanted {
  const char* const* addresses;  // of runs, with one more at the end that means nothing
  Index count;
  const char* next_a;  // the panel of A that comes next
};

constexpr Index kBandLines = 4;

// Up to kBandLines lines of `count` contiguous entries, `stride` bytes apart. Each has its own
// `whole` factor. As much memory is prefetched at `ahead`, in lines `ahead_stride` bytes apart.
struct Band {
  const char *values, *ahead;
  Index stride, ahead_stride, lines, count;
};

struct Kernels {
  Index size;     // of T, in bytes
  Index lanes;    // in a vector
  Index rows;     // of a tile; also how many lines are packed together
  Index columns;  // of a tile; a multiple of `rows` and of `lanes`

  // strip = a · b, or += if `onto`: a row of tiles, from one panel laid out as a[depth][rows] and
  // consecutive ones as b[depth][columns]. Only the vectors that cover `width` columns are made.
  void (*multiply)(Index depth, Index width, const char* a, const char* b, char* strip,
                   Index strip_stride, bool onto, const Wanted& wanted);

  // panel[i][l] = lines[l][i] for i < count and l < rows. Strides are in bytes.
  void (*transpose)(char* panel, Index panel_stride, const char* lines, Index line_stride,
                    Index count);

  // panel[l][i] = lines[l][i] for l < count and i < width, which is `rows` or `columns`.
  void (*copy)(char* panel, Index width, const char* lines, Index line_stride, Index count);

  SumLines sum_lines[kTypes];  // by the source's type; null where T cannot hold it
  AddPatch add_patch, add_complex_patch;

  // The largest magnitude, or NaN if there is one. This and `moments` are for floating-point T.
  double (*peak)(const Band& band);

  // Of x = scaled entries, cut off at magnitude 1 if `clip`: stores each line's max|x|, Σx, Σ|x|
  // and Σx² in `totals`, and folds each column's into four scratch lines `stride` bytes apart.
  void (*moments)(const Band& band, const LineScale& scale, bool clip, double* totals,
                  char* columns, Index stride);
};

// Each instruction set's tables, indexed by working type.
const Kernels* kernels_baseline();
const Kernels* kernels_avx2();
const Kernels* kernels_avx512();

}  // namespace fmm
