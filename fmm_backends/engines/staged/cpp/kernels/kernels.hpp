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
  bool outer_first;  // the outer factor comes first, so that nothing overflows in between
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

// Sum r is written at to + r·stride. Memory is prefetched `ahead` bytes on from there, unless the
// stores are streaming ones, which the thread must then fence before another reads them.
struct Places {
  char* to;
  Index stride, ahead;
  bool streams = false;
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

// The depth is padded to whole rounds. The paired kernel's are longer, and none of its pieces has
// more than kMostChains or kDeepestPiece.
constexpr Index kPairedRound = 16, kMostChains = 8, kDeepestPiece = 512;
constexpr Index kWidestTile = 3 * kCacheLine;  // bytes in a row of it
constexpr Index kMostRows = 192;               // that pass a panel of B at once

struct Span {
  Index first, last;
};

// So many runs of memory, `stride` bytes apart. There is at least one.
struct Runs {
  std::uintptr_t first;
  Index stride, count;
};

// Rows of C that are to be weight·sums + beta·bias, rounded as `AddLine` and `FinishLine` would.
// All three are of T, with contiguous rows. Null `bias` for none.
struct Result {
  char* c;
  const char* bias;
  Index stride, bias_stride;
  double weight, beta;
};

// One chain of a column of tiles. The panel of B is b[step][width], of which so many `vectors` are
// wanted, and it stays in L1 while those of A pass: a[step][rows], `a_stride` bytes apart.
//
// A piece's chains are summed in `earlier`. The last one sets `out` to that, or adds it if `onto`.
// With a `result`, it leaves `out` as it is, and makes that instead.
struct Chain {
  const char *a, *b;
  Index a_stride, vectors;
  Span rows, steps;   // in whole panels of A, and in whole rounds
  const Span* spans;  // if not null, each panel of A is zero outside its own
  char *earlier, *out;
  Index out_stride;
  bool is_first, is_last, onto;
  const Result* result;
  const char *paired_rows, *paired_columns;  // what `pair_rows` and `pair_columns` have made
  const Runs* prefetches;                    // to be fetched meanwhile, as far as there is time
  Index prefetch_count;                      // of all their runs
};

constexpr Index kBandLines = 4, kMoments = 3;

// Up to kBandLines lines of `count` contiguous entries, `stride` bytes apart. Each has its own
// `whole` factor. As much memory is prefetched at `ahead`, in lines `ahead_stride` bytes apart.
struct Band {
  const char *values, *ahead;
  Index stride, ahead_stride, lines, count;
};

struct ScaledBand {
  Band band;
  LineScale scale;
};

// Where Σ|x| and Σx² go, for x cut off at magnitude 1 if `clip`.
struct Totals {
  char *sizes, *energies;
  Index stride;  // between the totals of successive segments
  bool clip;
};

// Sum t of a line's segments runs from starts[t] up to stops[t].
struct Spans {
  const Index *starts, *stops;
  const double *counts, *weights;  // one for each span, and one for each segment
  Index spans, segments;
};

constexpr Index kSampled = 16;  // entries of each line
constexpr int kRepeats = 4;     // counts among them

// Sizes against which those entries are held. The grid's step is a power of two.
struct Limits {
  double tiny, gap, grid;
};

// Entry i of each line of `to`, which is contiguous, comes from `step`·i bytes into that of `from`.
struct Copy {
  char* to;
  const char* from;
  Index lines, count, to_stride, from_stride, step;
};

// A strip is some rows of a matrix, as wide as a tile: strip[column][row]. Its columns are padded
// to whole panels, and a panel is panel[column][row] for a tile's height of rows.
struct Strips {
  char *data, *top, *panel;  // LU's pivot rows go to `top`, and `panel` is scratch
  Index stride, top_stride, rows, columns;
};

struct Kernels {
  Index size;                     // of T, in bytes
  Index lanes;                    // in a vector
  Index rows;                     // of a tile, and so of a panel of A
  Index vectors, paired_vectors;  // in a row of a tile, and so of a panel of B

  void (*multiply)(const Chain& chain);

