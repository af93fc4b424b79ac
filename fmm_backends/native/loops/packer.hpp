// Forms a leaf's sums of operand blocks, scaled and widened, in the micro-kernel's panel layout.
#pragma once

#include <algorithm>

#include "../runtime/pool.hpp"
#include "matrix.hpp"
#include "prefetch.hpp"
#include "schedule.hpp"

namespace fmm {

// Operands are read in stretches of up to this many bytes of the working type. They are long since
// the processor reads on past the end of each, which for 1 KiB doubles the traffic.
constexpr Index kLineBytes = 4608;
constexpr Index kLineStride = kLineBytes + 5 * kCacheLine;  // off the power of two, for the cache

// The part of one operand that a step multiplies.
//
// It is cut into pieces of `kernels.rows` lines, each line running the way that memory does: along
// the depth or along the lanes. Lines are summed in scratch, and a finished piece is laid out.
class Panels {
 public:
  struct Extent {
    Index block, first, count;  // the size of a block; then which of its indices are packed
  };

  Panels(const Kernels& kernels, const Matrix& operand, Terms terms, Weight weight, Extent lanes,
         Extent depth, Index width, char* out)
      : kernels_(&kernels),
        along_depth_(operand.is_row_major()),
        source_(along_depth_ ? operand : operand.transposed()),
        terms_{terms.lists, terms.leaf, terms.transposed != !along_depth_},
        weight_(weight),
        across_(along_depth_ ? lanes : depth),
        along_(along_depth_ ? depth : lanes),
        width_(width),
        panel_bytes_(width * depth.count * kernels.size),
        out_(out) {
    const Index unit = along_depth_ ? kernels.lanes : std::max(width, kernels.lanes);
    const Index longest = kLineBytes / kernels.size / unit * unit;
    stretches_ = ceil_div(along_.count, longest);
    length_ = stretches_ ? round_up(ceil_div(along_.count, stretches_), unit) : 0;
    share_ = ceil_div(length_, kernels.rows);
    // Lanes past the edge are packed as zeros, as far as the micro-kernel reads them.
    const Index read = width == kernels.rows ? width : std::max(kernels.lanes, kernels.rows);
    groups_ = ceil_div(along_depth_ ? round_up(lanes.count, read) : depth.count, kernels.rows);
  }

  Index pieces() const { return groups_ * stretches_; }
  const char* panel(Index index) const { return out_ + index * panel_bytes_; }

  struct Piece {
    Index line, first, count;  // its first line, and the stretch of its lines
    char* out;
    bool opens_panel;  // whether no earlier piece shares the cache lines at `out`
  };

  Piece piece(Index index) const {
    const Index line = index % groups_ * kernels_->rows, first = index / groups_ * length_;
    const Index lane = along_depth_ ? line : first, step = along_depth_ ? first : line;
    return {line, first, std::min(length_, along_.count - first),
            out_ + lane / width_ * panel_bytes_ + (step * width_ + lane % width_) * kernels_->size,
            lane % width_ == 0};
  }

  // About how much memory all the lines touch.
  Index bytes() const {
    const Index each = (terms_.end() - terms_.begin()) * info(source_.type).size + kernels_->size;
    return across_.count * (along_.count * each + stretches_ * kCacheLine);
  }

  // Visits the memory that a line reads, and its share of the place where the piece is laid out.
  template <class Visit>
  void for_each_stretch(const Piece& piece, Index line, Visit visit) const {
    if (source_.columns.stride == info(source_.type).size) {
      for_each_source(piece, line, [&](Term, Index row, Index column, Index count) {
        visit(Stretch{source_.at(row, column), count * source_.columns.stride});
      });
    }
    const Index rows = kernels_->rows, step = width_ * kernels_->size;
    if (!along_depth_) {
      for (Index panel = line; panel * width_ < piece.count; panel += rows) {
        visit(Stretch{piece.out + panel * panel_bytes_, rows * step});
      }
    } else if (piece.opens_panel) {
      visit(Stretch{piece.out + line * share_ * step, share_ * step});
    }
  }

  void pack(const Piece& piece, Index line, char* scratch) const {
    sum(piece, line, scratch + line * kLineStride);
    const Index size = kernels_->size, rows = kernels_->rows;
    if (line + 1 < rows) return;
    if (along_depth_) {
      return kernels_->transpose(piece.out, width_ * size, scratch, kLineStride, piece.count);
    }
    char* out = piece.out;
    for (Index lane = 0; lane < piece.count; lane += width_, out += panel_bytes_) {
      kernels_->copy(out, width_, scratch + lane * size, kLineStride,
                     std::min(rows, across_.count - piece.line));
    }
  }

