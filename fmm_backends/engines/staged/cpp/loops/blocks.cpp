#include "blocks.hpp"

#include <cstring>

#include "../runtime/workspace.hpp"
#include "layout.hpp"

namespace fmm {
namespace {

constexpr Index kBand = 64;                   // lines that are copied together
constexpr Index kSwapBytes = 2048;            // of two rows that are swapped together
constexpr Index kEntriesPerThread = 1 << 15;  // that are worth moving on another thread

Matrix part(const Matrix& x, Index row, Index rows, Index column, Index columns) {
  return {x.at(row, column), x.type, {rows, x.rows.stride}, {columns, x.columns.stride}};
}

Matrix upside_down(const Matrix& x) {
  return {x.at(x.rows.count - 1, 0), x.type, {x.rows.count, -x.rows.stride}, x.columns};
}

Matrix mirrored(const Matrix& x) { return upside_down(x.transposed()).transposed(); }

bool has_rows(const Matrix& x) {
  const bool has_columns = std::abs(x.rows.stride) == info(x.type).size;
  return x.columns.count == 1 ? !has_columns : std::abs(x.columns.stride) == info(x.type).size;
}

// On this thread. The views are turned until `to` runs forwards along its rows.
void move(const Kernels& kernels, Matrix to, Matrix from) {
  if (to.rows.count == 0 || to.columns.count == 0) return;
  if (!has_rows(to)) to = to.transposed(), from = from.transposed();
  if (to.columns.stride < 0) to = mirrored(to), from = mirrored(from);
  if (from.rows.stride < 0) to = upside_down(to), from = upside_down(from);
  (from.type == to.type ? kernels.copy
                        : kernels.widen)({to.data, from.data, to.rows.count, to.columns.count,
                                          to.rows.stride, from.rows.stride, from.columns.stride});
}

// `lanes` rows of `depth` entries, as they lie in a strip or a panel that has room for `width`.
Matrix packed(char* data, Type type, Index width, Index lanes, Index depth) {
  return {data, type, {lanes, info(type).size}, {depth, width * info(type).size}};
}

// A matrix's rows in strips, in a workspace.
class Stripped {
 public:
  Stripped(const Kernels& kernels, const Matrix& a)
      : kernels_(kernels),
        a_(a),
        width_(kernels.vectors * kernels.lanes),
        depth_(round_up(a.columns.count, kernels.rows)),
        stride_(odd_lines(depth_ * width_ * kernels.size)),
        top_stride_(odd_lines(depth_ * kernels.size)),
        workspace_(count() * stride_ + (depth_ + kernels.rows) * top_stride_) {}

  Index count() const { return ceil_div(a_.rows.count, width_); }
  Index holding(Index row) const { return row / width_; }
  char* at(Index strip) const { return workspace_.data() + strip * stride_; }

  Strips strips() const {
    char* const top = at(count());
    return {at(0),           top, top + depth_ * top_stride_, stride_, top_stride_, a_.rows.count,
            a_.columns.count};
  }

  void pack(Index strip) const {
    const Matrix rows = rows_of(strip);
    const Index filled = rows.rows.count < width_ ? 0 : a_.columns.count * width_ * kernels_.size;
    std::memset(at(strip) + filled, 0, stride_ - filled);
    move(kernels_, view(strip), rows);
  }

  Matrix rows_of(Index strip) const {
    const Index first = strip * width_;
    return part(a_, first, std::min(width_, a_.rows.count - first), 0, a_.columns.count);
  }

  Matrix view(Index strip) const {
    return packed(at(strip), a_.type, width_, rows_of(strip).rows.count, a_.columns.count);
  }