  // Both lay scratch lines out as panels of `width`, which is a tile's height or width, for
  // i < count. panel[i][l] = lines[l][i] for l < height, which is `rows` or `lanes`.
  void (*transpose)(char* panel, Index width, const char* lines, Index line_stride, Index count,
                    Index height);
  // panels[i / width][l][i % width] = lines[l][i] for l < height; panels are `stride` bytes apart.
  void (*deal)(char* panels, Index stride, Index width, const char* lines, Index line_stride,
               Index count, Index height);

  void (*combine)(const Sums& sums, const Places& places);

  SumLines sum_lines[kTypes];      // by the source's type; null where T cannot hold it
  FinishLine finish_line[kTypes];  // by the result's type; null likewise
  AddLine add_line, add_complex_line;

  // The rest are for floating-point T. The paired kernel, and what it needs of a chain's operands:
  // kMostRows + rows·steps entries for A, and a row of a tile for B.
  void (*multiply_paired)(const Chain& chain);
  void (*pair_rows)(const Chain& chain, char* to), (*pair_columns)(const Chain& chain, char* to);

  // The largest magnitude, or NaN if there is one.
  double (*peak)(const Band& band);

  // Of x = scaled entries: stores each line's max|x|, Σ|x| and Σx² in `totals`, and folds each
  // column's into three scratch lines `stride` bytes apart. For `fineness`, x is one over the value
  // of an entry's lowest bit, or 0.
  using Moments = void (*)(const Band& band, const LineScale& scale, double* totals, char* columns,
                           Index stride);
  Moments moments, fineness;

  // Of a full band's scaled entries, the totals of each run of `length` in each line. This and the
  // next return a checksum: the sum of the 32-bit words of all the magnitudes.
  std::uint32_t (*sum_segments)(const ScaledBand& x, Index length, const Totals& totals);
  // The totals of each of its columns, added if `onto`.
  std::uint32_t (*sum_band)(const ScaledBand& x, bool onto, const Totals& totals);

  // Of e = energies / unit, in a row for each segment: the largest Σe, Σ weight·e and
  // Σ count·(Σe over a span)² of any of `lanes` columns. `sums` has a cache line for each segment,
  // and one more.
  void (*norms)(const char* energies, Index stride, Index lanes, double unit, const Spans& spans,
                char* sums, double* largest);
  // Of `count` columns of kSampled scratch lines, zeros aside: the most magnitudes in one that are
  // tiny, that are within the gap of a later one, that are as far past a point of the grid as a
  // later one, and that are on the grid. Each raises its entry of `most`.
  void (*repeats)(const char* lines, Index count, Index stride, const Limits& limits, double* most);
  // In a row for each segment: the most of one column that have size² > least · energy.
  double (*flat)(const char* sizes, const char* energies, Index stride, Index segments, Index lanes,
                 double least);

  // As `agree`, for two bands of one shape.
  double (*compare)(const ScaledBand& x, const ScaledBand& y, double tolerance);

  void (*copy)(const Copy& copy), (*widen)(const Copy& copy);  // from T, and from float32
  // to[i] += factor·from[i], where factors are `step` bytes apart: 0 or the size of T. Returns
  // whether all the sums are finite.
  bool (*add_scaled)(char* to, const char* from, Index count, const char* factors, Index step);
  // From the strip's columns at `depth` on, takes the product of its earlier ones with a panel.
  void (*subtract)(char* strip, const char* panel, Index depth);
  // Solves X·Lᵀ = strip, given L's rows in successive panels that end at the diagonal. This and
  // the next two return false on a useless pivot or a result that is not finite.
  bool (*solve_strip)(char* strip, const char* panels, Index n, bool unit);
  bool (*cholesky)(const Strips& strips);
  // LU's pivots for a panel's worth of columns from j on, which `subtract` has brought up to date.
  bool (*eliminate)(const Strips& strips, Index j, std::int32_t* pivots);
  // Completes those columns in the j pivot rows so far, and makes them the panel for `subtract`.
  void (*finish_top)(const Strips& strips, Index j);
};

// Each instruction set's tables, indexed by working type.
const Kernels* kernels_baseline();
const Kernels* kernels_avx2();
const Kernels* kernels_avx512();

}  // namespace fmm
