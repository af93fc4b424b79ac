#include "symmetry.hpp"

#include <cmath>
#include <complex>
#include <cstring>

#include "layout.hpp"

namespace fmm {
namespace {

// A tile is read along its rows and turned in L1: a column of the matrix itself would meet in one
// set of the cache, at strides that are powers of two.
constexpr Index kSide = 64;

// The rows of a component, scaled and in the working type.
class Rows {
 public:
  static constexpr Index kBytes = kSide * (kSide * sizeof(double) + kCacheLine);

  Rows(const Component& component, const Matrix& x) : component_(component), x_(x) {}

  // A patch, as it lies in memory if it can be, and else in `scratch`.
  ScaledBand band(Index row, Index rows, Index column, Index count, char* scratch) const {
    const Index size = component_.kernels->size, step = x_.rows.stride;
    if (component_.part.real == 1 && x_.is_plain(row, column, rows, count, size)) {
      const char* const ahead = x_.at(std::min(row + rows, x_.rows.count - rows), column);
      return {{x_.at(row, column), ahead, step, step, rows, count},
              x_.scale(row, column, size, true)};
    }
    return copy(row, rows, column, count, scratch, rows * step);
  }

  ScaledBand copy(Index row, Index rows, Index column, Index count, char* to, Index ahead) const {
    const Kernels& kernels = *component_.kernels;
    const Index stride = odd_lines(count * kernels.size);
    for (Index i = 0; i < rows; ++i) {
      const Summand line{x_.at(row + i, column), count, component_.part,
                         x_.scale(row + i, column, kernels.size, true)};
      kernels.sum_lines[static_cast<int>(x_.type)](to + i * stride, count, false, &line, 1,
                                                   x_.columns.stride, ahead);
    }
    return {{to, to, stride, stride, rows, count}, {}};
  }

 private:
  const Component& component_;
  Matrix x_;
};

// For a row-major x and any y: a stretch of one row if y is row-major too, and else a square tile.
class Comparison {
 public:
  Comparison(const Component& x, const Component& y, double tolerance)
      : x_(x),
        y_(y),
        tolerance_(tolerance),
        is_crossed_(x.matrix.is_row_major() && !y.matrix.is_row_major()),
        height_(is_crossed_ ? kSide : 1),
        length_(is_crossed_ ? kSide : std::min(x.matrix.columns.count, 64 * kSide)),
        across_(ceil_div(x.matrix.columns.count, length_)) {}

  Index pieces() const { return ceil_div(x_.matrix.rows.count, height_) * across_; }

  double peak(Index piece) const {
    const Index row = piece / across_ * height_, column = piece % across_ * length_;
    const Index rows = std::min(height_, x_.matrix.rows.count - row);
    const Index count = std::min(length_, x_.matrix.columns.count - column);
    const Kernels& kernels = *x_.kernels;
    const Rows x(x_, x_.matrix);
    alignas(kCacheLine) char s[Rows::kBytes], t[Rows::kBytes], turned[Rows::kBytes];
    if (!is_crossed_) {
      return kernels.compare(x.band(row, 1, column, count, s),
                             Rows(y_, y_.matrix).band(row, 1, column, count, t), tolerance_);
    }
    const Matrix y = y_.matrix.transposed();
    const ScaledBand first = x.copy(row, rows, column, count, s, kSide * x_.matrix.columns.stride);
    const Band read =
        Rows(y_, y).copy(column, count, row, rows, turned, kSide * y.rows.stride).band;
    const Index stride = first.band.stride;
    kernels.copy({t, turned, rows, count, stride, kernels.size, read.stride});
    return kernels.compare(first, {{t, t, stride, stride, rows, count}, {}}, tolerance_);
  }

 private:
  const Component &x_, &y_;
  double tolerance_;
  bool is_crossed_;
  Index height_, length_, across_;
};

// Copies the tile at (row, column) across the diagonal; of one on it, the `upper` half or the
// lower.
template <class T, bool Conjugates = false>
void mirror_tile(const Matrix& c, Index row, Index column, bool upper) {
  const Index rows = std::min(kSide, c.rows.count - row);
  const Index columns = std::min(kSide, c.rows.count - column);
  T tile[kSide][kSide + 1];
  for (Index i = 0; i < rows; ++i) std::memcpy(tile[i], c.at(row + i, column), columns * sizeof(T));
  for (Index j = 0; j < columns; ++j) {
    T* const line = reinterpret_cast<T*>(c.at(column + j, row));
    const Index end = row == column && upper ? j : rows;
    for (Index i = row == column && !upper ? j + 1 : 0; i < end; ++i) {
      line[i] = tile[i][j];
      if constexpr (Conjugates) line[i] = std::conj(line[i]);
    }
    if constexpr (Conjugates) {
      if (row == column) line[j].imag(0);
    }
  }
}

auto mirror_tile_for(Type type, bool conjugates) {
  using Single = std::complex<float>;
  using Double = std::complex<double>;
  if (type == Type::complex64) return conjugates ? mirror_tile<Single, true> : mirror_tile<Single>;
  if (type == Type::complex128) return conjugates ? mirror_tile<Double, true> : mirror_tile<Double>;
  if (type == Type::float64) return mirror_tile<double>;
  return type == Type::float32 ? mirror_tile<float> : mirror_tile<std::uint16_t>;
}

}  // namespace

double agree(const Component& x, const Component& y, double tolerance, int threads,
             Interrupt interrupt) {
  if (!x.matrix.is_row_major()) {
    const auto turned = [](Component p) { return p.matrix = p.matrix.transposed(), p; };
    if (turned(x).matrix.is_row_major()) {
      return agree(turned(x), turned(y), tolerance, threads, interrupt);
    }
  }
  const Index rows = x.matrix.rows.count, columns = x.matrix.columns.count;
  if (rows == 0 || columns == 0) return 0;
  const Comparison comparison(x, y, tolerance);
  Team team(useful_threads(double(rows) * columns, threads), interrupt);
  std::vector<double> peaks(team.size());
  std::atomic<bool> agrees{true};
  Queue queue;
  team.run([&](int member) {
    double most = 0;
    queue.for_each(team, member, comparison.pieces(), 256, [&](Index piece) {
      if (!agrees.load(std::memory_order_relaxed)) return;
      const double peak = comparison.peak(piece);
      if (peak < 0) agrees = false;
      most = std::max(most, peak);
    });
    peaks[member] = most;
  });
  return agrees ? *std::max_element(peaks.begin(), peaks.end()) : -1;
}

void mirror(const Matrix& c, bool upper, bool conjugates, int threads, Interrupt interrupt) {
  const Index n = c.rows.count;
  const auto copy = mirror_tile_for(c.type, conjugates);
  Team team(useful_threads(double(n) * n, threads), interrupt);
  Queue queue;
  team.run([&](int member) {
    queue.for_each(team, member, ceil_div(n, kSide), 1, [&](Index stripe) {
      const Index top = stripe * kSide;  // of the rows that are written
      for (Index i = upper ? 0 : top; i < (upper ? top + 1 : n); i += kSide) copy(c, i, top, upper);
    });
  });
}

}  // namespace fmm