 private:
  void sum(const Piece& piece, Index line, char* out) const {
    constexpr Index kAtOnce = 16;
    Summand summands[kAtOnce];
    Index held = 0;
    bool onto = false;
    const auto flush = [&] {
      kernels_->sum_lines[static_cast<int>(source_.type)](out, length_, std::exchange(onto, true),
                                                          summands, std::exchange(held, 0),
                                                          source_.columns.stride);
    };
    for_each_source(piece, line, [&](Term term, Index row, Index column, Index count) {
      if (held == kAtOnce) flush();
      summands[held++] = {source_.at(row, column),
                          count,
                          {term.coefficient * weight_.real, term.coefficient * weight_.imag},
                          source_.scale(row, column, kernels_->size, along_depth_)};
    });
    flush();
  }

  // Visits what each term has of one line. What lies past a ragged edge is left out, as zeros.
  template <class Visit>
  void for_each_source(const Piece& piece, Index line, Visit visit) const {
    if (piece.line + line >= across_.count) return;
    for (Index t = terms_.begin(), end = terms_.end(); t < end; ++t) {
      const Term term = terms_[t];
      const Index row = term.row * across_.block + across_.first + piece.line + line;
      const Index column = term.column * along_.block + along_.first + piece.first;
      const Index count = std::min(piece.count, source_.columns.count - column);
      if (row < source_.rows.count && count > 0) visit(term, row, column, count);
    }
  }

  const Kernels* kernels_;
  bool along_depth_;
  Matrix source_;  // seen so that lines are its rows
  Terms terms_;
  Weight weight_;
  Extent across_, along_;
  Index width_, panel_bytes_;
  char* out_;
  Index stretches_, length_, share_, groups_;
};

// One thread's share of the packing for a step. Its memory is asked for at an even pace, and each
// line is packed once all of its own has been.
class Packer {
 public:
  Packer(const Panels& a, const Panels& b, Index piece_lines, Tickets& tickets, int member,
         char* scratch)
      : a_(a),
        b_(b),
        piece_lines_(piece_lines),
        tickets_(tickets),
        member_(member),
        scratch_(scratch) {}

  // Asks for about `bytes` more, and takes on new lines as needed.
  void prefetch(Index bytes, Prefetches& list) {
    while (bytes > 0 && (next_ < stretch_count_ || take_line())) {
      if (next_ == stretch_count_) bytes -= kLineBytes;  // a strided line, or one of zeros
      for (; bytes > 0 && next_ < stretch_count_; next_ += stretches_[next_].bytes == 0) {
        Stretch& rest = stretches_[next_];
        const Index part = std::min(rest.bytes, round_up(bytes, kRun));
        list.add({rest.from, part});
        rest.from += part, rest.bytes -= part, bytes -= part;
      }
    }
  }

  void pack_prefetched() {
    const bool last_waits = next_ < stretch_count_;
    if (taken_ == last_waits) return;
    for (Index i = 0; i < taken_ - last_waits; ++i) {
      lines_[i].panels->pack(lines_[i].piece, lines_[i].line, scratch_);
    }
    lines_[0] = last_, taken_ = last_waits;
  }

  void finish() {
    do {
      next_ = stretch_count_;
      pack_prefetched();
    } while (take_line());
  }

 private:
  struct Line {
    const Panels* panels = nullptr;
    Panels::Piece piece{};
    Index line = 0;
  };
  static constexpr Index kMostLines = 32, kMostStretches = 64;

  bool take_line() {
    if (taken_ == kMostLines) return false;
    if (!last_.panels || ++last_.line == piece_lines_) {
      const Index ticket = tickets_.take(member_), split = a_.pieces();
      last_ = ticket < 0       ? Line{}
              : ticket < split ? Line{&a_, a_.piece(ticket)}
                               : Line{&b_, b_.piece(ticket - split)};
      if (ticket < 0) return false;
    }
    lines_[taken_++] = last_;
    next_ = stretch_count_ = 0;
    last_.panels->for_each_stretch(last_.piece, last_.line, [&](Stretch stretch) {
      if (stretch_count_ < kMostStretches) stretches_[stretch_count_++] = stretch;
    });
    return true;
  }

  const Panels &a_, &b_;
  Index piece_lines_;
  Tickets& tickets_;
  int member_;
  char* scratch_;
  Line last_, lines_[kMostLines];
  Stretch stretches_[kMostStretches];  // of the last line; those from `next_` on are still wanted
  Index taken_ = 0, next_ = 0, stretch_count_ = 0;
};

}  // namespace fmm
