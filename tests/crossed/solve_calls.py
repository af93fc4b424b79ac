"""Each library's factorisations and solves. A call takes a matrix, columns and some flags."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg as sla
import torch


class Call(NamedTuple):
    """`matrix` is the kind that it wants. The first flag says if a triangle is the lower."""

    matrix: str
    run: Callable


def _alone(matrix, run):
    return Call(matrix, lambda a, _, *flags: run(a, *flags))


def _pivots(a, first=0):
    """Some valid ones for each matrix of a stack."""
    n = a.shape[-1]
    rows = np.arange(n) + np.arange(n) * 7 % np.arange(n, 0, -1) + first
    return np.broadcast_to(rows.astype(np.int32), a.shape[:-1]).copy()


def _turned(b, left):
    return b if left else b.mT


NUMPY = {
    "cholesky": _alone("definite", lambda a, low, *_: np.linalg.cholesky(a, upper=not low)),
    "solve": Call("general", lambda a, b, *_: np.linalg.solve(a, b)),
    "inv": _alone("general", lambda a, *_: np.linalg.inv(a)),
    "det": _alone("general", lambda a, *_: np.linalg.det(a)),
    "slogdet": _alone("general", lambda a, *_: tuple(np.linalg.slogdet(a))),
    "qr": _alone("tall", lambda a, p, *_: np.linalg.qr(a, "reduced" if p else "r")),
    "svd": _alone("tall", lambda a, p, q, *_: np.linalg.svd(_turned(a, p), False, q)),
    "pinv": _alone("tall", lambda a, p, *_: np.linalg.pinv(_turned(a, p))),
    "lstsq": Call("tall", lambda a, b, p, *_: np.linalg.lstsq(a, b, 1e-3 if p else None)),
}

SCIPY = {
    "cholesky": _alone("definite", lambda a, low, p, q, *_: sla.cholesky(a, low, p, q)),
    "cho_factor": _alone("definite", lambda a, low, p, q, *_: sla.cho_factor(a, low, p, q)[0]),
    "cho_solve": Call("triangle", lambda a, b, low, p, q, *_: sla.cho_solve((a, low), b, p, q)),
    "lu_factor": _alone("oblong", lambda a, p, q, *_: sla.lu_factor(a, p, q)),
    "lu_solve": Call(
        "factors", lambda a, b, p, q, r, *_: sla.lu_solve((a, _pivots(a)), b, +p, q, r)
    ),
    "solve": Call("general", lambda a, b, p, q, r, s: sla.solve(a, b, False, p, q, r, None, s)),
    "solve, detected": Call("symmetric", lambda a, b, p, q, r, _: sla.solve(a, b, p, q, r)),
    "solve, general": Call("general", lambda a, b, *_: sla.solve(a, b, assume_a="gen")),
    "solve, definite": Call(
        "definite", lambda a, b, low, p, q, r: sla.solve(a, b, low, p, q, r, "pos")
    ),
    "solve_triangular": Call(
        "triangle", lambda a, b, low, p, q, r: sla.solve_triangular(a, b, +p, low, False, q, r)
    ),
    "solve_triangular, unit": Call(
        "unit", lambda a, b, low, p, q, _: sla.solve_triangular(a, b, 2 * p, low, True, q, False)
    ),
    "inv": _alone("general", lambda a, p, q, *_: sla.inv(a, p, q)),
    "inv, detected": _alone("symmetric", lambda a, *_: sla.inv(a)),
    "inv, definite": _alone(
        "definite", lambda a, low, p, q, _: sla.inv(a, p, q, assume_a="pos", lower=low)
    ),
    "qr": _alone("tall", lambda a, p, *_: sla.qr(a, mode="economic", check_finite=p)),
    "svd": _alone(
        "tall",
        lambda a, p, q, r, _: sla.svd(
            _turned(a, p), False, q, lapack_driver="gesdd" if r else "gesvd"
        ),
    ),
    "lstsq": Call("tall", lambda a, b, p, *_: sla.lstsq(a, b, 1e-3 if p else None)),
}

_tl = torch.linalg


def _triangular(unit):
    return lambda a, b, low, left, *_: _tl.solve_triangular(
        a, _turned(b, left), upper=not low, left=left, unitriangular=unit
    )


def _cholesky_ex(a, low, *_):
    """Past the pivot that failed, MKL's own result changes from run to run."""
    factor, info = _tl.cholesky_ex(a, upper=not low)
    is_past = (info[..., None] > 0) & (torch.arange(a.shape[-1]) >= info[..., None] - 1)
    return factor.masked_fill_(is_past[..., None] | is_past[..., None, :], 0), info


TORCH = {
    "cholesky": _alone("definite", lambda a, low, *_: _tl.cholesky(a, upper=not low)),
    "cholesky_ex": _alone("definite", _cholesky_ex),
    "cholesky_solve": Call("triangle", lambda a, b, low, *_: torch.cholesky_solve(b, a, not low)),
    "lu_factor": _alone("oblong", lambda a, *_: tuple(_tl.lu_factor_ex(a))),
    "lu_solve": Call(
        "factors",
        lambda a, b, left, p, *_: _tl.lu_solve(
            a, torch.from_numpy(_pivots(a, 1)), _turned(b, left), left=left, adjoint=p
        ),
    ),
    "solve": Call("general", lambda a, b, *_: _tl.solve(a, b)),
    "solve, right": Call("general", lambda a, b, *_: _tl.solve(a, b.mT, left=False)),
    "solve, vectors": Call("general", lambda a, b, *_: _tl.solve(a, b[..., 0])),
    "solve_triangular": Call("triangle", _triangular(False)),
    "solve_triangular, unit": Call("unit", _triangular(True)),
    "inv": _alone("general", lambda a, *_: _tl.inv(a)),
    "det": _alone("general", lambda a, *_: _tl.det(a)),
    "slogdet": _alone("general", lambda a, *_: tuple(_tl.slogdet(a))),
    "qr": _alone("tall", lambda a, p, *_: tuple(_tl.qr(a, "reduced" if p else "r"))),
    "svd": _alone("tall", lambda a, p, *_: tuple(_tl.svd(_turned(a, p), False))),
    "svdvals": _alone("tall", lambda a, p, *_: _tl.svdvals(_turned(a, p))),
}

_jl = jax.lax.linalg


def _substitution(unit):
    def run(a, b, low, left, turns, _):
        flags = {"lower": low, "left_side": left, "transpose_a": turns, "unit_diagonal": unit}
        return _jl.triangular_solve(a, _turned(b, left), **flags)

    return run


JAX = {
    "cholesky": _alone("symmetric", lambda a, *_: jnp.linalg.cholesky(a)),
    "lu": _alone("oblong", lambda a, *_: tuple(_jl.lu(a))),
    "triangular_solve": Call("triangle", _substitution(False)),
    "triangular_solve, unit": Call("unit", _substitution(True)),
    "jit solve": Call("general", lambda a, b, *_: jax.jit(jnp.linalg.solve)(a, b)),
}

CALLS = {"numpy": NUMPY, "scipy": SCIPY, "torch": TORCH, "jax": JAX}
