"""Runs a method on a few lines, to see the errors that it really makes on this data.

The lines are at the same places in each block, so that their entries of the product get the very
sums that they will get in earnest. Two classical products of the same lines stand for a BLAS's
result and for the exact one. A trial can only refuse: the bound rests on `noise` and `floors`.
"""

from array_api_compat import device

from fmm_backends.core.dtypes import Array
from fmm_backends.core.guard.operand import Operand, every
from fmm_backends.core.guard.verdict import Multiply, Verdict
from fmm_backends.core.kernels import BLAS_CHAIN, Plain
from fmm_backends.core.planner.method import MOST_TYPICAL_ERROR, Method
from fmm_backends.core.scanner import take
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
        self, a: Operand, b: Operand, verdict: Verdict, shift: int, multiply: Multiply
    ) -> None:
        assert verdict.method is not None
        method, xp = verdict.method, a.xp
        self._a, self._b, self._multiply, self._grid = a, b, multiply, method.tree.grid[::2]
        self._classical = Method(Tree.leaf(), 1 if method.products == 1 else 4)
        self._rows, row_counts = _lines(a, self._grid[0], shift, verdict.rows)
        self._columns, column_counts = _lines(b, self._grid[1], shift, verdict.columns)
        self._x = _padded_take(a, self._rows)
        self._y = [part.mT for part in _padded_take(b, self._columns)]
        self._counts = row_counts[..., None] & column_counts[..., None, :]
        self._exact = self._product(self._classical.on(_EXACT))
        errors = self._product(method, verdict.balance) - self._exact
        self._errors = xp.where(self._counts, errors, 0.0)

    def _product(self, method: Method, balance: Array | None = None) -> Array:
        """As (part, ..., row, column)."""
        return self._a.xp.stack(self._multiply(method, self._x, self._y, balance))

    def is_within(self, noise: Array) -> bool:
        """Whether the errors leave the margin of two that an estimate of the noise counts on."""
        worst = self._a.xp.max(abs(self._errors), axis=(0, -2, -1))
        return bool(every(worst <= noise * (float(self._a.info.eps) / 4)))

    def is_typical(self) -> bool:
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
        return all(bool(xp.max(part) <= 0) for part in parts)

    def _sizes_of_sums(self) -> Array:
        """What a BLAS's error in each entry is in proportion to: the 2-norm of its running sums.

        Those wander as the terms' squares add up, and drift towards the entry's own value.
        """
        a, b, xp = self._a, self._b, self._a.xp
        k = a.scanners[0].shape[-1]
        chain = min(k, BLAS_CHAIN)
        wander, drift = (chain + k / chain) / 2, (chain**2 / k + k / chain) / 3
        rows, columns = (
            take(side.squares, [min(x, side.total.shape[-1] - 1) for x in lines], -1) ** 0.5
            for side, lines in ((a, self._rows), (b, self._columns))
        )
        terms = rows[..., None] * columns[..., None, :] * (wander / k) ** 0.5
        size = xp.hypot(terms, self._exact * drift**0.5) * float(a.info.eps)
        return xp.where(self._counts, size, 1.0)


def _lines(side: Operand, parts: int, shift: int, repaired: Array) -> tuple[list[int], Array]:
    """Like places in each of `parts` blocks, and whether the errors of each such line count.

    Two runs hold the longest line and the shortest, as a rule gives the second the first's errors.
    """
    xp, total = side.xp, side.total.shape[-1]
    block = ceil_div(total, parts)
    wanted = min(max(_IN_A_BLOCK, _LEAST_LINES // parts), _MOST_LINES // parts)
    length = min(max(1, wanted // _RUNS), block)
    places = [*range(block)]
    if block > _RUNS * length:
        longest = xp.argmax(side.squares)
        shortest = xp.argmin(xp.where(side.live, side.squares, xp.inf))
        starts = int(longest) % total, int(shortest) % total, shift, shift + block // 2
        taken: set[int] = set()
        for start in starts:
            for _ in range(length):
                while start % block in taken:
                    start += 1
                taken.add(start % block)
        places = sorted(taken)
    lines = [first + place for first in range(0, parts * block, block) for place in places]
    counts = take(side.live, [min(x, total - 1) for x in lines], -1)
    if repaired or lines[-1] >= total:
        is_kept = [x < total and x not in repaired for x in lines]
        counts = counts & xp.asarray(is_kept, device=device(counts))
    return lines, counts


def _padded_take(side: Operand, lines: list[int]) -> list[Array]:
    """Lines past the last are zero."""
    xp, present = side.xp, [x for x in lines if x < side.total.shape[-1]]
    parts = side.take(present, None)
    if len(present) == len(lines):
        return parts
    shape = (*parts[0].shape[:-2], len(lines) - len(present), parts[0].shape[-1])
    zeros = xp.zeros(shape, dtype=parts[0].dtype, device=device(parts[0]))
    return [xp.concat([part, zeros], axis=-2) for part in parts]
