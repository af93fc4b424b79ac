// The small blocks at the foot of a factorisation or a triangular solve, held in strips.
#pragma once

#include "statistics.hpp"
#include "tile.hpp"

namespace fmm {
namespace {

template <class T>
constexpr Index kWidth = kVectors * kLanes<T>;  // of a strip

template <class T, class S>
FMM_INLINE void copy_line(char* to, const char* from, Index step, Index count) {
  for_each_vector<T>(count, [&](Index i, Index n) {
    const auto x = load_strided<S, kLanes<T>>(from + i * step, step, n);
    store_some<T, kLanes<T>>(to + i * sizeof(T), n, __builtin_convertvector(x, Vector<T>));
  });
}

template <class T, class S>
void copy(const Copy& c) {
  constexpr int n = kRows < kLanes<T> ? kRows : kLanes<T>;
  const bool turns = c.from_stride == sizeof(S) && c.step != sizeof(S);
  const Index lines = turns ? c.lines / n * n : 0, count = c.count / n * n;
  for (Index i = 0; i < count; i += n) {
    for (Index line = 0; line < lines; line += n) {
      Vector<T, n> x[n];
      FMM_UNROLL for (int l = 0; l < n; ++l) {
        const char* const from = c.from + (i + l) * c.step + line * sizeof(S);
        prefetch<1>(from, 2 * n * c.step);
        x[l] = __builtin_convertvector(load<Vector<S, n>>(from), Vector<T, n>);
      }
      transpose_square(x);
      FMM_UNROLL for (int l = 0; l < n; ++l) {
        store(c.to + (line + l) * c.to_stride + i * sizeof(T), x[l]);
      }
    }
  }
  for (Index line = count < c.count ? 0 : lines; line < c.lines; ++line) {
    const Index done = line < lines ? count : 0;
    const char* const from = c.from + line * c.from_stride + done * c.step;
    prefetch<kRun>(from, 8 * c.from_stride);
    copy_line<T, S>(c.to + line * c.to_stride + done * sizeof(T), from, c.step, c.count - done);
  }
}

template <class T>
bool add_scaled(char* to, const char* from, Index count, const char* factors, Index step) {
  Vector<T> faults = {};
  for_each_vector<T>(count, [&](Index i, Index n) {
    const auto some = [&](const char* x) { return load_some<T, kLanes<T>>(x + i * sizeof(T), n); };
    const Vector<T> factor = step ? some(factors) : load<T>(factors) - Vector<T>{};
    const Vector<T> sum = some(to) + factor * some(from);
    store_some<T, kLanes<T>>(to + i * sizeof(T), n, sum);
    faults += sum - sum;
  });
  bool finite = true;
  for (int lane = 0; lane < kLanes<T>; ++lane) finite &= faults[lane] == 0;
  return finite;
}

template <class T>
__attribute__((noinline)) void subtract(char* strip, const char* panel, Index depth) {
  Vector<T> sum[kRows][kVectors];
  FMM_UNROLL for (int i = 0; i < kRows; ++i) {
    FMM_UNROLL for (int j = 0; j < kVectors; ++j) sum[i][j] = Vector<T>{};
  }
  const T* a = reinterpret_cast<const T*>(panel);
  const T* const end = a + depth * kRows;
  do {
    FMM_UNROLL for (int step = 0; step < kRows;
                    ++step, a += kRows, strip += kWidth<T> * sizeof(T)) {
      if constexpr (kStepsAhead > 0) prefetch<kRun, kToL1>(strip, kStepsAhead * kRun);
      rank_one<T, kVectors>(sum, a, strip);
    }
  } while (a < end);
  for_each_sum<T, kVectors>(sum, strip, kVectors * kVectorBytes, [](char* at, Vector<T> x) {
    return store(at, load<Vector<T>>(at) - x), x;
  });
}

template <class T>
FMM_INLINE bool is_finite(T x) {
  return x - x == 0;
}

// Forward substitution on `count` lines of a strip, whose coefficients are block[column][row].
template <class T>
FMM_INLINE void substitute(T* lines, const T* block, Index count, bool unit) {
  for (Index i = 0; i < count; ++i) {
    FMM_UNROLL for (Index lane = 0; lane < kWidth<T>; lane += kLanes<T>) {
      auto x = load<Vector<T>>(lines + i * kWidth<T> + lane);
      for (Index k = 0; k < i; ++k) {
        x -= block[k * kRows + i] * load<Vector<T>>(lines + k * kWidth<T> + lane);
      }
      store(lines + i * kWidth<T> + lane, unit ? x : x / block[i * kRows + i]);
    }
  }
}

FMM_INLINE Index rows_from(Index first, Index end) {
  return end - first < kRows ? end - first : kRows;
}

// What is not finite spreads to the last line, since no multiplication by zero is skipped.
template <class T>
bool solve_strip(char* strip, const char* panels, Index n, bool unit) {
  T* const lines = reinterpret_cast<T*>(strip);
  for (Index j = 0; j < n; j += kRows, panels += j * kRows * sizeof(T)) {
    if (j) subtract<T>(strip, panels, j);
    const T* const block = reinterpret_cast<const T*>(panels) + j * kRows;
    substitute(lines + j * kWidth<T>, block, rows_from(j, n), unit);
  }
  bool finite = true;
  for (Index lane = 0; lane < kWidth<T>; ++lane) {
    finite &= is_finite(lines[(n - 1) * kWidth<T> + lane]);
  }
  return finite;
}

template <class T>
FMM_INLINE T& entry(const Strips& x, Index row, Index column) {
  T* const strip = reinterpret_cast<T*>(x.data + row / kWidth<T> * x.stride);
  return strip[column * kWidth<T> + row % kWidth<T>];
}

// Every entry of a row goes into its pivot, so that shows whatever is not finite.
template <class T>
bool cholesky(const Strips& x) {
  T* const panel = reinterpret_cast<T*>(x.panel);
  for (Index j = 0; j < x.columns; j += kRows) {
    const Index count = rows_from(j, x.columns), first = j / kWidth<T> * kWidth<T>;
    for (Index k = 0; k < j; ++k)
      store(panel + k * kRows, load<Vector<T, kRows>>(&entry<T>(x, j, k)));
    for (Index row = first; j && row < x.rows; row += kWidth<T>) {
      subtract<T>(reinterpret_cast<char*>(&entry<T>(x, row, 0)), x.panel, j);
    }
    T block[kRows * kRows];
    for (Index c = 0; c < count; ++c) {
      for (Index i = c; i < count; ++i) {
        T rest = entry<T>(x, j + i, j + c);
        for (Index k = 0; k < c; ++k) rest -= block[k * kRows + i] * block[k * kRows + c];
        if (i == c && !(rest > 0 && is_finite(rest))) return false;
        block[c * kRows + i] = i == c ? T(__builtin_sqrt(rest)) : rest / block[c * kRows + c];
      }
    }
    for (Index row = first; row < x.rows; row += kWidth<T>) {
      substitute(&entry<T>(x, row, j), block, count, false);
    }
    for (Index c = 0; c < count; ++c) {
      for (Index i = c; i < count; ++i) entry<T>(x, j + i, j + c) = block[c * kRows + i];
    }
  }
  return true;
}

// The largest magnitude in each lane of a column's strips. NaN is the largest of all.
template <class T>
struct Peaks {
  Vector<T> most[kVectors] = {};

