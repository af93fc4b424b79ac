"""Whether the library, in its own order of sums, might have met a pivot that it cannot use.

Its factors and ours are both exact for matrices within γ·|L||U| of A, where γ is about n·u. So it
can fail where we have not only if A is about that near to a singular matrix. A pivot does not show
that, since its error grows with the coefficients of the dependence. Random solves do.
"""

import math

import numpy as np

from fmm_backends.core.dtypes import Matrix
from fmm_backends.core.policy import Policy
from fmm_backends.engines import host
from fmm_backends.linalg.recursion import NOT_POSITIVE, Recursion, Unusual

NEARLY_SINGULAR = "the matrix is singular, or nearly so"

# Eight Gaussian vectors see less than a tenth of a matrix's norm about once in ten million times.
_VECTORS, _UNDERESTIMATE = 8, 10
_SMALLEST = 16  # pivots, which are also held against their own rounding errors
_MOST_CORRECTION = 1 / 4  # it is 1 for a singular matrix
_STRIP = 512  # rows


def random_vectors(n: int, dtype: np.dtype[np.generic]) -> Matrix:
    return np.random.default_rng(0).standard_normal((n, _VECTORS)).astype(dtype)


def norm_bound(images: Matrix) -> float:
    """On the Frobenius norm of the matrix that has made these of `random_vectors`."""
    return _UNDERESTIMATE * math.sqrt(np.square(images, dtype=float).sum() / _VECTORS)


def require_definite(recursion: Recursion, factor: Matrix, diagonal: Matrix) -> None:
    """Raises `Unusual` unless H, which is A with its `diagonal` scaled to 1, is clearly definite.

    Cholesky cannot fail if H has no eigenvalue under n·γ (Demmel). Independent errors take the
    square root of both counts, which leaves γ for each of the two factorisations. We double that.
    """
    n, policy = len(factor), _classical(recursion)
    least = 2 * (n + 1) * float(np.finfo(factor.dtype).eps)
    roots = np.sqrt(diagonal, dtype=factor.dtype)[:, None]
    x = roots * random_vectors(n, factor.dtype)
    recursion.solve(factor, x, policy, lower=True)
    if norm_bound(x) ** 2 * least < 1:  # the trace of H⁻¹
        return
    before = np.square(x, dtype=float).sum()
    recursion.solve(factor.T, x, policy, lower=False)
    if not np.square(roots * x, dtype=float).sum() * least < before:  # a step of inverse iteration
        raise Unusual(NOT_POSITIVE)


def require_regular(recursion: Recursion, lu: Matrix, pivots: Matrix, a: Matrix) -> None:
    """Raises `Unusual` unless the square that the pivots have chosen is clearly not singular."""
    n, eps, policy = len(pivots), float(np.finfo(lu.dtype).eps), _classical(recursion)
    sizes = np.abs(lu.diagonal())
    for i in {*np.argsort(sizes)[:_SMALLEST], n - 1}:  # which another order might cancel exactly
        if not sizes[i] > 2 * math.sqrt(i) * eps * np.abs(lu[i, :i] * lu[:i, i]).sum():
            raise Unusual(NEARLY_SINGULAR)

    def solved(b: Matrix) -> Matrix:
        recursion.blocks.swap_rows(b, pivots, False)
        recursion.solve(lu[:n, :n], b[:n], policy, lower=True, unit=True)
        recursion.solve(lu[:n, :n], b[:n], policy, lower=False)
        return b[:n]

    (scanner,), _ = host.operands(a[:, :n], a, recursion.threads)
    b = scanner.moments(None)[0].peak[:, None] * random_vectors(len(a), lu.dtype)
    x = solved(b.copy())
    if norm_bound(x) * n * (n * eps) < 1:  # the condition number, with rows that peak at 1
        return
    # A step of refinement measures A⁻¹·ΔA itself, whatever the scaling of the columns.
    for top in range(0, len(a), _STRIP):
        rows = a[top : top + _STRIP, :n].astype(lu.dtype, copy=False)
        recursion.add(b[top : top + _STRIP], rows, x, -1, policy)
    corrections, sizes = (np.abs(z).sum(1) for z in (solved(b), x))
    if not (corrections <= _MOST_CORRECTION * sizes).all():
        raise Unusual(NEARLY_SINGULAR)


def _classical(recursion: Recursion) -> Policy:
    return Policy(max_workspace=recursion.policy.max_workspace)
