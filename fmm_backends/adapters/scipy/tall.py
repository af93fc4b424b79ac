"""Stand-ins behind SciPy's `qr`, `svd` and `lstsq`. Each gives the same outputs, or None.

Up to SciPy 1.17 they stand in for wrappers of LAPACK, but for `qr`, whose wrappers pass reflectors
between them. From 1.18 they stand in for compiled loops. No input is overwritten.
"""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from fmm_backends import linalg
from fmm_backends.adapters.scipy.lapack import Stock, are_flags
from fmm_backends.core.dtypes import Matrix
from fmm_backends.linalg import Solver, Unusual, tall
from fmm_backends.scopes.scope import Scope

Order = Literal["C", "F"]

_ECONOMIC = 31  # as the loop numbers its modes
_MIXED = "the arrays are of different dtypes"


def _attempt(
    operation: str,
    scope: Scope,
    arrays: tuple[Matrix, ...],
    is_thin: bool,
    ours: Callable[[Solver], Any],
    theirs: Stock,
) -> Any:
    a, *others = arrays
    refusal = _MIXED if any(x.dtype != a.dtype for x in others) else linalg.unreadable(*arrays)
    call = linalg.Call.of(operation, a, *(x.shape[-1] for x in others), refusal=refusal)
    if is_thin:
        return linalg.attempt(call, scope, ours, theirs)
    linalg.miss(call, scope)
    return None


def _factors(solver: Solver, a: Matrix, overwrites: bool, order: Order) -> tuple[Matrix, Matrix]:
    q = solver.stand_in(a) if overwrites else np.empty(a.shape, a.dtype, order)
    tall.qr(solver, a, r := np.empty((*a.shape[:-2], a.shape[-1], a.shape[-1]), a.dtype), q)
    return q, r


def qr(scope: Scope, stock: Stock, a: Any, *args: Any, **kwargs: Any) -> Any:
    if type(a) is not np.ndarray or a.ndim != 2:
        return None
    names = "overwrite_a", "lwork", "mode", "pivoting", "check_finite"
    how = dict(zip(names, args, strict=False)) | kwargs
    flags = overwrites, pivots = how.get("overwrite_a", False), how.get("pivoting", False)
    is_plain = len(how) == len(args) + len(kwargs) and how.keys() <= {*names} and are_flags(*flags)
    is_thin = is_plain and str(how.get("mode")) == "economic" and not pivots
    return _attempt(
        "qr",
        scope,
        (a,),
        is_thin and how.get("lwork") is None,
        lambda solver: _factors(solver, a, bool(overwrites and a.flags.f_contiguous), "F"),
        lambda: stock(a, mode="economic"),
    )


def qr_loop(scope: Scope, stock: Stock, a: Matrix, overwrites: Any, mode: int, pivots: Any) -> Any:
    return _attempt(
        "qr",
        scope,
        (a,),
        mode == _ECONOMIC and are_flags(pivots) and not pivots,
        lambda solver: (*_factors(solver, a, bool(overwrites), "C"), None, None, []),
        lambda: stock(a, False, mode, pivots),
    )


def _decomposed(solver: Solver, a: Matrix, has_vectors: Any, order: Order, stock: Stock) -> Any:
    """The last of `stock`'s outputs is true if it has failed."""

    def library(r: Matrix) -> Any:
        *factors, failure = stock(r)
        if failure:
            raise Unusual(tall.UNCONVERGED)
        return factors if len(factors) == 3 else (None, *factors, None)

    return tall.svd(solver, a, np.empty(a.shape, a.dtype, order) if has_vectors else None, library)


def _is_thin(has_vectors: Any, is_full: Any) -> bool:
    return are_flags(has_vectors, is_full) and not (has_vectors and is_full)


def gesdd(scope: Scope, stock: Any, a: Matrix, *, compute_uv: Any, **how: Any) -> Any:
    def theirs(x: Matrix = a) -> Any:
        return stock(x, compute_uv=compute_uv, **(how | {"overwrite_a": False}))

    return _attempt(
        "svd",
        scope,
        (a,),
        _is_thin(compute_uv, how["full_matrices"]),
        lambda solver: (*_decomposed(solver, a, compute_uv, "F", theirs), 0),
        theirs,
    )


def svd_loop(
    scope: Scope, stock: Stock, a: Matrix, driver: str, has_vectors: Any, is_full: Any, _: Any
) -> Any:
    def theirs(x: Matrix = a) -> Any:
        return stock(x, driver, has_vectors, is_full, False)

    def ours(solver: Solver) -> Any:
        return *(x for x in _decomposed(solver, a, has_vectors, "C", theirs) if x is not None), []

    return _attempt("svd", scope, (a,), _is_thin(has_vectors, is_full), ours, theirs)


def _lengthened(x: Matrix, b: Matrix, order: Order) -> Matrix:
    """LAPACK's solution has the rows of b. SciPy reads the residuals from those past the n-th."""
    whole = np.zeros(b.shape, x.dtype, order)
    whole[tuple(map(slice, x.shape))] = x
    return whole


def gelsd(scope: Scope, stock: Stock, a: Matrix, b: Matrix, *how: Any) -> Any:
    columns = b if b.ndim == 2 else b[:, None]

    def ours(solver: Solver) -> Any:
        x, *rest = stock(*tall.reduced_system(solver, a, columns), *how)
        return _lengthened(x if b.ndim == 2 else x[:, 0], b, "F"), *rest

    return _attempt("lstsq", scope, (a, columns), b.ndim <= 2, ours, lambda: stock(a, b, *how))


def lstsq_loop(
    scope: Scope, stock: Stock, a: Matrix, b: Matrix, cond: float, driver: str, *_: Any
) -> Any:
    def theirs(x: Matrix = a, y: Matrix = b) -> Any:
        return stock(x, y, cond, driver, False, False)

    def ours(solver: Solver) -> Any:
        x, *rest = theirs(*tall.reduced_system(solver, a, b))
        return _lengthened(x, b, "C"), *rest

    return _attempt("lstsq", scope, (a, b), driver == "gelsd", ours, theirs)


WRAPPERS: dict[str, Callable[..., Any]] = {"gesdd": gesdd, "gesvd": gesdd, "gelsd": gelsd}
LOOPS: dict[str, Callable[..., Any]] = {"_qr": qr_loop, "_svd": svd_loop, "_lstsq": lstsq_loop}
