// Where a step's leaves lie in the workspace.
#pragma once

#include "matrix.hpp"

namespace fmm {

// Lines are padded to a multiple of this many entries: whole panels, vectors and cache lines.
constexpr Index kPadding = 16;

// An odd number of cache lines, so that things this far apart do not meet in a cache's sets.
constexpr Index odd_lines(Index bytes) { return round_up(bytes, kCacheLine) | kCacheLine; }

// Entries in a row of a tile, and so of a panel of B.
inline Index tile_width(const Kernels& kernels, bool pairs) {
  return (pairs ? kernels.paired_vectors : kernels.vectors) * kernels.lanes;
}

// Leaves of one operand or of the product. Each is a run of plain lines, or of panels of `width`.
struct Leaves {
  static Leaves plain(Index lines, Index length, Index size) {
    return sized(0, lines, length * size, size);
  }

  static Leaves packed(Index lanes, Index depth, Index width, Index size) {
    return sized(width, ceil_div(round_up(lanes, kPadding), width), depth * width * size,
                 width * size);
  }

  char* at(Index leaf, Index line) const { return data + leaf * leaf_stride + line * stride; }

  char* data;
  Index width;  // 0 for plain lines
  Index stride, leaf_stride;

 private:
  static Leaves sized(Index width, Index lines, Index bytes, Index entry) {
    const Index stride = odd_lines(round_up(bytes, kPadding * entry));
    return {nullptr, width, stride, odd_lines(lines * stride)};
  }
};

}  // namespace fmm
