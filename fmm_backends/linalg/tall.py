"""QR, SVD and least squares of a tall matrix, by CholeskyQR2. docs/solves.md has the bound.

If L is the Cholesky factor of XᵀX, then X·L⁻ᵀ is orthogonal to about κ²·u, where κ is the condition
number of X with its columns scaled alike. So a first pass makes of A an X whose κ is near 1, unless
A is one already, and a second makes Q of that. The library solves the n×n problem that remains.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from fmm_backends.core.dtypes import Matrix
from fmm_backends.linalg.recursion import Unusual
from fmm_backends.linalg.solver import Solver

DEPENDENT = "the columns are dependent, or nearly so"
OUT_OF_RANGE = "a column is zero, not finite, or too near an end of the range"
UNREFLECTED = "a column has next to nothing below the diagonal, so its sign is the library's to say"
UNCONVERGED = "the library's SVD of the small factor has not converged"

BAND_BYTES = 8 << 20  # of rows that go through a pass together, and stay in the last cache
_SIGN_BLOCK = 32


class _Basis(NamedTuple):
    """A = Q·r, where Q = X·L⁻ᵀ for the `last` L. X is A·L⁻ᵀ for the `first`, or else is A."""

    first: Matrix | None
    last: Matrix
    r: Matrix


class _Passes:
    """The work on matrices of one shape, with `columns` right-hand sides."""

    def __init__(self, solver: Solver, shape: tuple[int, ...], columns: int = 0) -> None:
        (m, n), self._solver = shape[-2:], solver
        height = min(m, max(2 * n, BAND_BYTES // (n * solver.dtype.itemsize)))
        height = math.ceil(m / math.ceil(m / height))
        self._bands = [slice(top, top + height) for top in range(0, m, height)]
        self._band = solver.temporary((height, n))
        solver.reserve(8 * n * (n + columns) + 2 * height * columns)  # small factors and residuals

    def _rows(
        self, a: Matrix, first: Matrix | None, room: Matrix | None
    ) -> Iterator[tuple[slice, Matrix]]:
        """Each band's place, and its rows of X. Those are kept in `room` if there is one."""
        for place in self._bands:
            x = a[place]
            if first is not None or x.dtype != self._solver.dtype:
                out = self._band[: len(x)] if room is None else room[place]
                self._solver.copy(out, x)
                x = out
            if first is not None:
                self._solver.divide(first, x.T, lower=True)
            yield place, x

    def factor(
        self, a: Matrix, room: Matrix | None = None, b: Matrix | None = None
    ) -> tuple[_Basis, Matrix]:
        """The basis, and Xᵀ·b. If a first pass is needed, `room` gets X."""
        solver, n = self._solver, a.shape[1]
        gram, first = np.zeros((n, n), solver.dtype), None
        for _, x in self._rows(a, None, None):
            solver.add_gram(gram, x)
        _require_range(gram.diagonal(), len(a))
        projected = np.zeros((0 if b is None else b.shape[1], n), solver.dtype)
        if not self._is_well_conditioned(gram):
            first, gram = self._cholesky(gram, may_be_singular=True), np.zeros_like(gram)
        if first is not None or b is not None:
            for place, x in self._rows(a, first, room):
                if first is not None:
                    solver.add_gram(gram, x)
                if b is not None:  # by NumPy, since our product would stage x for a few rows
                    projected += b[place].T @ x
        if first is not None and not self._is_well_conditioned(gram):
            raise Unusual(DEPENDENT)
        last = self._cholesky(gram, may_be_singular=False)
        r = last.T
        if first is not None:
            solver.multiply(r := np.empty_like(gram), last.T, first.T)
        return _Basis(first, last, r), projected.T

    def _cholesky(self, gram: Matrix, may_be_singular: bool) -> Matrix:
        try:
            self._solver.cholesky(factor := np.empty_like(gram), gram, is_checked=may_be_singular)
        except Unusual:
            raise Unusual(DEPENDENT) from None
        return factor

    def _is_well_conditioned(self, gram: Matrix) -> bool:
        """The bound's premise: with its diagonal scaled to 1, it has no eigenvalue under ½."""
        shifted = gram.copy()
        np.fill_diagonal(shifted, gram.diagonal() / 2)
        try:
            self._cholesky(shifted, may_be_singular=False)
        except Unusual:
            return False
        return True

    def signed(self, a: Matrix, basis: _Basis) -> _Basis:
        """With the signs that Householder's method gives the columns of Q."""
        solver, n = self._solver, a.shape[1]
        top = a[:n].astype(solver.dtype, order="C")
        for factor in (basis.first, basis.last):
            if factor is not None:
                solver.divide(factor, top.T, lower=True)
        top += 0.0  # LAPACK tells −0 from 0, but only the first pivot is sure to keep that sign
        top[0, 0] = np.copysign(top[0, 0], a[0, 0])
        signs = _signs(solver, top)
        return _Basis(basis.first, basis.last * signs, np.triu(signs[:, None] * basis.r))

    def write_q(self, out: Matrix, a: Matrix, basis: _Basis) -> None:
        """`out` has X if there was a first pass."""
        if basis.first is None:
            for _ in self._rows(a, basis.last, out):
                pass
        else:
            self._solver.divide(basis.last, out.T, lower=True)

    def write_product(self, out: Matrix, a: Matrix, basis: _Basis, u: Matrix) -> None:
        """The same for Q·u."""
        weights = np.array(u, order="C")
        self._solver.divide(basis.last.T, weights, lower=False)
        for place in self._bands:
            x = (a if basis.first is None else out)[place]
            if basis.first is not None or x.dtype != out.dtype:
                self._solver.copy(self._band[: len(x)], x)
                x = self._band[: len(x)]
            self._solver.multiply(out[place], x, weights)

    def residual_norms(self, a: Matrix, x: Matrix, b: Matrix) -> Matrix:
        squares = np.zeros(b.shape[1])
        for place, rows in self._rows(a, None, None):
            rest = b[place] - rows @ x
            squares += np.square(rest, out=rest).sum(0, dtype=float)
        return np.asarray(np.sqrt(squares))


