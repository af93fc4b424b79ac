"""The guard's pass: some figures of each segment of each line."""

import triton
import triton.language as tl

from fmm_backends.engines.triton.kernels.pieces import INF, last_place

# Σ|x| and Σx²; the same with magnitudes cut off at 1; with the peak too; or only the grid.
TOTALS, CLIPPED, MOMENTS, GRIDS = range(4)
_CLIPPED, _MOMENTS, _GRIDS = map(tl.constexpr, (CLIPPED, MOMENTS, GRIDS))


@triton.jit(do_not_specialize=["blocks", "segments", "figure_stride"])
def measure(
    x: tl.tensor,
    matrix_stride: tl.tensor,
    line_stride: tl.tensor,
    inner_stride: tl.tensor,
    lines: tl.tensor,
    depth: tl.tensor,
    outer: tl.tensor,
    inner: tl.tensor,
    blocks: tl.tensor,
    block_depth: tl.tensor,
    segments: tl.tensor,
    out: tl.tensor,
    figure_stride: tl.tensor,
    LINES: tl.constexpr,
    LENGTH: tl.constexpr,
    KIND: tl.constexpr,
    SCALED: tl.constexpr,
) -> None:
    """`out` is (figure, matrix, block, segment, line)."""
    down = (lines + LINES - 1) // LINES
    number = (tl.program_id(0) // down).to(tl.int64)
    i = (tl.program_id(0) % down).to(tl.int64) * LINES + tl.arange(0, LINES)
    matrix, within = (
        number // (blocks * segments),
        number % segments * LENGTH + tl.arange(0, LENGTH),
    )
    k = number // segments % blocks * block_depth + within
    has_line, has_index = i < lines, (within < block_depth) & (k < depth)
    at = x + matrix * matrix_stride + i[:, None] * line_stride + k[None, :] * inner_stride
    size = tl.abs(tl.load(at, has_line[:, None] & has_index[None, :], 0.0))
    if SCALED:
        size *= tl.load(outer + matrix * lines + i, has_line, 0.0)[:, None]
        size *= tl.load(inner + matrix * depth + k, has_index, 0.0)[None, :]
    if KIND == _CLIPPED:
        size = tl.where(size > 1, 1.0, size)
    out += number * lines + i
    if KIND == _GRIDS:
        tl.store(out, tl.min(last_place(size), 1), has_line)
    else:
        tl.store(out, tl.sum(size, 1), has_line)
        tl.store(out + figure_stride, tl.sum(size * size, 1), has_line)
    if KIND == _MOMENTS:
        peak = tl.max(tl.where(size == size, size, INF), 1)
        tl.store(out + 2 * figure_stride.to(tl.int64), peak, has_line)
