"""Splits lines of float32 into float16 pieces, and notes what the test of a tile needs of each.

A line's pieces lie in one row, with the hi and the lo of each chain side by side. Rows and chains
are padded with zeros, so the product's loop needs no masks.
"""

import triton
import triton.language as tl

from fmm_backends.core import kernels

CHAIN = tl.constexpr(kernels.SPLIT.chain)
INF = tl.constexpr(float("inf"))
_TINY, _LEAST_PEAK = tl.constexpr(kernels.TINY), tl.constexpr(kernels.LEAST_PEAK)

# A line's notes, which `engines.portable.split.Lines` describes.
UNIT, PEAK, TINY, COUNT, GRID, LEAST, IS_SHORT, NOTES = map(tl.constexpr, (0, 1, 2, 3, 4, 5, 6, 8))


@triton.jit
def scale_for(peak: tl.tensor) -> tl.tuple:
    """The power of two that takes a normal number into [2¹⁴, 2¹⁵), and its reciprocal."""
    exponent = tl.minimum(tl.maximum(peak.to(tl.int32, bitcast=True) >> 23, 15), 254)
    scale, unit = (268 - exponent) << 23, (exponent - 14) << 23
    return scale.to(tl.float32, bitcast=True), unit.to(tl.float32, bitcast=True)


@triton.jit
def last_place(size: tl.tensor) -> tl.tensor:
    """The largest power of two that divides a magnitude; Inf for zero."""
    bits = size.to(tl.int32 if size.dtype == tl.float32 else tl.int64, bitcast=True)
    rest = size - (bits & (bits - 1)).to(size.dtype, bitcast=True)
    # A power of two has lost a bit of its exponent instead, and so at least half of itself.
    return tl.where(size == 0, INF, tl.where(rest + rest >= size, size, rest))


@triton.jit
def store_pieces(
    pieces: tl.tensor, row: tl.tensor, k: tl.tensor, pitch: tl.tensor, y: tl.tensor
) -> None:
    at = pieces + row[:, None] * (2 * pitch) + (k + k // CHAIN * CHAIN)[None, :]
    hi = y.to(tl.float16)
    tl.store(at, hi, (k < pitch)[None, :])
    tl.store(at + CHAIN, ((y - hi.to(tl.float32)) * 2048.0).to(tl.float16), (k < pitch)[None, :])


@triton.jit(do_not_specialize=["a_height", "b_height", "b_first"])
def split(
    a: tl.tensor,
    b: tl.tensor,
    pieces: tl.tensor,
    notes: tl.tensor,
    redone: tl.tensor,
    a_height: tl.tensor,
    b_height: tl.tensor,
    b_first: tl.tensor,
    pitch: tl.tensor,
    a_matrix: tl.tensor,
    a_row: tl.tensor,
    a_inner: tl.tensor,
    b_matrix: tl.tensor,
    b_column: tl.tensor,
    b_inner: tl.tensor,
    depth: tl.tensor,
    m: tl.tensor,
    n: tl.tensor,
    LINES: tl.constexpr,
    DEPTH: tl.constexpr,
) -> None:
    """B's rows of pieces start at `b_first`. It also clears the count of what is `redone`."""
    first = tl.program_id(0).to(tl.int64) * LINES
    row, within = first + tl.arange(0, LINES), tl.arange(0, LINES)
    if first == 0:
        tl.store(redone, 0)
    if first < b_first:
        i = first % a_height + within
        line = a + first // a_height * a_matrix + i[:, None] * a_row
        _split(line, a_inner, i < m, depth, pieces, notes, row, pitch, LINES, DEPTH)
    else:
        j = (first - b_first) % b_height + within
        column = b + (first - b_first) // b_height * b_matrix + j[:, None] * b_column
        _split(column, b_inner, j < n, depth, pieces, notes, row, pitch, LINES, DEPTH)


@triton.jit
def _split(
    line: tl.tensor,
    inner_stride: tl.tensor,
    is_there: tl.tensor,
    depth: tl.tensor,
    pieces: tl.tensor,
    notes: tl.tensor,
    row: tl.tensor,
    pitch: tl.tensor,
    LINES: tl.constexpr,
    DEPTH: tl.constexpr,
) -> None:
    """A program has whole lines, so it needs no atomics, and its second read is often from L2."""
    largest = tl.zeros((LINES, DEPTH), tl.int32)  # as bits, among which NaN is the largest
    for start in range(0, depth, DEPTH):
        k = start + tl.arange(0, DEPTH)
        inside = is_there[:, None] & (k < depth)[None, :]
        entries = tl.load(line + k.to(tl.int64)[None, :] * inner_stride, inside, 0.0)
        largest = tl.maximum(largest, entries.to(tl.int32, bitcast=True) & 0x7FFFFFFF)
    peak = tl.max(largest, 1).to(tl.float32, bitcast=True)
    scale, unit = scale_for(peak)

    tiny, count = tl.zeros((LINES, DEPTH), tl.int32), tl.zeros((LINES, DEPTH), tl.int32)
    grid, least = tl.full((LINES, DEPTH), INF, tl.float32), tl.full((LINES, DEPTH), INF, tl.float32)
    low_bits = tl.zeros((LINES, DEPTH), tl.int32)
    for start in range(0, depth, DEPTH):
        k = start + tl.arange(0, DEPTH)
        inside = is_there[:, None] & (k < depth)[None, :]
        entries = tl.load(line + k.to(tl.int64)[None, :] * inner_stride, inside, 0.0)
        y = entries * scale[:, None]
        store_pieces(pieces, row, k, pitch, y)
        size = tl.abs(y)
        count += (entries != 0).to(tl.int32)
        tiny += ((entries != 0) & (size < _TINY)).to(tl.int32)
        grid = tl.minimum(grid, last_place(size))
        least = tl.minimum(least, tl.where(size > 0, size, INF))
        low_bits |= y.to(tl.int32, bitcast=True) & 0x1FFF

    tinies, finest = tl.sum(tiny, 1), tl.where(peak > 0, tl.min(grid, 1), 1.0)
    is_in_range = (peak >= _LEAST_PEAK) & (peak < INF)
    own = notes + NOTES * row
    tl.store(own + UNIT, tl.where(is_in_range, unit, tl.where(peak == 0, 0.0, INF)))
    tl.store(own + PEAK, peak * scale)
    tl.store(own + TINY, tinies.to(tl.float32))
    tl.store(own + COUNT, tl.sum(count, 1).to(tl.float32))
    tl.store(own + GRID, finest)
    tl.store(own + LEAST, tl.where(tinies > 0, 1.0, tl.min(least, 1) / finest))
    tl.store(own + IS_SHORT, ((tl.max(low_bits, 1) == 0) & (tinies == 0)).to(tl.float32))
