"""The generalised ufuncs behind `numpy.linalg`, which work in float64 whatever they are given."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.linalg import _umath_linalg

from fmm_backends import linalg
from fmm_backends.core.dtypes import Array, Matrix, cached_name_of
from fmm_backends.linalg import Solver, each
from fmm_backends.machine import frameworks
from fmm_backends.scopes.scope import Scope, without_policy


def _cholesky(solver: Solver, a: Matrix, *, upper: bool) -> Matrix:
    out = np.empty(a.shape)
    each(solver.cholesky, *((out.mT, a.mT) if upper else (out, a)))
    return out


def _solve(solver: Solver, a: Matrix, b: Matrix, *, of_vectors: bool = False) -> Matrix:
    out, (lu, pivots) = np.empty(b.shape[:-1] if of_vectors else b.shape), solver.room_for_lu(a)

    def solve(x: Matrix, a: Matrix, b: Matrix) -> None:
        solver.lu(lu, a, pivots)
        solver.lu_solve(x, lu, pivots, b)

    linalg.each_system(solver, solve, out.reshape(b.shape), a, b)
    return out


def _inv(solver: Solver, a: Matrix) -> Matrix:
    each(solver.inverse, out := np.empty(a.shape), a, room=solver.room_for_lu(a))
    return out


def _slogdet(solver: Solver, a: Matrix) -> tuple[Array, Array]:
    (lu, pivots), sign, log = solver.room_for_lu(a), np.empty(a.shape[:-2]), np.empty(a.shape[:-2])
    for i in np.ndindex(a.shape[:-2]):
        solver.lu(lu, a[i], pivots)
        sign[i], log[i] = linalg.sign(lu, pivots), np.log(np.abs(lu.diagonal())).sum()
    return sign[()], log[()]


def _det(solver: Solver, a: Matrix) -> Array:
    sign, log = _slogdet(solver, a)
    return sign * np.exp(log)


def _flag_range(det: Array) -> None:
    """Has NumPy warn, raise or keep quiet as it would of a determinant that is out of range."""
    sizes, info = np.abs(det), np.finfo(float)
    if (sizes > info.max).any():
        _umath_linalg.det(np.diag([1e200, 1e200]))
    if (sizes < info.smallest_normal).any():
        _umath_linalg.det(np.diag([1e-200, 1e-200]))


ROUTINES: dict[Any, tuple[str, Callable[..., Any]]] = {
    _umath_linalg.cholesky_lo: ("cholesky", partial(_cholesky, upper=False)),
    _umath_linalg.cholesky_up: ("cholesky", partial(_cholesky, upper=True)),
    _umath_linalg.solve: ("solve", _solve),
    _umath_linalg.solve1: ("solve", partial(_solve, of_vectors=True)),
    _umath_linalg.inv: ("inv", _inv),
    _umath_linalg.det: ("det", _det),
    _umath_linalg.slogdet: ("slogdet", _slogdet),
}

SELF_TESTS: dict[Any, Callable[[Matrix, Matrix], Any]] = {
    _umath_linalg.cholesky_lo: lambda a, _: np.linalg.cholesky(a),
    _umath_linalg.cholesky_up: lambda a, _: np.linalg.cholesky(a, upper=True),
    _umath_linalg.solve: np.linalg.solve,
    _umath_linalg.solve1: lambda a, b: np.linalg.solve(a, b[:, 0]),
    _umath_linalg.inv: lambda a, _: np.linalg.inv(a),
    _umath_linalg.det: lambda a, _: np.linalg.det(a),
    _umath_linalg.slogdet: lambda a, _: np.linalg.slogdet(a),
}


def attempt(
    function: Any, args: Sequence[Any], kwargs: Mapping[str, Any], scope: Scope, memo: Hashable
) -> Array:
    """`function(*args, **kwargs)` as `numpy.linalg` calls it, or NotImplemented."""
    is_usual = [*kwargs] == ["signature"] and all(type(x) is np.ndarray for x in args)
    stacks = _stacks(function, *args) if is_usual and len(args) == function.nin else None
    if stacks is None or function not in ROUTINES:
        return NotImplemented
    (operation, routine), (*batch, n, _) = ROUTINES[function], stacks[0].shape
    odd = [cached_name_of(x.dtype) for x in args if x.dtype.char not in "fd"]
    dtype = "float64" if set(kwargs["signature"]) <= {*"d->"} else "other"
    if odd:
        dtype = odd[0]
    shape = n, n, *(x.shape[-1] for x in stacks[1:])
    call = linalg.Call(operation, shape, dtype, frameworks.NUMPY, math.prod(batch))
    result = linalg.attempt(
        call._replace(refusal=linalg.unreadable(*args) or linalg.reordered(stacks)),
        scope,
        lambda solver: routine(solver, *stacks),
        lambda: function(*args, **kwargs),
        memo,
    )
    if result is not None and operation == "det":
        without_policy(_flag_range, result)
    return NotImplemented if result is None else result


def _stacks(function: Any, a: Matrix, b: Matrix | None = None) -> tuple[Matrix, ...] | None:
    """The operands as stacks of one batch shape, unless NumPy has an error to raise."""
    if a.ndim < 2 or a.shape[-1] != a.shape[-2]:
        return None
    if b is None:
        return (a,)
    b = b[..., None] if function is _umath_linalg.solve1 else b
    return linalg.broadcast(a, b) if b.ndim > 1 and b.shape[-2] == a.shape[-1] else None
