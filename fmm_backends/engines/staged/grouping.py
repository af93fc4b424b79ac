"""How the staged engine cuts a product into steps: the least memory traffic in a given workspace.

The top levels of the tree are walked, and the levels below are staged as one group. A step takes
some rows, some depth and some columns of every leaf of a group. More staged levels read the
operands fewer times and need more room; smaller steps need less, and stage a block several times.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmm_backends.core.brent import Shape
from fmm_backends.core.planner.schedule import grouped_size, size
from fmm_backends.core.summation import ceil_div, piece
from fmm_backends.core.tree import Tree

_MOST_STAGED = 110  # leaves; with more, the strips that fit in L2 are too short to read well

# The engine's layout; `tests/native` holds its workspace to the figure given here.
_PADDING, _LINE, _HUGE_PAGE, _SCRATCH, _BLOCK_SCRATCH = 16, 64, 2 << 20, 588 << 10, 10400
_TILE = 192
_LONGEST, _DEEPEST = 8192, 1 << 20

# In bytes of plain traffic: a byte that the kernel prefetches while it multiplies, a byte of
# workspace (which a first call has to fault in), and a step with its meetings.
_HIDDEN, _RENT, _STEP = 0.35, 0.25, 1 << 20


class Work(NamedTuple):
    """One product, as far as its memory traffic goes.

    Attributes:
        products: the real products in a leaf: 1, or for complex numbers 3 or 4.
        itemsize, working: the bytes in an operand's entry, and in one of the working type.
        sums_in_c: whether C can hold unfinished sums: it is not narrow, and is not the bias.
        packed: whether the leaves are for our kernel.
    """

    shape: Shape
    products: int
    itemsize: int
    working: int
    sums_in_c: bool = True
    packed: bool = True


class Grouping(NamedTuple):
    """Only `walked` and `piece` bear on the result's bits, and the thread count changes neither.

    Attributes:
        step: the rows, depth and columns of a leaf that a step takes.
        buffered: whether the groups' sums are kept in the workspace until the last.
        staged, gathered: the bytes that those phases move. The multiplications' own traffic, as
            far as it is not hidden, counts as gathered.
    """

    walked: int
    step: Shape
    piece: int
    buffered: bool
    steps: int
    workspace: int
    staged: float
    gathered: float


@lru_cache(maxsize=1024)
def choose(
    tree: Tree, work: Work, limit: int, threads: int, transposed: bool = False
) -> Grouping | None:
    """The best grouping in `limit` bytes, if any. If `transposed`, its step is one of Cᵀ."""
    price, best = math.inf, None
    for walked in range(tree.levels + 1):
        if found := _best(tree, walked, work, limit, 1, False, price):
            price, best = found
    if best is None:
        return None
    extra = (threads - 1) * _scratch(tree, best.walked)
    if not transposed and (total := _mapped(best.workspace + extra)) <= limit:
        return best._replace(workspace=total)
    found = _best(tree, best.walked, work, limit, threads, transposed, math.inf)
    return found and found[1]._replace(workspace=_mapped(found[1].workspace))


def _best(
    tree: Tree, walked: int, work: Work, limit: int, threads: int, transposed: bool, most: float
) -> tuple[float, Grouping] | None:
    """The cheapest steps for one depth of staging, and their price, unless it is above `most`.

    The arrays' axes are the rows, the depth and the columns of a step.
    """
    groups, staged_leaves, _, a_blocks, b_blocks, c_blocks = grouped_size(tree, walked)
    m, k, n = (max(1, ceil_div(x, y)) for x, y in zip(work.shape, tree.grid, strict=True))
    if transposed:
        m, n, a_blocks, b_blocks = n, m, b_blocks, a_blocks
    leaves, length, width, parts = size(tree).leaves, piece(k), work.working, min(work.products, 2)
    pieces = ceil_div(k, length)
    buffered = not work.sums_in_c and groups * work.products > 1
    is_alone = staged_leaves == 1 and work.packed  # its rows go to C from the kernel's scratch
    if staged_leaves > _MOST_STAGED or (not work.packed and pieces * length > _DEEPEST):
        return None
    a_bytes = work.products * k * m * (a_blocks * work.itemsize + leaves * width)
    b_bytes = work.products * k * n * (b_blocks * work.itemsize + leaves * width)
    visits = work.products * c_blocks * parts * m * n * width
    c_bytes = visits * _HIDDEN if is_alone else visits + work.products * leaves * m * n * width
    if a_bytes + b_bytes + c_bytes >= most:
        return None
    rows, columns = _lengths(m, _PADDING)[:, None, None], _lengths(n, _PADDING)
    depth = (_lengths(k, length) if work.packed else np.array([float(pieces * length)]))[:, None]
    row_parts, depth_parts, column_parts = (
        np.ceil(m / rows),
        np.ceil(k / depth),
        np.ceil(n / columns),
    )

    line = columns * width + _LINE
    padded = (rows + columns) * (depth * width + _LINE) + depth * _TILE + 4 * _LINE
    workspace = staged_leaves * (padded + (0 if is_alone and pieces == 1 else rows * line))
    if buffered:
        workspace = workspace + tree.grid[0] * tree.grid[2] * (rows * line * parts + _LINE)
    if threads == 1 and walked < tree.levels and 2 * workspace.min() > limit:
        return None  # it might not leave room for more threads
    workspace = workspace + threads * _scratch(tree, walked)

    b_passes = row_parts if buffered else np.where(depth_parts > 1, row_parts, 1)
    staged = a_bytes * column_parts + b_bytes * b_passes
    passing = k * (row_parts - 1) + m * (pieces - 1) * work.packed
    gathered = c_bytes + _HIDDEN * work.products * leaves * n * width * passing
    steps = groups * work.products * row_parts * depth_parts * column_parts

    price = staged + gathered + _RENT * workspace + _STEP * steps
    price = np.where(workspace <= limit // _HUGE_PAGE * _HUGE_PAGE, price, np.inf)
    best = np.unravel_index(price.argmin(), price.shape)
    if price[best] >= most:
        return None
    found = (rows, depth, columns, steps, workspace, staged, gathered)
    r, d, c, count, room, into, out = (int(_at(x, best)) for x in found)
    return float(price[best]), Grouping(walked, (r, d, c), length, buffered, count, room, into, out)


def _at(x: NDArray[np.float64], index: tuple[np.intp, ...]) -> float:
    """The entry that broadcasting would put at `index`."""
    return float(x[tuple(i % n for i, n in zip(index[-x.ndim :], x.shape, strict=True))])


@lru_cache(maxsize=1024)
def _lengths(total: int, unit: int) -> NDArray[np.float64]:
    """Multiples of `unit` that cut `total` into nearly equal parts, from few parts to many."""
    fewest = ceil_div(total, _LONGEST)
    counts = fewest * np.array([1, 2, 3, 4, 6, 8, 12, 16, 32, 64, 128, 512])
    return np.array(sorted({ceil_div(total, int(count) * unit) * unit for count in counts}), float)


def _scratch(tree: Tree, walked: int) -> int:
    return _SCRATCH + grouped_size(tree, walked).most_blocks * _BLOCK_SCRATCH


def _mapped(workspace: int) -> int:
    return ceil_div(workspace, _HUGE_PAGE) * _HUGE_PAGE
