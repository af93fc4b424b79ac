#include "scan.hpp"

#include <algorithm>
#include <cmath>
#include <cstring>

#include "../runtime/workspace.hpp"

namespace fmm {
namespace {

constexpr Index kMoments = 4;
constexpr Index kPatchBytes = 4096;  // wide; a patch's four lines of sums then stay in L1
constexpr Index kSumStride = kPatchBytes + kCacheLine;
constexpr Index kFewestPatchRows = 128, kMostBands = 64;
constexpr double kEntriesPerThread = 1 << 17;

double larger(double x, double y) { return x > y || std::isnan(x) ? x : y; }

void fold(Index moment, double& total, double part) {
  total = moment == 0 ? larger(total, part) : total + part;
}

// One row of one patch, contiguous and of the working type.
struct Line {
  Index patch;
  int member;
  Index row, column, count;
  const char *values, *ahead;  // `ahead` is memory worth prefetching
};

// A plane cut into patches, and seen so that memory runs along its rows.
struct Patches {
  explicit Patches(const Plane& plane)
      : kernels(*plane.kernels),
        part(plane.part),
        flipped(!plane.matrix.is_row_major()),
        matrix(flipped ? plane.matrix.transposed() : plane.matrix),
        height(std::max(kFewestPatchRows, ceil_div(matrix.rows.count, kMostBands))),
        width(kPatchBytes / kernels.size),
        bands(ceil_div(matrix.rows.count, height)),
        stripes(ceil_div(matrix.columns.count, width)) {}

  int useful_threads(int threads) const {
    const double entries = double(matrix.rows.count) * matrix.columns.count;
    return std::clamp<double>(entries / kEntriesPerThread, 1, threads);
  }

  // Each member needs kPatchBytes of `scratch`.
  template <class Visit>
  void for_each_line(Team& team, char* scratch, Visit visit) const {
    const bool in_place = matrix.columns.stride == kernels.size &&
                          matrix.type == (kernels.size == 4 ? Type::float32 : Type::float64);
    const SumLines widen = kernels.sum_lines[static_cast<int>(matrix.type)];
    std::atomic<Index> next{0};
    team.run([&](int member) {
      char* const widened = scratch + member * kPatchBytes;
      for (Index patch; team.goes_on(member) && (patch = next++) < bands * stripes;) {
        const Index top = patch / stripes * height, column = patch % stripes * width;
        const Index count = std::min(width, matrix.columns.count - column);
        for (Index row = top; row < std::min(top + height, matrix.rows.count); ++row) {
          if (!in_place) {
            const Summand source{matrix.at(row, column), count, part, {}};
            widen(widened, count, false, &source, 1, matrix.columns.stride);
          }
          const char* const ahead = matrix.at(std::min(row + 2, matrix.rows.count - 1), column);
          visit(Line{patch, member, row, column, count, in_place ? matrix.at(row, column) : widened,
                     ahead});
        }
      }
    });
  }

  const Kernels& kernels;
  Weight part;
  bool flipped;
  Matrix matrix;
  Index height, width, bands, stripes;
};

template <class T>
void fold_bands(const Patches& patches, const char* sums, double* totals) {
  const Index columns = patches.matrix.columns.count;
  std::fill_n(totals, kMoments * columns, 0.0);
  for (Index patch = 0; patch < patches.bands * patches.stripes; ++patch) {
    const Index first = patch % patches.stripes * patches.width;
    const Index count = std::min(patches.width, columns - first);
    for (Index moment = 0; moment < kMoments; ++moment) {
      const T* line = reinterpret_cast<const T*>(sums + (patch * kMoments + moment) * kSumStride);
      for (Index i = 0; i < count; ++i) fold(moment, totals[moment * columns + first + i], line[i]);
    }
  }
}

}  // namespace

double peak(const Plane& plane, int threads, Interrupt interrupt) {
  const Patches patches(plane);
  Team team(patches.useful_threads(threads), interrupt);
  const Workspace scratch(team.size() * kPatchBytes);
  struct alignas(kCacheLine) Peak {
    double value = 0;
  };
  std::vector<Peak> peaks(team.size());
  patches.for_each_line(team, scratch.data(), [&](const Line& line) {
    double& most = peaks[line.member].value;
    most = larger(most, patches.kernels.peak(line.values, line.count, line.ahead));
  });
  double most = 0;
  for (const Peak& own : peaks) most = larger(most, own.value);
  return most;
}

void moments(const Plane& plane, bool clip, double* by_row, double* by_column, int threads,
             Interrupt interrupt) {
  const Patches patches(plane);
  if (patches.flipped) std::swap(by_row, by_column);
  const Kernels& kernels = patches.kernels;
  const Index rows = patches.matrix.rows.count, patch_bytes = kMoments * kSumStride;
  const Index sums_bytes = patches.bands * patches.stripes * patch_bytes;
  const Index totals_bytes =
      round_up(patches.stripes * rows * kMoments * sizeof(double), kCacheLine);
  Team team(patches.useful_threads(threads), interrupt);
  const Workspace workspace(sums_bytes + totals_bytes + team.size() * kPatchBytes);
  char* const sums = workspace.data();
  double* const totals = reinterpret_cast<double*>(sums + sums_bytes);

  patches.for_each_line(team, sums + sums_bytes + totals_bytes, [&](const Line& line) {
    char* const own = sums + line.patch * patch_bytes;
    if (line.row % patches.height == 0) std::memset(own, 0, patch_bytes);
    const LineScale scale =
        patches.matrix.scale(line.row, line.column, kernels.size, !patches.flipped);
    double* const total = totals + (line.patch % patches.stripes * rows + line.row) * kMoments;
    kernels.moments(line.values, line.count, scale, clip, total, own, kSumStride, line.ahead);
  });

  std::fill_n(by_row, kMoments * rows, 0.0);
  const double* total = totals;
  for (Index stripe = 0; stripe < patches.stripes; ++stripe) {
    for (Index row = 0; row < rows; ++row) {
      for (Index moment = 0; moment < kMoments; ++moment)
        fold(moment, by_row[moment * rows + row], *total++);
    }
  }
  (kernels.size == 4 ? fold_bands<float> : fold_bands<double>)(patches, sums, by_column);
}

}  // namespace fmm
