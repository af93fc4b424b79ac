"""A tree's passes: the sums of blocks before its leaves, and those of their products after them.

Both read the rule's coefficients from a table, so any tree runs with no new compilation. Sum s has
the terms `starts[s]` to `starts[s + 1]` − 1. Programs that read the same places run side by side,
so that all but the first find them in L2.
"""

import triton
import triton.language as tl

from fmm_backends.engines.triton.kernels.pieces import store_pieces


@triton.jit
def _place(
    count: tl.tensor, width: tl.tensor, LINES: tl.constexpr, DEPTH: tl.constexpr
) -> tl.tuple:
    """Which of `count` sums this program makes, and which entries of it."""
    number, across = tl.program_id(0) // count, (width + DEPTH - 1) // DEPTH
    i = (number // across).to(tl.int64) * LINES + tl.arange(0, LINES)
    k = (number % across).to(tl.int64) * DEPTH + tl.arange(0, DEPTH)
    return tl.program_id(0) % count, i, k


@triton.jit(do_not_specialize=["leaves"])
def stage(
    x: tl.tensor,
    line_stride: tl.tensor,
    inner_stride: tl.tensor,
    lines: tl.tensor,
    depth: tl.tensor,
    outer: tl.tensor,
    inner: tl.tensor,
    scale: tl.tensor,
    starts: tl.tensor,
    terms: tl.tensor,
    weights: tl.tensor,
    leaves: tl.tensor,
    block_lines: tl.tensor,
    block_depth: tl.tensor,
    out: tl.tensor,
    height: tl.tensor,
    pitch: tl.tensor,
    LINES: tl.constexpr,
    DEPTH: tl.constexpr,
    SPLITS: tl.constexpr,
) -> None:
    """Each leaf's operand, scaled and padded; as pieces, after one more `scale`, if it `SPLITS`.

    A term is a block's row and column, and which part of a complex number.
    """
    leaf, i, k = _place(leaves, pitch, LINES, DEPTH)
    total = tl.zeros((LINES, DEPTH), x.dtype.element_ty)
    for term in range(tl.load(starts + leaf), tl.load(starts + leaf + 1)):
        line = i + tl.load(terms + 3 * term) * block_lines
        index = k + tl.load(terms + 3 * term + 1) * block_depth
        has_line, has_index = (
            (i < block_lines) & (line < lines),
            (k < block_depth) & (index < depth),
        )
        at = x + line[:, None] * line_stride + index[None, :] * inner_stride
        entries = tl.load(
            at + tl.load(terms + 3 * term + 2), has_line[:, None] & has_index[None, :], 0.0
        )
        entries *= tl.load(outer + line, has_line, 0.0)[:, None]
        entries *= tl.load(inner + index, has_index, 0.0)[None, :]
        total += entries * tl.load(weights + term)
    row = leaf.to(tl.int64) * height + i
    if SPLITS:
        store_pieces(out, row, k, pitch, total * tl.load(scale))
    else:
        inside = (i < height)[:, None] & (k < pitch)[None, :]
        tl.store(out + row[:, None] * pitch + k[None, :], total, inside)


@triton.jit(do_not_specialize=["sums"])
def gather(
    products: tl.tensor,
    block_rows: tl.tensor,
    block_columns: tl.tensor,
    units: tl.tensor,
    starts: tl.tensor,
    leaves: tl.tensor,
    weights: tl.tensor,
    targets: tl.tensor,
    sums: tl.tensor,
    c: tl.tensor,
    row_stride: tl.tensor,
    column_stride: tl.tensor,
    m: tl.tensor,
    n: tl.tensor,
    row_factors: tl.tensor,
    column_factors: tl.tensor,
    LINES: tl.constexpr,
    DEPTH: tl.constexpr,
) -> None:
    """Adds some leaves' products, times both `units`, to the blocks of C that they have a part in.

    A target is a block's row, column and part, and whether this is its first visit and its last.
    The last one unscales it.
    """
    number, i, j = _place(sums, block_columns, LINES, DEPTH)
    target = targets + 5 * number
    row, column = i + tl.load(target) * block_rows, j + tl.load(target + 1) * block_columns
    has_row, has_column = (i < block_rows) & (row < m), (j < block_columns) & (column < n)
    inside = has_row[:, None] & has_column[None, :]
    total = tl.zeros((LINES, DEPTH), c.dtype.element_ty)
    for term in range(tl.load(starts + number), tl.load(starts + number + 1)):
        rows = tl.load(leaves + term) * block_rows + i
        product = tl.load(products + rows[:, None] * block_columns + j[None, :], inside, 0.0)
        total += product * tl.load(weights + term)
    total *= tl.load(units) * tl.load(units + 1)
    at = c + row[:, None] * row_stride + column[None, :] * column_stride + tl.load(target + 2)
    if tl.load(target + 3) == 0:
        total += tl.load(at, inside, 0.0)
    if tl.load(target + 4) != 0:
        factors = tl.load(row_factors + row, has_row, 0.0)[:, None]
        total = total * (factors * tl.load(column_factors + column, has_column, 0.0)[None, :]) + 0.0
    tl.store(at, total, inside)
