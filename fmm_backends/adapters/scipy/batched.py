"""Stand-ins for the compiled loops behind SciPy's `solve` and `inv`, and from 1.18 its `cholesky`.

Each returns a result and an empty list of complaints, or None to decline. A matrix that SciPy would
complain of, or would give a cheaper routine for its structure, is declined.
"""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy
from scipy.linalg import bandwidth, get_lapack_funcs

from fmm_backends import linalg
from fmm_backends.adapters.scipy.lapack import Stock, are_flags, overwrite, unusable
from fmm_backends.core.dtypes import Matrix
from fmm_backends.linalg import Solver, Unusual, doubt
from fmm_backends.machine import signals
from fmm_backends.scopes.scope import Scope

ILL_CONDITIONED = "the matrix is so ill-conditioned that SciPy may warn"
_STRUCTURED = "SciPy has a routine for the matrix's structure"

_DETECT, _GENERAL, _POSITIVE = -1, 0, 101  # `assume_a`
_MIRRORS_FACTOR = scipy.__version__.startswith("1.17.")  # in a matrix that `solve` overwrites
# LAPACK's estimate is at most the condition number, and seldom under a third of it. The library's
# own factors may double that number.
_MARGIN = 6


class _Factors(NamedTuple):
    """Those of `a`: LU, or without `pivots` a Cholesky factor of its lower triangle."""

    solver: Solver
    a: Matrix
    values: Matrix
    pivots: Matrix | None

    @classmethod
    def of(
        cls,
        solver: Solver,
        room: Matrix,
        a: Matrix,
        structure: int,
        lower: bool,
        clean: bool = True,
    ) -> "_Factors":
        """They are made in `room`."""
        if structure == _DETECT:
            if not (a[0, -1] and a[-1, 0]) and (0 in (bands := bandwidth(a)) or max(bands) == 1):
                raise Unusual(_STRUCTURED)
            structure = _POSITIVE if solver.is_symmetric(a) else _GENERAL
        if structure == _POSITIVE:
            room, a = (room, a) if lower else (room.T, a.T)
            solver.cholesky(room, a, clean)
            return cls(solver, a, room, None)
        solver.lu(room, a, pivots := np.empty(len(a), np.int32))
        return cls(solver, a, room, pivots)

    def solve(self, out: Matrix, b: Matrix, transposed: bool = False) -> None:
        if self.pivots is None:
            self.solver.cholesky_solve(out, self.values, b)
        else:
            self.solver.lu_solve(out, self.values, self.pivots, b, transposed)

    def invert(self, out: Matrix) -> None:
        if self.pivots is None:
            self.solver.cholesky_inverse(out, self.values)
        else:
            self.solver.lu_inverse(out, self.values, self.pivots, left=True)

    def norm(self, is_exact: bool) -> float:
        """The larger of the 1-norm and the ∞-norm, as SciPy's releases take either; or a bound."""
        if self.pivots is not None:
            return self.solver.norm(self.a)
        if not is_exact:
            roots = np.sqrt(self.a.diagonal(), dtype=float)
            return float(roots.max() * roots.sum())
        sums = -np.abs(self.a.diagonal(), dtype=float)
        for top in range(0, len(sums), 128):
            rows = np.abs(np.tril(self.a[top : top + 128, : top + 128], top))
            sums[top : top + 128] += rows.sum(1)
            sums[: top + 128] += rows.sum(0)
        return float(sums.max())

    @property
    def most_condition(self) -> float:
        return 1 / float(_MARGIN * np.finfo(self.a.dtype).eps)

    def require_condition(self) -> None:
        """A few random solves clear most matrices. LAPACK's estimate takes far longer."""
        n = len(self.a)
        vectors = doubt.random_vectors(n, self.a.dtype)
        self.solve(images := np.empty_like(vectors), vectors)
        inverse = math.sqrt(n) * doubt.norm_bound(images)
        if self.norm(is_exact=False) * inverse < self.most_condition:
            return
        if self.pivots is None:
            is_upper = not self.values.flags.f_contiguous
            values = self.values.T if is_upper else self.values
            estimate = get_lapack_funcs("pocon", (values,))
            rcond, _ = estimate(values, self.norm(is_exact=True), "U" if is_upper else "L")
        else:
            estimate, norm = get_lapack_funcs("gecon", (self.values,)), self.norm(is_exact=True)
            rcond = min(estimate(self.values, norm, kind)[0] for kind in "1I")
        if not rcond * self.most_condition > 1:
            raise Unusual(ILL_CONDITIONED)