  FMM_INLINE void see(int vector, Vector<T> x) {
    most[vector] = larger<T>(most[vector], magnitude<T>(x));
  }

  // The first row of the largest, or −1 if that is zero or not finite.
  Index pivot(const Strips& x, Index column) const {
    T size = 0;
    for (const Vector<T>& each : most) {
      for (int lane = 0; lane < kLanes<T>; ++lane) {
        if (!is_finite(each[lane])) return -1;
        size = each[lane] > size ? each[lane] : size;
      }
    }
    if (size == 0) return -1;
    Index first = x.rows;
    for (Index lane = 0; lane < kWidth<T>; ++lane) {
      if (most[lane / kLanes<T>][lane % kLanes<T>] != size) continue;
      for (Index row = column / kWidth<T> * kWidth<T> + lane; row < first; row += kWidth<T>) {
        const T value = entry<T>(x, row, column);
        if (value == size || value == -size) first = row;
      }
    }
    return first;
  }
};

// Finishes columns j to j + kRows of the pivot rows so far, and lays them out as a panel.
template <class T>
void finish_top(const Strips& x, Index j) {
  using Line = Vector<T, kRows>;
  T* const panel = reinterpret_cast<T*>(x.panel);
  const auto row = [&](Index i) { return reinterpret_cast<T*>(x.top + i * x.top_stride); };
  for (Index first = 0; first < j; first += kRows) {
    Line sums[kRows] = {};
    for (Index k = 0; k < first; ++k) {
      const Line u = load<Line>(panel + k * kRows);
      FMM_UNROLL for (int i = 0; i < kRows; ++i) sums[i] += row(first + i)[k] * u;
    }
    for (Index i = first; i < first + kRows; ++i) {
      Line u = load<Line>(row(i) + j) - sums[i - first];
      for (Index k = first; k < i; ++k) u -= row(i)[k] * load<Line>(panel + k * kRows);
      store(row(i) + j, u), store(panel + i * kRows, u);
    }
  }
}

// A pivot row moves to `top` and leaves zeros behind, so that no vector needs a mask.
template <class T>
bool eliminate(const Strips& x, Index j, std::int32_t* pivots) {
  const Index end = j + rows_from(j, x.columns), first = j / kWidth<T> * kWidth<T>;
  Peaks<T> peaks;
  for (Index row = first; row < x.rows; row += kWidth<T>) {
    const T* const line = &entry<T>(x, row, j);
    FMM_UNROLL for (int v = 0; v < kVectors; ++v)
        peaks.see(v, load<Vector<T>>(line + v * kLanes<T>));
  }
  for (Index c = j; c < end; ++c) {
    if ((pivots[c] = peaks.pivot(x, c)) < 0) return false;
    T *const u = reinterpret_cast<T*>(x.top + c * x.top_stride), *const own = &entry<T>(x, c, 0),
             *const chosen = &entry<T>(x, pivots[c], 0);
    for (Index k = 0, at = 0; k < x.columns; ++k, at += kWidth<T>) {
      u[k] = chosen[at], chosen[at] = own[at], own[at] = 0;
    }
    Peaks<T> next;
    const T pivot = u[c];
    for (Index row = first; row < x.rows; row += kWidth<T>) {
      T* const line = &entry<T>(x, row, c);
      Vector<T> l[kVectors];
      FMM_UNROLL for (int v = 0; v < kVectors; ++v) {
        store(line + v * kLanes<T>, l[v] = load<Vector<T>>(line + v * kLanes<T>) / pivot);
      }
      for (Index k = c + 1; k < end; ++k) {
        const T factor = u[k];
        FMM_UNROLL for (int v = 0; v < kVectors; ++v) {
          T* const at = line + (k - c) * kWidth<T> + v * kLanes<T>;
          const Vector<T> rest = load<Vector<T>>(at) - l[v] * factor;
          store(at, rest);
          if (k == c + 1) next.see(v, rest);
        }
      }
    }
    peaks = next;
  }
  return true;
}

}  // namespace
}  // namespace fmm