 private:
  const Kernels& kernels_;
  Matrix a_;
  Index width_, depth_, stride_, top_stride_;
  Workspace workspace_;
};

template <class Word>
void swap_within(const Matrix& x, const std::int32_t* pivots, Index count, bool backwards) {
  const Index step = backwards ? -1 : 1, first = backwards ? count - 1 : 0, n = x.columns.count;
  const auto at = [&](Index row, Index column) {
    return reinterpret_cast<Word*>(x.at(row, column));
  };
  if (has_rows(x)) {
    for (Index done = 0, i = first; done < count; ++done, i += step) {
      if (done + 2 < count) {
        for (Index j = 0; j < n; j += kCacheLine / sizeof(Word)) {
          __builtin_prefetch(at(pivots[i + 2 * step], 0) + j, 1);
        }
      }
      if (pivots[i] != i) std::swap_ranges(at(i, 0), at(i, 0) + n, at(pivots[i], 0));
    }
    return;
  }
  for (Index j = 0; j < n; ++j) {
    Word *const column = at(0, j), *const next = at(0, std::min(j + 1, n - 1));
    for (Index done = 0, i = first; done < count; ++done, i += step) {
      __builtin_prefetch(next + pivots[i], 1);
      std::swap(column[i], column[pivots[i]]);
    }
  }
}

int useful(Index entries, int threads) {
  return std::clamp<Index>(entries / kEntriesPerThread, 1, threads);
}

}  // namespace

void Blocks::copy(const Matrix& to, const Matrix& from, bool lower) const {
  const bool turned = !has_rows(to);  // the wanted triangle is then the upper one of x
  const Matrix x = turned ? to.transposed() : to, y = turned ? from.transposed() : from;
  const Index rows = x.rows.count, columns = x.columns.count, bands = ceil_div(rows, kBand);
  const auto some = [&](Index row, Index height, Index first, Index last) {
    move(kernels, part(x, row, height, first, last - first),
         part(y, row, height, first, last - first));
  };
  Team team(useful(rows * columns, threads), interrupt);
  Queue queue;
  team.run([&](int member) {
    queue.for_each(team, member, bands, 16, [&](Index band) {
      const Index top = band * kBand, end = std::min(rows, top + kBand);
      if (!lower) return some(top, end - top, 0, columns);
      some(top, end - top, turned ? end : 0, turned ? columns : top);
      for (Index i = top; i < end; ++i) {
        some(i, 1, turned ? i : top, turned ? end : i + 1);
        std::memset(x.at(i, turned ? 0 : i + 1), 0, (turned ? i : columns - i - 1) * kernels.size);
      }
    });
  });
}

bool Blocks::add_scaled(const Matrix& to, const char* factors, const Matrix& from) const {
  constexpr Index kLines = 16, kLength = 256;
  const bool turned = !has_rows(to);
  const Matrix x = turned ? to.transposed() : to, y = turned ? from.transposed() : from;
  const Index rows = x.rows.count, columns = x.columns.count, size = kernels.size;
  const bool is_aligned = y.columns.stride == size;  // with x; or else it is turned in tiles
  const Index length = is_aligned ? columns : kLength;
  Team team(useful(rows * columns, threads), interrupt);
  std::atomic<bool> finite{true};
  Queue queue;
  team.run([&](int member) {
    alignas(kCacheLine) char tile[kLines][kLength * sizeof(double) + kCacheLine];
    queue.for_each(team, member, ceil_div(rows, kLines), 16, [&](Index band) {
      const Index top = band * kLines, height = std::min(kLines, rows - top);
      for (Index first = 0; first < columns; first += length) {
        const Index count = std::min(length, columns - first);
        Matrix some = part(y, top, height, first, count);
        if (!is_aligned) {
          const Matrix held{tile[0], x.type, {height, sizeof tile[0]}, {count, size}};
          move(kernels, held, std::exchange(some, held));
        }
        for (Index i = 0; i < height; ++i) {
          const char* const own = factors + (turned ? first : top + i) * size;
          if (!kernels.add_scaled(x.at(top + i, first), some.at(i, 0), count, own, turned * size)) {
            finite = false;
          }
        }
      }
    });
  });
  return finite;
}

void Blocks::swap_rows(const Matrix& x, const std::int32_t* pivots, Index count,
                       bool backwards) const {
  const auto swap = kernels.size == 4 ? swap_within<float> : swap_within<double>;
  const Index columns = x.columns.count;
  Team team(useful(8 * count * columns, threads), interrupt);
  const Index share = round_up(ceil_div(columns, team.size()), kPadding);
  const Index width = has_rows(x) ? std::min(share, kSwapBytes / kernels.size) : kPadding;
  Queue queue;
  team.run([&](int member) {
    queue.for_each(team, member, ceil_div(columns, width), 16, [&](Index i) {
      const Matrix some = part(x, 0, x.rows.count, i * width, std::min(width, columns - i * width));
      swap(some, pivots, count, backwards);
    });
  });
}

bool Blocks::solve(Matrix triangle, Matrix b, bool lower, bool unit) const {
  if (!lower) triangle = mirrored(upside_down(triangle)), b = upside_down(b);
  const Index n = b.rows.count, rows = kernels.rows, width = kernels.vectors * kernels.lanes;
  const Index panels = ceil_div(n, rows), strips = ceil_div(b.columns.count, width);
  const auto panel_at = [&](Index i) { return i * (i + 1) / 2 * rows * rows * kernels.size; };
  const Index shared = odd_lines(panel_at(panels));
  const Index own = odd_lines(panels * rows * width * kernels.size);
  Team team(useful(n * (n + 4 * b.columns.count), threads), interrupt);
  const Workspace workspace(shared + team.size() * own);
  char* const data = workspace.data();
  std::atomic<bool> finite{true};
  Queue packing, solving;
  team.run([&](int member) {
    packing.for_each(team, member, panels, 8, [&](Index i) {
      const Index height = std::min(rows, n - i * rows), depth = i * rows + height;
      if (height < rows) std::memset(data + panel_at(i), 0, panel_at(i + 1) - panel_at(i));
      move(kernels, packed(data + panel_at(i), b.type, rows, height, depth),
           part(triangle, i * rows, height, 0, depth));
    });
    if (!team.meet(member)) return;
    char* const strip = data + shared + member * own;
    std::memset(strip, 0, own);
    solving.for_each(team, member, strips, 16, [&](Index i) {
      const Index lanes = std::min(width, b.columns.count - i * width);
      const Matrix columns = part(b, 0, n, i * width, lanes).transposed();
      const Matrix lines = packed(strip, b.type, width, lanes, n);
      if (lanes < width) std::memset(strip, 0, own);
      move(kernels, lines, columns);
      if (!kernels.solve_strip(strip, data, n, unit)) finite = false;
      move(kernels, columns, lines);
    });
  });
  return finite;
}

bool Blocks::cholesky(const Matrix& a) const {
  Team team(1, interrupt);
  const Stripped x(kernels, a);
  bool usable = false;
  team.run([&](int) {
    for (Index strip = 0; strip < x.count(); ++strip) x.pack(strip);
    usable = kernels.cholesky(x.strips());
    for (Index strip = 0, top = 0; strip < x.count(); ++strip) {
      const Matrix to = x.rows_of(strip), from = x.view(strip);
      const Index height = to.rows.count;
      move(kernels, part(to, 0, height, 0, top), part(from, 0, height, 0, top));
      for (Index i = 0; i < height; ++i) {
        move(kernels, part(to, i, 1, top, i + 1), part(from, i, 1, top, i + 1));
      }
      top += height;
    }
  });
  return usable;
}

// Left-looking, by a few columns at a time. Members keep their strips, which so stay in their
// caches.
bool Blocks::lu(const Matrix& a, std::int32_t* pivots) const {
  const Index columns = a.columns.count;
  Team team(useful(a.rows.count * columns, threads), interrupt);
  const Stripped x(kernels, a);
  const Strips strips = x.strips();
  bool usable = true;
  team.run([&](int member) {
    const Index first = x.count() * member / team.size(),
                last = x.count() * (member + 1) / team.size();
    for (Index strip = first; strip < last; ++strip) x.pack(strip);
    if (member == 0) std::memset(strips.top, 0, strips.panel - strips.top);
    for (Index j = 0; j < columns; j += kernels.rows) {
      for (Index strip = std::max(first, x.holding(j)); j && strip < last; ++strip) {
        kernels.subtract(x.at(strip), strips.panel, j);
      }
      if (!team.meet(member)) return;
      if (member == 0) {
        usable = kernels.eliminate(strips, j, pivots);
        if (usable && j + kernels.rows < columns) kernels.finish_top(strips, j + kernels.rows);
      }
      if (!team.meet(member) || !usable) return;
    }
    for (Index strip = first; strip < last; ++strip) move(kernels, x.rows_of(strip), x.view(strip));
    if (!team.meet(member) || member > 0) return;
    move(kernels, part(a, 0, columns, 0, columns),
         {strips.top, a.type, {columns, strips.top_stride}, {columns, kernels.size}});
  });
  return usable;
}

}  // namespace fmm
