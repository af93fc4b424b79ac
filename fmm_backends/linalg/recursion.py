"""Cholesky, LU with partial pivoting and a triangular solve, by halves and in place.

Nearly all the arithmetic is in `update`. The engine does the small blocks by substitution, and
inverts none, so LAPACK's backward error bounds hold wherever the updates keep the classical bound.
"""

from fmm_backends.core.dtypes import Matrix
from fmm_backends.core.guard import Verdict
from fmm_backends.core.planner.method import Method
from fmm_backends.core.policy import Policy
from fmm_backends.core.tree import Tree
from fmm_backends.engines import host
from fmm_backends.linalg.updating import update

NOT_FINITE = "an entry is NaN or Inf, or the matrix is singular"
NOT_POSITIVE = "the matrix is not positive definite, or nearly not"

# The longest sides of the blocks at the foot of each recursion.
CHOLESKY_BLOCK, LU_BLOCK, SOLVE_BLOCK = 288, 96, 576
_GRAIN = 48  # halves are whole tiles where they can be


class Unusual(Exception):
    """The framework must make this call, for the reason given. No input has changed."""


class Recursion:
    """The algorithms for one dtype, under a policy. It keeps the verdicts of its updates."""

    def __init__(self, dtype: str, policy: Policy, threads: int) -> None:
        self.policy, self.threads = policy, threads
        self.blocks = host.factoring(dtype, threads)
        self.verdicts = [Verdict(Method(Tree.leaf()))]

    def add(
        self, c: Matrix, a: Matrix, b: Matrix, alpha: float, policy: Policy, lower: bool = False
    ) -> None:
        self.verdicts.append(update(c, a, b, alpha, policy, self.threads, lower))

    @property
    def entrywise(self) -> Policy:
        """A pivot may be small beside the other entries, so no preset lets a factor lose it."""
        return self.policy.entrywise()

    def cholesky(self, a: Matrix) -> None:
        """Replaces the lower triangle with L, where L·Lᵀ = A."""
        if len(a) <= CHOLESKY_BLOCK:
            if not self.blocks.cholesky(a):
                raise Unusual(NOT_POSITIVE)
            return
        h = _half(len(a))
        self.cholesky(a[:h, :h])
        self.solve(a[:h, :h], a[h:, :h].T, self.entrywise, lower=True)
        self.add(a[h:, h:], a[h:, :h], a[h:, :h].T, -1, self.entrywise, lower=True)
        self.cholesky(a[h:, h:])

    def lu(self, a: Matrix, pivots: Matrix) -> None:
        """Replaces A with L − I + U, where L·U is A after row i is swapped with row pivots[i]."""
        m, n = a.shape
        if n <= min(m, LU_BLOCK):
            if not self.blocks.lu(a, pivots):
                raise Unusual(NOT_FINITE)
            return
        h = m if m < n else _half(n)
        self.lu(a[:, :h], pivots[:h])
        self.blocks.swap_rows(a[:, h:], pivots[:h], False)
        self.solve(a[:h, :h], a[:h, h:], self.entrywise, lower=True, unit=True)
        if h < m:
            self.add(a[h:, h:], a[h:, :h], a[:h, h:], -1, self.entrywise)
            self.lu(a[h:, h:], pivots[h:])
            self.blocks.swap_rows(a[h:, :h], pivots[h:], False)
            pivots[h:] += h

    def solve(self, t: Matrix, b: Matrix, policy: Policy, lower: bool, unit: bool = False) -> None:
        """Replaces B with T⁻¹·B. Only one triangle of T matters, and no `unit` diagonal."""
        if len(t) <= SOLVE_BLOCK:
            if not self.blocks.solve(t, b, lower, unit):
                raise Unusual(NOT_FINITE)
            return
        h = _half(len(t))
        first, second = slice(h), slice(h, None)
        if not lower:
            first, second = second, first
        self.solve(t[first, first], b[first], policy, lower, unit)
        self.add(b[second], t[second, first], b[first], -1, policy)
        self.solve(t[second, second], b[second], policy, lower, unit)


def _half(n: int) -> int:
    return round(n / 2 / _GRAIN) * _GRAIN if n > 2 * _GRAIN else n // 2
