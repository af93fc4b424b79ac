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

// Some lines of a component as they lie in memory, in the working type and padded with zeros.
struct Lines {
  static constexpr Index kBytes = kSide * (kSide * sizeof(double) + kCacheLine);

  void read(const Component& component, const Matrix& x, Index row, Index rows, Index column,
            Index length, Index ahead) {
    const Index size = component.kernels->size, count = std::min(length, x.columns.count - column);
    for (Index i = 0; i < rows; ++i) {
      const bool is_inside = row + i < x.rows.count;
      const Index from = is_inside ? row + i : row;
      const Summand line{x.at(from, column), count, component.part,
                         x.scale(from, column, size, true)};
      component.kernels->sum_lines[static_cast<int>(x.type)](
          data + i * stride(size), length, false, &line, is_inside, x.columns.stride, ahead);
    }
  }

  static Index stride(Index size) { return kSide * size + kCacheLine; }

  alignas(kCacheLine) char data[kBytes];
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
        length_(is_crossed_ ? kSide
                            : std::min(round_up(x.matrix.columns.count, kPadding), 16 * kSide)),
        across_(ceil_div(x.matrix.columns.count, length_)) {}

  Index pieces() const { return ceil_div(x_.matrix.rows.count, height_) * across_; }

  double peak(Index piece) const {
    const Index row = piece / across_ * height_, column = piece % across_ * length_;
    const Kernels& kernels = *x_.kernels;
    const Index size = kernels.size, stride = Lines::stride(size);
    const auto ahead = [&](const Matrix& z) {
      return is_crossed_ ? kSide * z.columns.stride : z.rows.stride;
    };
    Lines s, t, turned;
    s.read(x_, x_.matrix, row, height_, column, length_, ahead(x_.matrix));
    if (is_crossed_) {
      const Matrix y = y_.matrix.transposed();
      turned.read(y_, y, column, kSide, row, kSide, kSide * y.rows.stride);
      kernels.copy({t.data, turned.data, kSide, kSide, stride, size, stride});
    } else {
      t.read(y_, y_.matrix, row, 1, column, length_, ahead(y_.matrix));
    }
    return kernels.compare(s.data, t.data, height_, stride, length_, tolerance_);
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
