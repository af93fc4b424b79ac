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
// The micro-kernel prefetches memory in runs of this many bytes, one in each round of its steps.
constexpr Index kRun = 3 * kCacheLine, kRound = 8;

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
// the two parts is taken. Memory is prefetched `ahead` bytes on from what is read.
using SumLines = void (*)(char* sum, Index length, bool onto, const Summand* summands, Index count,
                          Index stride, Index ahead);

// One of several like pieces of scratch, by its index, in a sum of them.
struct Addend {
  Index index;
  double weight;
  bool prefetches;
};

// Sum r is Σ weight · the `bytes` at from + index·stride, over addends[start[r]] up to
// addends[start[r + 1]] in their order. Those that prefetch do so `ahead` bytes on.
struct Sums {
  const Addend* addends;
  const Index* start;
  Index count;
  const char* from;
  Index bytes, stride, ahead;  // `bytes` is a multiple of the cache line
};

// Sum r is written at to + r·stride. Memory is prefetched `ahead` bytes on from there.
struct Places {
  char* to;
  Index stride, ahead;
};

// to[i] = from[i] + weight · (whole · each[i]) · values[i] for i < count, where `to` and `from` are
// of T or of complex T, and a null `from` is zero. It prefetches `ahead` bytes on from `to`.
using AddLine = void (*)(char* to, const char* from, const char* values, Index count, Weight weight,
                         const LineScale& scale, Index ahead);

// A line of the result's type, to be added with the weight `beta`. Null `entries` for none.
struct Bias {
  const char* entries;
  Index stride;
  double beta;
};

// c[i] = sums[i] + beta · bias[i] for i < count, rounded once or wrapped to the type of C.
using FinishLine = void (*)(char* c, const char* sums, Index count, const Bias& bias);

// A row of tiles: out = a · b, or += if `onto`. The panel of A is a[depth][rows], and those of B
// are b[depth][lanes], `b_stride` bytes apart. The depth is a positive multiple of kRound.
struct TileRow {
  const char *a, *b;
  char* out;
  Index b_stride, out_stride, depth, panels;
  Index chain;  // the most products that are accumulated in a row; a multiple of kRound
  bool onto;
  const char* const* prefetches;  // runs of memory to fetch meanwhile, as far as there is time
  Index prefetch_count;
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
  Index lanes;    // in a vector, and so in a panel of B
  Index rows;     // of a tile, and so of a panel of A
  Index vectors;  // in a row of a tile

  void (*multiply)(const TileRow& row);

  // Both lay scratch lines out as panels of `width`, which is `rows` or `lanes`, for i < count.
  // panel[i][l] = lines[l][i] for l < width.
  void (*transpose)(char* panel, Index width, const char* lines, Index line_stride, Index count);
  // panels[i / width][l][i % width] = lines[l][i] for l < height.
  void (*deal)(char* panels, Index width, const char* lines, Index line_stride, Index count,
               Index height);

  void (*combine)(const Sums& sums, const Places& places);

  SumLines sum_lines[kTypes];      // by the source's type; null where T cannot hold it
  FinishLine finish_line[kTypes];  // by the result's type; null likewise
  AddLine add_line, add_complex_line;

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
