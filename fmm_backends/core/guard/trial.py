"""Runs a method on a few lines, to see the errors that it really makes on this data.

The lines are at the same places in each block, so that their entries of the product get the very
sums that they will get in earnest. Two classical products of the same lines stand for a BLAS's
result and for the exact one. A trial can only refuse: the bound rests on `noise` and `floors`.
"""

import operator
from collections.abc import Sequence
from functools import reduce

from fmm_backends.core.dtypes import Array
from fmm_backends.core.guard.operand import Operand, every
from fmm_backends.core.guard.verdict import Multiply, Verdict
from fmm_backends.core.kernels import BLAS_CHAIN, Plain
from fmm_backends.core.planner.method import MOST_TYPICAL_ERROR, Method
from fmm_backends.core.scanner import Indices, constant, take
from fmm_backends.core.summation import ceil_div
from fmm_backends.core.tree import Tree

MOST_LEAVES = 2500

_RUNS = 4  # of successive lines in each block, which share their cache lines in either layout
_LEAST_LINES, _MOST_LINES, _IN_A_BLOCK = 32, 128, 16
_EXACT, _BLAS = Plain(32), Plain(BLAS_CHAIN)
_BOTH = 1.5  # the mean square of their difference over that of the BLAS's error is at most this
_FEWEST_IN_A_PART = 32  # entries; fewer say too little of their mean square


class Trial:
    """The errors of a verdict's method on scaled operands. `shift` moves the lines."""

    def __init__(
        self, a: Operand, b: Operand, verdict: Verdict, shift: int | Array, multiply: Multiply
    ) -> None:
        assert verdict.method is not None
        method, xp = verdict.method, a.xp
        self._a, self._b, self._multiply, self._grid = a, b, multiply, method.tree.grid[::2]
        self._classical = Method(Tree.leaf(), 1 if method.products == 1 else 4)
        self._rows, self._x, row_counts = _sample(a, self._grid[0], shift, verdict.rows)
        self._columns, y, column_counts = _sample(b, self._grid[1], shift, verdict.columns)
        self._y = [part.mT for part in y]
        self._counts = row_counts[..., None] & column_counts[..., None, :]
        self._exact = self._product(self._classical.on(_EXACT))
        errors = self._product(method, verdict.balance) - self._exact
        self._errors = xp.where(self._counts, errors, 0.0)

    def _product(self, method: Method, balance: Array | None = None) -> Array:
        """As (part, ..., row, column)."""
        return self._a.xp.stack(self._multiply(method, self._x, self._y, balance))

    def is_within(self, noise: Array) -> Array:
        """Whether the errors leave the margin of two that an estimate of the noise counts on."""
        worst = self._a.xp.max(abs(self._errors), axis=(0, -2, -1))
        return every(worst <= noise * (float(self._a.info.eps) / 4))

    def is_typical(self) -> Array:
        """Whether each block, row and column has a root mean square error near a BLAS's.

        Every row and column counts alike, or the errors of the large ones would hide the others'.
        """
        xp, size = self._a.xp, self._sizes_of_sums()
        theirs = self._product(self._classical.on(_BLAS)) - self._exact
        shares = xp.where(self._counts, xp.square(theirs / size), 0.0)
        count = xp.sum(xp.astype(self._counts, size.dtype), axis=(-2, -1), keepdims=True)
        usual = xp.sum(xp.mean(shares, axis=0), axis=(-2, -1), keepdims=True) / (count + 1e-9)
        excess = xp.square(self._errors / size) - usual * (MOST_TYPICAL_ERROR**2 / _BOTH)
        weights = xp.where(self._counts, size, 0.0)
        for axis in (-2, -1):
            peaks = xp.max(weights, axis=axis, keepdims=True)
            weights = weights / xp.where(peaks > 0, peaks, 1.0)
        excess = xp.where(self._counts, excess * xp.square(weights), 0.0)
        (*batch, m, n), (down, across) = excess.shape, self._grid
        blocks = xp.reshape(excess, (*batch, down, m // down, across, n // across))
        parts = [xp.sum(blocks, axis=(-3, -1))]
        for axis in (-2, -1):
            if excess.shape[axis] >= _FEWEST_IN_A_PART:
                parts.append(xp.sum(excess, axis=axis))
        return reduce(operator.and_, (xp.max(part) <= 0 for part in parts))

    def _sizes_of_sums(self) -> Array:
        """What a BLAS's error in each entry is in proportion to: the 2-norm of its running sums.

        Those wander as the terms' squares add up, and drift towards the entry's own value.
        """
        a, b, xp = self._a, self._b, self._a.xp
        k = a.scanners[0].shape[-1]
        chain = min(k, BLAS_CHAIN)
        wander, drift = (chain + k / chain) / 2, (chain**2 / k + k / chain) / 3
        rows, columns = (
            take(side.squares, lines, -1) ** 0.5
            for side, lines in ((a, self._rows), (b, self._columns))
        )
        terms = rows[..., None] * columns[..., None, :] * (wander / k) ** 0.5
        size = xp.hypot(terms, self._exact * drift**0.5) * float(a.info.eps)
        return xp.where(self._counts, size, 1.0)


def _sample(
    side: Operand, parts: int, shift: int | Array, repaired: Sequence[int]
) -> tuple[Indices, list[Array], Array]:
    """The lines at like places in each of `parts` blocks, their entries, and which of them count.

    Those past the last line are zero, and stand at its index.
    """
    xp, total = side.xp, side.total.shape[-1]
    block = ceil_div(total, parts)
    places = _places(
        side, block, min(max(_IN_A_BLOCK, _LEAST_LINES // parts), _MOST_LINES // parts), shift
    )
    if isinstance(places, list):
        wanted = [first + place for first in range(0, parts * block, block) for place in places]
        lines: Indices = [min(x, total - 1) for x in wanted]
        is_kept = constant([x < total and x not in repaired for x in wanted], side.total)
        is_there = constant(wanted, side.total) < total
    else:
        every_line = xp.reshape(constant(range(parts), places)[:, None] * block + places, (-1,))
        is_kept = is_there = every_line < total
        lines = xp.where(is_there, every_line, total - 1)
    entries = side.take(lines, None)
    if parts * block > total:
        entries = [xp.where(is_there[:, None], part, 0.0) for part in entries]
    return lines, entries, take(side.live, lines, -1) & is_kept


def _places(side: Operand, block: int, wanted: int, shift: int | Array) -> list[int] | Array:
    """Two runs hold the longest line and the shortest, which a rule gives the first one's errors.

    If `shift` is an array, so are they, and the runs may overlap.
    """
    xp, total, length = side.xp, side.total.shape[-1], max(1, wanted // _RUNS)
    if block <= _RUNS * length:
        return [*range(block)]
    longest = xp.argmax(side.squares) % total
    shortest = xp.argmin(xp.where(side.live, side.squares, xp.inf)) % total
    starts = [longest, shortest, shift, shift + block // 2]
    if not isinstance(shift, int):
        firsts = xp.stack([xp.astype(x, longest.dtype) for x in starts])
        return xp.reshape(firsts[:, None] + constant(range(length), shift), (-1,)) % block
    taken: set[int] = set()
    for start in map(int, starts):
        for _ in range(length):
            while start % block in taken:
                start += 1
            taken.add(start % block)
    return sorted(taken)
