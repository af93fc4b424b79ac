"""Cuts a product with zero blocks or a symmetric result into boxes, each a product of its own.

Dense boxes may get fast levels. The others are classical, and the engine skips what they lack.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmm_backends.core.brent import Shape

GRAIN = 32  # inner indices: zeros are found, and skipped, in runs of this many

_TOGETHER = 16  # lines
_WORTH_A_CUT = 0.76  # halving a triangle leaves three quarters of its box


class Support(NamedTuple):
    """Line i is zero outside the inner indices first[i] to last[i] − 1."""

    first: NDArray[np.int64]
    last: NDArray[np.int64]

    @classmethod
    def full(cls, lines: int, k: int) -> "Support":
        return cls(np.zeros(lines, np.int64), np.full(lines, k, np.int64))

    @classmethod
    def of(cls, used: NDArray[np.bool_], k: int) -> "Support":
        """From marks, as (run of GRAIN, line). A zero line ends before it begins.

        The kernel takes neighbouring lines together, so they share a support: scattered zeros
        save it nothing.
        """
        lines = used.shape[1]
        used = np.logical_or.reduceat(used, np.arange(0, lines, _TOGETHER), axis=1)
        used = np.repeat(used, _TOGETHER, axis=1)[:, :lines]
        runs = np.arange(len(used), dtype=np.int32)[:, None]
        first, last = np.where(used, runs, len(used)).min(0), np.where(used, runs + 1, 0).max(0)
        return cls(*(np.minimum(x.astype(np.int64) * GRAIN, k) for x in (first, last)))

    def within(self, lines: range, inner: range) -> "Support":
        """That of a block, counted from its corner."""
        return Support(*(x[lines.start : lines.stop] - inner.start for x in self))

    def hull(self, lines: range) -> range:
        """The indices that some line uses."""
        first, last = (x[lines.start : lines.stop] for x in self)
        return range(first.min(), last.max())

    def core(self, lines: range) -> range:
        """Those that every line uses, unless it is zero."""
        first, last = (x[lines.start : lines.stop] for x in self)
        return range(
            first.max(where=first < last, initial=0),
            last.min(where=first < last, initial=last.max()),
        )

    def users(self, k: int) -> NDArray[np.int64]:
        """How many lines use each run of GRAIN."""
        live, runs = self.first < self.last, -(-k // GRAIN)
        begin, end = (np.bincount(-(-x[live] // GRAIN), minlength=runs + 1) for x in self)
        return np.cumsum(begin - end)[:runs]


def share_of_work(a: Support, b: Support, k: int) -> float:
    """The share of a product's terms that lie within both supports."""
    return float(np.mean(a.users(k) / len(a.first) * b.users(k) / len(b.first)))


class Box(NamedTuple):
    """C[rows, columns] gets A[rows, inner]·B[inner, columns], or has it added if it `adds`.

    If it is `lower`, it lies on the diagonal, and only its lower triangle is wanted.
    """

    rows: range
    inner: range
    columns: range
    lower: bool = False
    adds: bool = False
    dense: bool = False

    @property
    def shape(self) -> Shape:
        return len(self.rows), len(self.inner), len(self.columns)

    @property
    def terms(self) -> float:
        m, k, n = self.shape
        return m * k * n / (2 if self.lower else 1)


class Splitter(NamedTuple):
    """`gains` says whether a dense shape gets fast levels. No side below `shortest` is halved."""

    a: Support
    b: Support
    gains: Callable[[Shape], bool]
    shortest: int

    def boxes(self, box: Box) -> list[Box]:
        """Boxes that make up `box`, in the order in which they must run."""
        inner = _common(box.inner, self.a.hull(box.rows), self.b.hull(box.columns))
        box = box._replace(inner=inner)
        if not inner:
            return [] if box.adds else [box]
        a_core, b_core = (
            _common(inner, self.a.core(box.rows)),
            _common(inner, self.b.core(box.columns)),
        )
        core = range(0) if box.lower else _aligned(_common(a_core, b_core), inner)
        if core == inner:
            return [box._replace(dense=True)]
        if 3 * len(core) >= len(inner) and self.gains((len(box.rows), len(core), len(box.columns))):
            rest = range(inner.start, core.start), range(core.stop, inner.stop)
            added = (y for x in rest for y in self.boxes(box._replace(inner=x, adds=True)))
            return [box._replace(inner=core, dense=True), *added]
        quarters = [
            box._replace(rows=rows, columns=columns, lower=box.lower and rows == columns)
            for rows in self._halves(box.rows, box.lower or a_core != inner)
            for columns in self._halves(box.columns, box.lower or b_core != inner)
            if not box.lower or rows.start >= columns.start
        ]
        if len(quarters) == 1:
            return [box]
        boxes = [x for quarter in quarters for x in self.boxes(quarter)]
        # Each box lays out its own operands, so a cut must gain something.
        is_smaller = sum(x.terms for x in boxes) < _WORTH_A_CUT * box.terms
        return boxes if is_smaller or any(x.dense and self.gains(x.shape) for x in boxes) else [box]

    def _halves(self, lines: range, is_wanted: bool) -> list[range]:
        if not is_wanted or len(lines) < self.shortest:
            return [lines]
        half = len(lines) // 2 if len(lines) < 256 else len(lines) // 128 * 64
        return [lines[:half], lines[half:]]


def _common(*ranges: range) -> range:
    start = max(x.start for x in ranges)
    return range(start, max(start, min(x.stop for x in ranges)))


def _aligned(core: range, inner: range) -> range:
    """`core` less the odd run at a slanted edge, which holds zeros and makes the leaves ragged."""
    start = core.start if core.start == inner.start else -(-core.start // (2 * GRAIN)) * 2 * GRAIN
    stop = core.stop if core.stop == inner.stop else core.stop // (2 * GRAIN) * 2 * GRAIN
    return range(start, max(start, stop))
