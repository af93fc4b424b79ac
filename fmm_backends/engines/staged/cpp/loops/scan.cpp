#include "scan.hpp"

#include <algorithm>
#include <cmath>
#include <cstring>

#include "../runtime/workspace.hpp"

namespace fmm {
namespace {

constexpr Index kPatchBytes = 4096;  // wide; a patch's three lines of sums then stay in L1
constexpr Index kSumStride = kPatchBytes + kCacheLine;
constexpr Index kScratchBytes = kBandLines * kSumStride;
constexpr Index kFewestPatchRows = 128, kMostTiers = 16;

double larger(double x, double y) { return ((x > y) | std::isnan(x)) ? x : y; }

void fold(Index moment, double& total, double part) {
  total = moment == 0 ? larger(total, part) : total + part;
}

// Where a band lies.
struct Place {
  Index patch;
  int member;
  Index row, column;
};

// A component cut into tiers and stripes of patches, and seen so that memory runs along its rows.
struct Patches {
  explicit Patches(const Component& component)
      : kernels(*component.kernels),
        part(component.part),
        flipped(!component.matrix.is_row_major()),
        matrix(flipped ? component.matrix.transposed() : component.matrix),
        height(std::max(kFewestPatchRows, ceil_div(matrix.rows.count, kMostTiers))),
        width(kPatchBytes / kernels.size),
        tiers(ceil_div(matrix.rows.count, height)),
        stripes(ceil_div(matrix.columns.count, width)) {}

  double entries() const { return double(matrix.rows.count) * matrix.columns.count; }

  // Each member needs kScratchBytes of `scratch`.
  template <class Visit>
  void for_each_band(Team& team, char* scratch, Visit visit) const {
    std::atomic<Index> next{0};
    team.run([&](int member) {
      for (Index patch; team.goes_on(member) && (patch = next++) < tiers * stripes;) {
        const Index top = patch / stripes * height, column = patch % stripes * width;
        const Index bottom = std::min(top + height, matrix.rows.count);
        for (Index row = top; row < bottom; row += kBandLines) {
          const Index lines = std::min(kBandLines, bottom - row);
          visit(Place{patch, member, row, column},
                band(row, column, lines, scratch + member * kScratchBytes));
        }
      }
    });
  }

  // In place if it is contiguous, whole and of the working type, and else made so in `scratch`.
  Band band(Index row, Index column, Index lines, char* scratch) const {
    const Index count = std::min(width, matrix.columns.count - column), stride = matrix.rows.stride;
    const char* const ahead = matrix.at(std::min(row + lines, matrix.rows.count - lines), column);
    if (matrix.is_plain(row, column, lines, count, kernels.size)) {
      return {matrix.at(row, column), ahead, stride, stride, lines, count};
    }
    const SumLines widen = kernels.sum_lines[static_cast<int>(matrix.type)];
    for (Index line = 0; line < lines; ++line) {
      const Summand source{matrix.at(row + line, column), count, part, {}};
      widen(scratch + line * kSumStride, count, false, &source, 1, matrix.columns.stride, 0);
      if (const Index hole = row + line - column; matrix.is_hollow && 0 <= hole && hole < count) {
        std::memset(scratch + line * kSumStride + hole * kernels.size, 0, kernels.size);
      }
    }
    return {scratch, ahead, kSumStride, stride, lines, count};
  }

  const Kernels& kernels;
  Weight part;
  bool flipped;
  Matrix matrix;
  Index height, width, tiers, stripes;
};

template <class T>
void fold_tiers(const Patches& patches, const char* sums, double* totals) {
  const Index columns = patches.matrix.columns.count;
  std::fill_n(totals, kMoments * columns, 0.0);
  for (Index patch = 0; patch < patches.tiers * patches.stripes; ++patch) {
    const Index first = patch % patches.stripes * patches.width;
    const Index count = std::min(patches.width, columns - first);
    for (Index moment = 0; moment < kMoments; ++moment) {
      const T* line = reinterpret_cast<const T*>(sums + (patch * kMoments + moment) * kSumStride);
      double* const total = totals + moment * columns + first;
      if (moment == 0) {
        for (Index i = 0; i < count; ++i) total[i] = larger(total[i], line[i]);
      } else {
        for (Index i = 0; i < count; ++i) total[i] += line[i];
      }
    }
  }
}

}  // namespace

double peak(const Component& component, int threads, Interrupt interrupt) {
  const Patches patches(component);
  Team team(useful_threads(patches.entries(), threads), interrupt);
  const Workspace scratch(team.size() * kScratchBytes);
  struct alignas(kCacheLine) Peak {
    double value = 0;
  };
  std::vector<Peak> peaks(team.size());
  patches.for_each_band(team, scratch.data(), [&](const Place& at, const Band& band) {
    double& most = peaks[at.member].value;
    most = larger(most, patches.kernels.peak(band));
  });
  double most = 0;
  for (const Peak& own : peaks) most = larger(most, own.value);
  return most;
}

void moments(const Component& component, bool fineness, double* by_row, double* by_column,
             int threads, Interrupt interrupt) {
  const Patches patches(component);
  if (patches.flipped) std::swap(by_row, by_column);
  const Kernels& kernels = patches.kernels;
  const Index rows = patches.matrix.rows.count, patch_bytes = kMoments * kSumStride;
  const Index sums_bytes = patches.tiers * patches.stripes * patch_bytes;
  const Index totals_bytes =
      round_up(patches.stripes * rows * kMoments * sizeof(double), kCacheLine);
  Team team(useful_threads(patches.entries(), threads), interrupt);
  const Workspace workspace(sums_bytes + totals_bytes + team.size() * kScratchBytes);
  char* const sums = workspace.data();
  double* const totals = reinterpret_cast<double*>(sums + sums_bytes);

  patches.for_each_band(
      team, sums + sums_bytes + totals_bytes, [&](const Place& at, const Band& band) {
        char* const own = sums + at.patch * patch_bytes;
        if (at.row % patches.height == 0) std::memset(own, 0, patch_bytes);
        const LineScale scale =
            patches.matrix.scale(at.row, at.column, kernels.size, !patches.flipped);
        double* const total = totals + (at.patch % patches.stripes * rows + at.row) * kMoments;
        (fineness ? kernels.fineness : kernels.moments)(band, scale, total, own, kSumStride);
      });

  std::fill_n(by_row, kMoments * rows, 0.0);
  const double* total = totals;
  for (Index stripe = 0; stripe < patches.stripes; ++stripe) {
    for (Index row = 0; row < rows; ++row) {
      for (Index moment = 0; moment < kMoments; ++moment)
        fold(moment, by_row[moment * rows + row], *total++);
    }
  }
  (kernels.size == 4 ? fold_tiers<float> : fold_tiers<double>)(patches, sums, by_column);
}

}  // namespace fmm