def _require_range(squares: Matrix, terms: int) -> None:
    """Of columns' squared norms: no sum of their products has overflowed, or lost a digit."""
    info = np.finfo(squares.dtype)
    least = terms * float(info.smallest_normal) / float(info.eps)
    if not ((least <= squares) & (squares <= info.max / 4)).all():
        raise Unusual(OUT_OF_RANGE)


def _signs(solver: Solver, top: Matrix) -> Matrix:
    """Householder's method is an LU of Q's top less these signs, which keep the pivots over 1."""
    n = len(top)
    if n > _SIGN_BLOCK:
        head, tail = slice(n // 2), slice(n // 2, n)
        first = _signs(solver, top[head, head])
        solver.divide(top[head, head], top[head, tail], lower=True, unit=True)
        solver.divide(top[head, head].T, top[tail, head].T, lower=True)
        solver.add(top[tail, tail], top[tail, head], top[head, tail], -1)
        return np.concatenate([first, _signs(solver, top[tail, tail])])
    signs, most = np.empty(n, top.dtype), 1 - float(np.finfo(top.dtype).eps) ** 0.5
    for i in range(n):
        if not abs(pivot := top.item(i, i)) < most:  # LAPACK reflects no column that is done
            raise Unusual(UNREFLECTED)
        signs[i] = sign = -math.copysign(1, pivot)
        top[i, i] = pivot - sign
        below = top[i + 1 :, i : i + 1]
        below /= pivot - sign
        top[i + 1 :, i + 1 :] -= below * top[i, i + 1 :]
    return signs


def qr(solver: Solver, a: Matrix, r: Matrix, q: Matrix | None) -> None:
    """Fills `r`, and `q` if it is wanted, for a stack of tall matrices."""
    passes = _Passes(solver, a.shape)
    for i in np.ndindex(a.shape[:-2]):
        basis = passes.signed(a[i], passes.factor(a[i], None if q is None else q[i])[0])
        r[i] = basis.r
        if q is not None:
            passes.write_q(q[i], a[i], basis)


def svd(
    solver: Solver,
    a: Matrix,
    vectors: Any,
    library: Callable[[Matrix], tuple[Any, Any, Any]],
    read: Callable[[Any], Matrix] = np.asarray,
) -> tuple[Any, Any, Any]:
    """U, S and Vᵀ of a stack of tall or wide matrices, from the `library`'s of square ones.

    `vectors` has the shape of `a`, and becomes the long factor. With None, only S is wanted. It and
    the results are the library's own arrays, whose memory `read` gives.
    """
    is_wide = a.shape[-2] < a.shape[-1]

    def upright(x: Matrix) -> Matrix:
        return x.mT if is_wide else x

    a, long = upright(a), None if vectors is None else upright(read(vectors))
    passes, bases = _Passes(solver, a.shape), {}
    r = solver.temporary((*a.shape[:-2], a.shape[-1], a.shape[-1]))
    for i in np.ndindex(a.shape[:-2]):
        basis = passes.factor(a[i], None if long is None else long[i])[0]
        if long is not None:
            bases[i] = basis = passes.signed(a[i], basis)
        r[i] = basis.r
    u, s, vh = library(upright(r))
    if not np.isfinite(read(s)).all():
        raise Unusual(UNCONVERGED)
    if long is None:
        return u, s, vh
    small = read(vh).mT if is_wide else read(u)
    for i, basis in bases.items():
        passes.write_product(long[i], a[i], basis, small[i])
    return (u, s, vectors) if is_wide else (vectors, s, vh)


def reduced_system(solver: Solver, a: Matrix, b: Matrix) -> tuple[Matrix, Matrix]:
    """Least squares of n + 1 rows with the solutions, residuals and singular values of these.

    They are R over a row of zeros, and Qᵀ·b over the residuals' norms.
    """
    (*batch, m, n), columns = a.shape, b.shape[-1]
    passes = _Passes(solver, a.shape, columns)
    r, y = (np.zeros((*batch, n + 1, x), solver.dtype) for x in (n, columns))
    for i in np.ndindex(a.shape[:-2]):
        squares = np.einsum("ij,ij->j", b[i], b[i], dtype=solver.dtype)
        _require_range(squares[b[i].any(0)], m)
        basis, projected = passes.factor(a[i], None, b[i])
        solver.solve_triangular(y[i][:n], basis.last, projected, lower=True)
        solver.solve_triangular(x := np.empty_like(y[i][:n]), basis.r, y[i][:n], lower=False)
        r[i][:n], y[i][n] = basis.r, passes.residual_norms(a[i], x, b[i])
    return r, y