def _structured(structure: int) -> str | None:
    return None if structure in (_DETECT, _GENERAL, _POSITIVE) else _STRUCTURED


def solve(scope: Scope, stock: Stock, a: Matrix, b: Matrix, structure: int, *flags: Any) -> Any:
    if len(flags) != 4 or not are_flags(*flags):
        return None
    lower, transposed, overwrite_a, overwrite_b = map(bool, flags)

    def ours(solver: Solver) -> tuple[Matrix, Matrix]:
        room = solver.stand_in(a) if overwrite_a else solver.temporary(a.shape[-2:], "F")
        out = solver.stand_in(b) if overwrite_b else np.empty(b.shape, b.dtype)
        for i in np.ndindex(a.shape[:-2]):
            factors = _Factors.of(solver, room, a[i], structure, lower, clean=not overwrite_a)
            factors.require_condition()
            factors.solve(out[i], b[i], transposed)
            if overwrite_a and factors.pivots is None and _MIRRORS_FACTOR:
                solver.mirror(factors.values)
        return out, room

    refusal = unusable(a.dtype, b, a, overwrite_a) or unusable(a.dtype, a, b, overwrite_b)
    refusal = _structured(structure) or refusal
    call = linalg.Call.of(
        "solve", a, b.shape[-1], refusal=refusal, is_definite=structure == _POSITIVE
    )
    done = linalg.attempt(
        call, scope, ours, lambda: stock(a, b, structure, lower, transposed, 0, 0)
    )
    if done is None:
        return None

    def deliver(x: Matrix, factors: Matrix) -> Matrix:
        if overwrite_a:
            overwrite(a, factors)
        return overwrite(b, x) if overwrite_b else x

    return signals.held_back(deliver, *done), []


def inv(scope: Scope, stock: Stock, a: Matrix, structure: int, *flags: Any) -> Any:
    if len(flags) != 2 or not are_flags(*flags):
        return None
    overwrites, lower = map(bool, flags)

    def ours(solver: Solver) -> Matrix:
        room = solver.temporary(a.shape[-2:], "F")
        out = solver.stand_in(a) if overwrites else np.empty(a.shape, a.dtype)
        for i in np.ndindex(a.shape[:-2]):
            factors = _Factors.of(solver, room, a[i], structure, lower)
            factors.invert(out[i])
            most = factors.most_condition / solver.norm(out[i])
            if not (factors.norm(is_exact=False) < most or factors.norm(is_exact=True) < most):
                raise Unusual(ILL_CONDITIONED)
        return out

    call = linalg.Call.of(
        "inv", a, refusal=_structured(structure) or unusable(a.dtype, a, a, overwrites)
    )
    out = linalg.attempt(call, scope, ours, lambda: stock(a, structure, False, lower))
    return None if out is None else (overwrite(a, out) if overwrites else out, [])


def cholesky(scope: Scope, stock: Stock, a: Matrix, *flags: Any) -> Any:
    if len(flags) != 3 or not are_flags(*flags):
        return None
    lower, overwrites, clean = map(bool, flags)

    def ours(solver: Solver) -> Matrix:
        order: Literal["C", "F"] = "C" if a.flags.c_contiguous else "F"
        out = solver.stand_in(a, order) if overwrites else np.empty(a.shape, a.dtype)
        stacks = (out, a) if lower else (out.mT, a.mT)
        linalg.each(solver.cholesky, *stacks, clean=clean or not overwrites)
        return out

    call = linalg.Call.of("cholesky", a, refusal=unusable(a.dtype, a, a, overwrites))
    out = linalg.attempt(call, scope, ours, lambda: stock(a, lower, False, clean))
    return None if out is None else (overwrite(a, out) if overwrites else out, [])


STAND_INS: dict[str, Callable[..., Any]] = {"_solve": solve, "_inv": inv, "_cholesky": cholesky}
