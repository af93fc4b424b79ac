"""Factors, solutions and inverses of single matrices. Each fills `out`, and changes no input."""

import math
from dataclasses import replace
from itertools import pairwise
from typing import Literal

import numpy as np

from fmm_backends.core.dtypes import Matrix, cached_name_of
from fmm_backends.core.planner.workspace import LEAST_LIMIT
from fmm_backends.core.policy import Policy
from fmm_backends.engines import host
from fmm_backends.linalg import doubt, recursion, updating
from fmm_backends.linalg.recursion import NOT_POSITIVE, Recursion, Unusual
from fmm_backends.machine.threads import thread_limit

IN_PLACE = "it is to work in place, and we would need a large copy"
BAD_PIVOTS = "a pivot is no row of the matrix"

_BANDS = 5  # an inverse skips the zeros of the identity in so many steps


class Solver:
    """One call's work in `dtype`, for matrices of up to `side` rows. It may raise `Unusual`."""

    def __init__(
        self, dtype: str, side: int, policy: Policy, threads: int, small_pages: bool = False
    ) -> None:
        self._small_pages = small_pages
        self.dtype, self._threads = np.dtype(dtype), threads
        self._recursion = Recursion(dtype, policy, threads)
        self.verdicts = self._recursion.verdicts
        block, tall = min(side, recursion.SOLVE_BLOCK), side + 4 * recursion.LU_BLOCK
        scratch = max(tall * min(side, recursion.LU_BLOCK), block * (block + 64 * threads))
        self._room(scratch * self.dtype.itemsize)

    def _room(self, size: int) -> int | None:
        """What `max_workspace` leaves beside so many bytes."""
        if (most := self._recursion.policy.max_workspace) is not None and most < size:
            raise MemoryError
        return most and most - size

    def temporary(self, shape: tuple[int, ...], order: Literal["C", "F"] = "C") -> Matrix:
        """An array that is no part of the result, and so counts against `max_workspace`."""
        self.reserve(math.prod(shape))
        return np.empty(shape, self.dtype, order)

    def reserve(self, entries: int) -> None:
        """Counts so many against `max_workspace`."""
        left = self._room(entries * self.dtype.itemsize)
        if left is not None:
            self._recursion.policy = replace(self._recursion.policy, max_workspace=left)

    def stand_in(self, x: Matrix, order: Literal["C", "F"] = "F") -> Matrix:
        """For the result that is to overwrite `x`. Whoever asks for that wants no large copy."""
        if x.size * self.dtype.itemsize > LEAST_LIMIT:
            raise Unusual(IN_PLACE)
        return self.temporary(x.shape, order)

    def room_for_lu(self, a: Matrix) -> tuple[Matrix, Matrix]:
        """For the factors and pivots of one matrix of a stack, in the order that it copies best."""
        order: Literal["C", "F"] = "F" if abs(a.strides[-2]) < abs(a.strides[-1]) else "C"
        return self.temporary(a.shape[-2:], order), np.empty(a.shape[-1], np.int32)

    def copy(self, out: Matrix, x: Matrix, lower: bool = False) -> None:
        if self._small_pages:
            host.prefer_huge_pages(out)
        self._recursion.blocks.copy(out, x, cached_name_of(x.dtype), lower)

    def add(self, c: Matrix, a: Matrix, b: Matrix, alpha: float) -> None:
        self._recursion.add(c, a, b, alpha, self._recursion.policy)

    def add_gram(self, c: Matrix, x: Matrix) -> None:
        """Adds Xᵀ·X to the lower triangle."""
        self._recursion.add(c, x.T, x, 1, self._recursion.policy, lower=True)

    def multiply(self, out: Matrix, a: Matrix, b: Matrix) -> None:
        if self._small_pages:
            host.prefer_huge_pages(out)
        self.verdicts.append(updating.multiply(out, a, b, self._recursion.policy, self._threads))

    def cholesky(self, out: Matrix, a: Matrix, clean: bool = True, is_checked: bool = True) -> None:
        """L from the lower triangle. Above it are zeros if it is to be `clean`, and else A's.

        If it `is_checked`, a matrix that is only just definite is `Unusual` too.
        """
        if not (a.diagonal() > 0).all():
            raise Unusual(NOT_POSITIVE)
        self.copy(out, a, lower=clean)
        self._recursion.cholesky(out)
        if is_checked:
            doubt.require_definite(self._recursion, out, a.diagonal())

    def lu(self, out: Matrix, a: Matrix, pivots: Matrix) -> None:
        """As LAPACK's `getrf`, with `pivots` counted from 0."""
        self.copy(out, a)
        self._recursion.lu(out, pivots)
        doubt.require_regular(self._recursion, out, pivots, a)

    def solve_triangular(
        self, out: Matrix, t: Matrix, b: Matrix, lower: bool, unit: bool = False
    ) -> None:
        self.copy(out, b)
        self.divide(t, out, lower, unit)

    def divide(self, t: Matrix, x: Matrix, lower: bool, unit: bool = False) -> None:
        """Replaces X with T⁻¹·X."""
        self._recursion.solve(t, x, self._recursion.policy, lower, unit)

    def cholesky_solve(self, out: Matrix, factor: Matrix, b: Matrix) -> None:
        self.solve_triangular(out, factor, b, lower=True)
        self.divide(factor.T, out, lower=False)

    def lu_solve(
        self, out: Matrix, lu: Matrix, pivots: Matrix, b: Matrix, transposed: bool = False
    ) -> None:
        if not 0 <= pivots.min() <= pivots.max() < len(lu):
            raise Unusual(BAD_PIVOTS)
        pivots, t = np.ascontiguousarray(pivots, np.int32), lu.T if transposed else lu
        self.copy(out, b)
        if not transposed:
            self._recursion.blocks.swap_rows(out, pivots, False)
        self.divide(t, out, lower=True, unit=not transposed)
        self.divide(t, out, lower=False, unit=transposed)
        if transposed:
            self._recursion.blocks.swap_rows(out, pivots, True)

    def inverse(self, out: Matrix, a: Matrix, room: tuple[Matrix, Matrix]) -> None:
        self.lu(room[0], a, room[1])
        self.lu_inverse(out, *room)

    def lu_inverse(self, out: Matrix, lu: Matrix, pivots: Matrix, left: bool = False) -> None:
        """A·X − I is small, as after `gesv`; or if `left`, X·A − I is, as after `getri`."""
        x, t = (out.T, lu.T) if left else (out, lu)
        self._invert_lower(x, t, unit=not left)
        self.divide(t, x, lower=False, unit=left)
        self._recursion.blocks.swap_rows(out.T, pivots, True)

    def cholesky_inverse(self, out: Matrix, factor: Matrix) -> None:
        """L⁻ᵀ·L⁻¹, which is exactly symmetric. It spends the `factor`, which must be clean."""
        self._invert_lower(out, factor, unit=False)
        self.copy(factor, out)
        self._clear(out)
        for top, end in _bands(len(out)):
            rows = factor[top:end, :end]
            self._recursion.add(out[:end, :end], rows.T, rows, 1, self._recursion.policy, True)
        self.mirror(out)

    def mirror(self, x: Matrix) -> None:
        """Copies the lower triangle to the upper one."""
        host.mirror(x, False, self._threads)

    def _invert_lower(self, out: Matrix, t: Matrix, unit: bool) -> None:
        self._clear(out)
        np.fill_diagonal(out, 1)
        for first, end in _bands(len(t)):
            self.divide(t[first:, first:], out[first:, first:end], lower=True, unit=unit)

    def _clear(self, out: Matrix) -> None:
        rows = out if out.strides[1] == out.itemsize else out.T
        self.copy(rows, np.broadcast_to(np.zeros(len(out), self.dtype), out.shape))

    def norm(self, a: Matrix) -> float:
        """The largest sum of the magnitudes in a row or a column."""
        (scanner,), _ = host.operands(a, a, self._threads)
        return float(np.max([moments.total.max() for moments in scanner.moments(None)]))

    def is_symmetric(self, a: Matrix) -> bool:
        return (
            a[0, -1] == a[-1, 0] and host.agree(a, a.T, 1.0, False, 0.0, self._threads) is not None
        )


def copy(out: Matrix, x: Matrix) -> None:
    """On all threads, for two matrices of one dtype."""
    dtype = cached_name_of(x.dtype)
    host.factoring(dtype, thread_limit()).copy(out, x, dtype, False)


def _bands(n: int) -> list[tuple[int, int]]:
    count = min(_BANDS, 1 + 2 * n // recursion.SOLVE_BLOCK)
    return list(pairwise(n * i // count for i in range(count + 1)))
