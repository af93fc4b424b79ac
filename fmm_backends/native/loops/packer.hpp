// Forms a leaf's sums of operand blocks, scaled and widened, in the micro-kernel's panel layout.
#pragma once

#include <algorithm>
#include <cstring>

#include "../runtime/pool.hpp"
#include "matrix.hpp"
#include "prefetch.hpp"
#include "schedule.hpp"

namespace fmm {

// Operands are read in stretches of this many bytes of the working type.
constexpr Index kLineBytes = 2048;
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
    // Lanes past the edge are packed as zeros, as far as the micro-kernel reads them.
    const Index read = width == kernels.rows ? width : std::max(kernels.lanes, kernels.rows);
    groups_ = ceil_div(along_depth_ ? round_up(lanes.count, read) : depth.count, kernels.rows);
  }

  Index pieces() const { return groups_ * stretches_; }
  const char* panel(Index index) const { return out_ + index * panel_bytes_; }

  void prefetch(Index piece, Index line, Prefetches& list) const {
    const Place place = locate(piece);
    if (source_.columns.stride == info(source_.type).size) {
      for_each_source(place, line, [&](Term, Index row, Index column, Index count) {
        list.add(source_.at(row, column), count * source_.columns.stride);
      });
    }
    // Each line also brings in its share of the place where the piece is laid out.
    const Index rows = kernels_->rows, step = width_ * kernels_->size;
    if (along_depth_) {
      if (place.line % width_ != 0) return;
      const Index share = ceil_div(place.count, rows) * step;
      list.add(destination(place.line, place.first) + line * share, share);
    } else {
      for (Index lane = line * width_; lane < place.count; lane += rows * width_) {
        list.add(destination(place.first + lane, place.line), rows * step);
      }
    }
  }

  void pack(Index piece, Index line, char* scratch) const {
    const Place place = locate(piece);
    const Index size = kernels_->size, rows = kernels_->rows;
    const AddLine add = kernels_->add_line[static_cast<int>(source_.type)];
    char* const sum = scratch + line * kLineStride;
    std::memset(sum, 0, length_ * size);
    for_each_source(place, line, [&](Term term, Index row, Index column, Index count) {
      const Weight weight{term.coefficient * weight_.real, term.coefficient * weight_.imag};
      add(sum, source_.at(row, column), source_.columns.stride, count, weight,
          source_.scale(row, column, size, along_depth_));
    });
    if (line + 1 < rows) return;
    if (along_depth_) {
      return kernels_->transpose(destination(place.line, place.first), width_ * size, scratch,
                                 kLineStride, place.count);
    }
    for (Index lane = 0; lane < place.count; lane += width_) {
      kernels_->copy(destination(place.first + lane, place.line), width_, scratch + lane * size,
                     kLineStride, std::min(rows, across_.count - place.line));
    }
  }

 private:
  struct Place {
    Index line, first, count;  // a piece's first line, and the stretch of its lines
  };

  Place locate(Index piece) const {
    const Index first = piece % stretches_ * length_;
    return {piece / stretches_ * kernels_->rows, first, std::min(length_, along_.count - first)};
  }

  char* destination(Index lane, Index step) const {
    return out_ + lane / width_ * panel_bytes_ + (step * width_ + lane % width_) * kernels_->size;
  }

  // Visits what each term has of one line. What lies past a ragged edge is left out, as zeros.
  template <class Visit>
  void for_each_source(Place place, Index line, Visit visit) const {
    if (place.line + line >= across_.count) return;
    for (Index t = terms_.begin(), end = terms_.end(); t < end; ++t) {
      const Term term = terms_[t];
      const Index row = term.row * across_.block + across_.first + place.line + line;
      const Index column = term.column * along_.block + along_.first + place.first;
      const Index count = std::min(place.count, source_.columns.count - column);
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
  Index stretches_, length_, groups_;
};

// One thread's share of the packing for a step, done a few lines at a time between tiles.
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

  // Takes on more lines, and asks for their memory. Returns whether there were any.
  bool claim(Index lines, Prefetches* list) {
    for (; lines > 0 && claimed_ < kMostClaimed; --lines) {
      if (!last_.panels || ++last_.line == piece_lines_) {
        const Index ticket = tickets_.take(member_), split = a_.pieces();
        last_ = ticket < 0       ? Line{}
                : ticket < split ? Line{&a_, ticket}
                                 : Line{&b_, ticket - split};
        if (ticket < 0) break;
      }
      if (list) last_.panels->prefetch(last_.piece, last_.line, *list);
      lines_[claimed_++] = last_;
    }
    return claimed_ > 0;
  }

  void pack_claimed() {
    for (Index i = 0; i < claimed_; ++i)
      lines_[i].panels->pack(lines_[i].piece, lines_[i].line, scratch_);
    claimed_ = 0;
  }

  void finish() {
    while (claim(piece_lines_, nullptr)) pack_claimed();
  }

 private:
  struct Line {
    const Panels* panels = nullptr;
    Index piece = 0, line = 0;
  };
  static constexpr Index kMostClaimed = 16;

  const Panels &a_, &b_;
  Index piece_lines_;
  Tickets& tickets_;
  int member_;
  char* scratch_;
  Line last_, lines_[kMostClaimed];
  Index claimed_ = 0;
};

}  // namespace fmm
