"""Stand-ins for SciPy's wrappers of LAPACK. Each gives the same outputs, or None to decline.

Results are in Fortran's order. An input is overwritten, where the wrapper would do so, only once
the result is known to be good.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from fmm_backends import linalg
from fmm_backends.core.dtypes import Matrix, cached_name_of
from fmm_backends.linalg import Solver
from fmm_backends.machine import frameworks, signals
from fmm_backends.scopes.scope import Scope

Stock = Callable[..., Any]

_MIXED = "the matrix has another dtype than the solution"


def unusable(
    dtype: np.dtype[Any], factors: Matrix | None, x: Matrix, overwrites: bool
) -> str | None:
    """`x` is copied, which may widen it, and the `factors` are read as they are."""
    if factors is not None and factors.dtype != dtype:
        return _MIXED
    if x.dtype.char not in "fd":
        return f"dtype {x.dtype} is not supported"
    if overwrites and not _opened(x).flags.writeable:
        return "an array that is to be overwritten is read-only"
    return linalg.unreadable(x, x if factors is None else factors)


def _opened(x: Matrix) -> Matrix:
    """A writable view if the memory is so. `solve` hands its loop views that are read-only."""
    with suppress(ValueError):
        (x := x.view()).flags.writeable = True
    return x


def overwrite(target: Matrix, value: Matrix) -> Matrix:
    """Copies a result over the input that the caller has given up for it."""
    signals.held_back(linalg.copy, *np.atleast_2d(_opened(target), value))
    return target


def _attempt(
    operation: str,
    scope: Scope,
    stock: Any,
    arrays: tuple[Matrix | None, Matrix],
    may_overwrite: bool,
    fill: Callable[[Solver, Matrix, Matrix], None],
    theirs: Stock,
) -> Matrix | None:
    """The result takes the shape of the last of `arrays`, or its place. The first are factors."""
    factors, x = arrays
    if not 0 < x.ndim <= 2 or (factors is not None and factors.shape != (len(x), len(x))):
        return None
    dtype, columns = stock.dtype, x if x.ndim == 2 else x[:, None]
    overwrites = may_overwrite and x.flags.f_contiguous and x.dtype == dtype

    def ours(solver: Solver) -> Matrix:
        out = solver.stand_in(x) if overwrites else np.empty(x.shape, dtype, "F")
        fill(solver, out.reshape(columns.shape), columns)
        return out

    shape = x.shape if factors is None else (len(x), *columns.shape)
    call = linalg.Call(operation, shape, cached_name_of(dtype), frameworks.NUMPY)
    call = call._replace(refusal=unusable(dtype, factors, x, overwrites))
    out = linalg.attempt(call, scope, ours, theirs)
    return overwrite(x, out) if overwrites and out is not None else out


def _with_info(x: Matrix | None, *others: Matrix) -> Any:
    return None if x is None else (x, *others, 0)


def potrf(
    scope: Scope, stock: Stock, a: Matrix, lower: Any = 0, clean: Any = 1, overwrite_a: Any = 0
) -> Any:
    def fill(solver: Solver, out: Matrix, a: Matrix) -> None:
        solver.cholesky(*((out, a) if lower else (out.T, a.T)), clean=bool(clean))

    def theirs() -> Any:
        return stock(a, lower=lower, clean=clean)

    if not are_flags(lower, clean, overwrite_a) or a.ndim != 2:
        return None
    return _with_info(_attempt("cholesky", scope, stock, (None, a), overwrite_a, fill, theirs))


def potrs(
    scope: Scope, stock: Stock, c: Matrix, b: Matrix, lower: Any = 0, overwrite_b: Any = 0
) -> Any:
    def fill(solver: Solver, out: Matrix, b: Matrix) -> None:
        solver.cholesky_solve(out, c if lower else c.T, b)

    def theirs() -> Any:
        return stock(c, b, lower=lower)

    if not are_flags(lower, overwrite_b):
        return None
    return _with_info(_attempt("cholesky_solve", scope, stock, (c, b), overwrite_b, fill, theirs))


def trtrs(
    scope: Scope, stock: Stock, a: Matrix, b: Matrix, *, overwrite_b: Any = 0, **how: Any
) -> Any:
    lower, trans, unit = (how.get(name, 0) for name in ("lower", "trans", "unitdiag"))

    def fill(solver: Solver, out: Matrix, b: Matrix) -> None:
        solver.solve_triangular(out, a.T if trans else a, b, bool(lower) != bool(trans), bool(unit))

    def theirs() -> Any:
        return stock(a, b, **how)

    if not are_flags(lower, unit, overwrite_b, 1 if trans == 2 else trans):
        return None
    return _with_info(_attempt("solve_triangular", scope, stock, (a, b), overwrite_b, fill, theirs))


def getrf(scope: Scope, stock: Any, a: Matrix, overwrite_a: Any = 0) -> Any:
    if not are_flags(overwrite_a) or a.ndim != 2:
        return None
    pivots = np.empty(min(a.shape), np.int32)

    def fill(solver: Solver, out: Matrix, a: Matrix) -> None:
        solver.lu(out, a, pivots)

    lu = _attempt("lu", scope, stock, (None, a), overwrite_a, fill, lambda: stock(a))
    return _with_info(lu, pivots.astype(stock.int_dtype, copy=False))


def getrs(
    scope: Scope,
    stock: Stock,
    lu: Matrix,
    piv: Any,
    b: Matrix,
    trans: Any = 0,
    overwrite_b: Any = 0,
) -> Any:
    def fill(solver: Solver, out: Matrix, b: Matrix) -> None:
        solver.lu_solve(out, lu, piv, b, bool(trans))

    def theirs() -> Any:
        return stock(lu, piv, b, trans=trans)

    is_usual = type(lu) is type(piv) is np.ndarray and piv.shape == b.shape[:1]
    if not (is_usual and piv.dtype.kind == "i" and are_flags(overwrite_b, trans == 2 or trans)):
        return None
    return _with_info(_attempt("lu_solve", scope, stock, (lu, b), overwrite_b, fill, theirs))


def are_flags(*values: Any) -> bool:
    """The wrappers convert or refuse anything else in ways of their own."""
    return all(isinstance(x, int | np.bool_ | np.integer) and x in (0, 1) for x in values)


STAND_INS: dict[str, Callable[..., Any]] = {
    x.__name__: x for x in (potrf, potrs, trtrs, getrf, getrs)
}
