"""QR, SVD and least squares in `numpy.linalg`, and the heavy calls there that we only time.

`qr` is taken whole, since its two ufuncs pass reflectors between them. The others are ufuncs, which
then run on the small problem.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.linalg import _umath_linalg

from fmm_backends import linalg
from fmm_backends.core.dtypes import Array, Matrix, cached_name_of
from fmm_backends.linalg import Solver, tall
from fmm_backends.scopes.scope import Scope

Routine = Callable[..., Any]

_QRResult = type(np.linalg.qr(np.ones((1, 1))))


def _qr(solver: Solver, _: Routine, a: Matrix, mode: str) -> Any:
    q = np.empty(a.shape) if mode == "reduced" else None
    tall.qr(solver, a, r := np.empty((*a.shape[:-2], a.shape[-1], a.shape[-1]), a.dtype), q)
    top = np.empty_like(a[..., : a.shape[-1], :])  # NumPy's R has the layout of such a triangle
    top[...] = r
    r = np.triu(top)
    return r if q is None else _QRResult(q.astype(a.dtype, copy=False), r)


def _svd(solver: Solver, stock: Routine, a: Matrix) -> Any:
    return tall.svd(solver, a, np.empty(a.shape), stock)


def _singular_values(solver: Solver, stock: Routine, a: Matrix) -> Any:
    return tall.svd(solver, a, None, lambda r: (None, stock(r), None))[1]


def _lstsq(solver: Solver, stock: Routine, a: Matrix, b: Matrix, rcond: Any) -> Any:
    return stock(*tall.reduced_system(solver, a, b), rcond)


# NumPy 2.0 has one ufunc for wide matrices and one for tall ones.
_UFUNCS: dict[str, tuple[str, Routine | None]] = {
    "svd svd_m svd_n": ("svd", _singular_values),
    "svd_s svd_m_s svd_n_s": ("svd", _svd),
    "svd_f svd_m_f svd_n_f": ("svd", None),
    "lstsq lstsq_m lstsq_n": ("lstsq", _lstsq),
    "eigh_lo eigh_up eigvalsh_lo eigvalsh_up": ("eigh", None),
    "eig eigvals": ("eig", None),
}
ROUTINES: dict[Any, tuple[str, Routine | None]] = {np.linalg.qr: ("qr", _qr)} | {
    getattr(_umath_linalg, name): row
    for names, row in _UFUNCS.items()
    for name in names.split()
    if hasattr(_umath_linalg, name)
}

SELF_TESTS: dict[Routine, Callable[[Matrix, Matrix], Any]] = {
    _qr: lambda a, _: np.linalg.qr(a),
    _svd: lambda a, _: np.linalg.svd(a, full_matrices=False),
    _singular_values: lambda a, _: np.linalg.svdvals(a),
    _lstsq: np.linalg.lstsq,
}


def leave_out(routine: Routine) -> str:
    """Only times its calls from now on. Returns its operation."""
    for function, (operation, own) in ROUTINES.items():
        if own is routine:
            ROUTINES[function] = (name := operation), None
    return name


def attempt(
    function: Any, args: Sequence[Any], kwargs: Mapping[str, Any], scope: Scope, memo: Hashable
) -> Array:
    """`function(*args, **kwargs)`, or NotImplemented."""
    operation, routine = ROUTINES[function]
    try:
        inputs, is_usual = _read(function, args, kwargs)
    except TypeError:
        return NotImplemented
    arrays = inputs[: 2 if operation == "lstsq" else 1]
    if not all(type(x) is np.ndarray and x.ndim > 1 for x in arrays):
        return NotImplemented
    a, *others = arrays
    is_usual = is_usual and all(x.shape[:-1] == a.shape[:-1] for x in others)
    odd = [cached_name_of(x.dtype) for x in arrays if x.dtype.char not in "fd"]
    call = linalg.Call.of(operation, a, *(x.shape[-1] for x in others))
    call = call._replace(dtype=odd[0] if odd else "float64")
    if routine is None or not is_usual:
        linalg.miss(call, scope, memo)
        return NotImplemented
    stock = partial(function, **kwargs)
    result = linalg.attempt(
        call._replace(refusal=linalg.unreadable(*arrays) or linalg.reordered(arrays)),
        scope,
        lambda solver: routine(solver, stock, *inputs),
        lambda: stock(*args),
        memo,
    )
    return NotImplemented if result is None else result


def _read(function: Any, args: Sequence[Any], kwargs: Mapping[str, Any]) -> tuple[Any, bool]:
    """A routine's arguments, and whether they ask for what it gives."""
    if function is np.linalg.qr:
        a, mode = (lambda a, mode="reduced": (a, mode))(*args, **kwargs)
        return (a, mode), type(mode) is str and mode in ("reduced", "r")
    if len(args) != function.nin:
        raise TypeError
    return args, [*kwargs] == ["signature"] and set(kwargs["signature"]) <= {*"di->"}
