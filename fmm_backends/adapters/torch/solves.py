"""ATen's factorisations and solves. Autograd sits above them, and its formulas call them again.

Each function checks its operator's arguments, and gives a `Job`; or None, for torch to raise its
own error. Matrices come out column-major, and pivots count from 1, as they do from LAPACK.
"""

# mypy: allow-untyped-calls

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from fmm_backends import linalg
from fmm_backends.adapters.torch.product import memory
from fmm_backends.core.dtypes import Matrix, cached_name_of
from fmm_backends.linalg import Solver, each, each_system, tall
from fmm_backends.machine import frameworks
from fmm_backends.machine.openmp import borrowing_openmp
from fmm_backends.scopes.scope import Scope

_NOT_PLAIN = "not a dense, aligned tensor on the CPU"


class Job(NamedTuple):
    """An `operation` on stacks of `shape`, and `columns` right-hand sides if it has any.

    With nothing to `run`, it is only timed.
    """

    operation: str
    shape: Sequence[int]
    run: Callable[[Solver], Any] | None = None
    columns: tuple[int, ...] = ()


def route(
    name: str, scope: Scope, memo: Hashable, args: Sequence[Any], options: Any, stock: Any
) -> Any:
    """The operator's results, or None if torch is to compute them."""
    tensors = [x for x in args if isinstance(x, Tensor)]
    job = OPERATORS[name](*args, **options) if tensors[0].dim() >= 2 else None
    if job is None:
        return None
    (*batch, m, n), dtype = job.shape, cached_name_of(tensors[0].dtype)
    how = frameworks.TORCH, math.prod(batch), torch.get_num_threads()
    call = linalg.Call(job.operation, (m, n, *job.columns), dtype, *how)
    if job.run is None:
        linalg.miss(call, scope, memo)
        return None
    if not all(map(_is_plain, tensors)):
        call, memo = call._replace(refusal=_NOT_PLAIN), None
    with borrowing_openmp():
        return linalg.attempt(call, scope, job.run, stock, memo)


def _is_plain(x: Tensor) -> bool:
    is_dense = x.is_cpu and x.layout == torch.strided and not x.is_neg()
    return is_dense and bool(x.data_ptr()) and x.data_ptr() % x.element_size() == 0


def _by_columns(like: Tensor, shape: Sequence[int]) -> Tensor:
    """A new tensor, with no view's history."""
    *batch, m, n = shape
    strides = [m * n * math.prod(batch[i + 1 :]) for i in range(len(batch))]
    return like.new_empty_strided(shape, (*strides, 1, m))


def _no_errors(a: Tensor) -> Tensor:
    return a.new_zeros(a.shape[:-2], dtype=torch.int32)


def _is_square(a: Tensor) -> bool:
    return a.dim() >= 2 and a.shape[-1] == a.shape[-2]


def _cholesky(a: Tensor, *, upper: bool = False, check_errors: bool = False) -> Job | None:
    def run(solver: Solver) -> tuple[Tensor, Tensor]:
        out = _by_columns(a, a.shape)
        each(solver.cholesky, *(memory(x).mT if upper else memory(x) for x in (out, a)))
        return out, _no_errors(a)

    return Job("cholesky", a.shape, run) if _is_square(a) else None


def _factors(solver: Solver, a: Tensor) -> tuple[Tensor, Tensor]:
    lu = _by_columns(a, a.shape)
    pivots = a.new_empty((*a.shape[:-2], min(a.shape[-2:])), dtype=torch.int32)
    each(solver.lu, memory(lu), memory(a), rows := memory(pivots))
    rows += 1
    return lu, pivots


def _lu(a: Tensor, *, pivot: bool = True, check_errors: bool = False) -> Job | None:
    return Job("lu", a.shape, lambda x: (*_factors(x, a), _no_errors(a))) if pivot else None


def _inv(a: Tensor, *, check_errors: bool = False) -> Job | None:
    def run(solver: Solver) -> tuple[Tensor, Tensor]:
        out, x = _by_columns(a, a.shape), memory(a)
        each(solver.inverse, memory(out), x, room=solver.room_for_lu(x))
        return out, _no_errors(a)

    return Job("inv", a.shape, run) if _is_square(a) else None


def _determinant(operation: str, a: Tensor) -> Job | None:
    def run(solver: Solver) -> tuple[Tensor, ...]:
        lu, pivots = _factors(solver, a.mT if a.is_contiguous() else a)  # as its gradient expects
        sign, diagonal = linalg.sign(memory(lu), memory(pivots) - 1), lu.diagonal(0, -2, -1).abs()
        signs = torch.tensor(sign, device=a.device)
        values = (
            (signs * diagonal.prod(-1),) if operation == "det" else (signs, diagonal.log().sum(-1))
        )
        return *values, lu, pivots

    return Job(operation, a.shape, run) if _is_square(a) else None


def _system(a: Tensor, b: Tensor, left: bool) -> tuple[tuple[int, ...], int] | None:
    """The batch shape of A·X = B, or of X·A = B, and its number of right-hand sides."""
    if not (_is_square(a) and b.dim() >= 2 and a.dtype == b.dtype):
        return None
    rows, columns = b.shape[-2:] if left else b.shape[:-3:-1]
    try:
        batch = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    except ValueError:
        return None
    return (batch, columns) if rows == a.shape[-1] else None


def _spread(x: Tensor, batch: tuple[int, ...], axes: int = 2) -> Matrix:
    return np.broadcast_to(memory(x), (*batch, *x.shape[-axes:]))


def _solving(
    operation: str, a: Tensor, b: Tensor, left: bool, run: Callable[[Solver, tuple[int, ...]], Any]
) -> Job | None:
    if (system := _system(a, b, left)) is None:
        return None
    batch, columns = system
    return Job(operation, (*batch, *a.shape[-2:]), lambda solver: run(solver, batch), (columns,))


def _solve_triangular(
    a: Tensor, b: Tensor, *, upper: bool, left: bool = True, unitriangular: bool = False
) -> Job | None:
    def run(solver: Solver, batch: tuple[int, ...]) -> Tensor:
        out = _by_columns(b, (*batch, *b.shape[-2:]))
        stacks = (x if left else x.mT for x in (memory(out), _spread(a, batch), _spread(b, batch)))
        each_system(
            solver, solver.solve_triangular, *stacks, lower=upper != left, unit=unitriangular
        )
        return out

    return _solving("solve_triangular", a, b, left, run)


def _cholesky_solve(b: Tensor, factor: Tensor, upper: bool = False) -> Job | None:
    def run(solver: Solver, batch: tuple[int, ...]) -> Tensor:
        out, t = _by_columns(b, (*batch, *b.shape[-2:])), _spread(factor, batch)
        each_system(
            solver, solver.cholesky_solve, memory(out), t.mT if upper else t, _spread(b, batch)
        )
        return out

    return _solving("cholesky_solve", factor, b, True, run)


def _divide(
    solver: Solver,
    out: Tensor,
    factors: tuple[Tensor, Tensor],
    b: Tensor,
    left: bool,
    adjoint: bool,
) -> None:
    batch = tuple(out.shape[:-2])
    x, y = (z if left else z.mT for z in (memory(out), _spread(b, batch)))
    lu, pivots = _spread(factors[0], batch), _spread(factors[1] - 1, batch, 1)
    each_system(solver, solver.lu_solve, x, lu, pivots, y, transposed=adjoint == left)


def _solution(b: Tensor, shape: tuple[int, ...], left: bool) -> Tensor:
    return _by_columns(b, shape) if left and len(shape) > 1 else b.new_empty(shape)


def _lu_solve(
    lu: Tensor, pivots: Tensor, b: Tensor, *, left: bool = True, adjoint: bool = False
) -> Job | None:
    def run(solver: Solver, batch: tuple[int, ...]) -> Tensor:
        out = _solution(b, (*batch, *b.shape[-2:]), left)
        _divide(solver, out, (lu, pivots), b, left, adjoint)
        return out

    is_valid = pivots.dtype == torch.int32 and pivots.shape == lu.shape[:-1]
    return _solving("lu_solve", lu, b, left, run) if is_valid else None


def _solve(a: Tensor, b: Tensor, *, left: bool = True, check_errors: bool = False) -> Job | None:
    is_vector = b.dim() == 1 or b.shape == a.shape[:-1]
    columns = b.unsqueeze(-1) if is_vector else b

    def run(solver: Solver, batch: tuple[int, ...]) -> tuple[Tensor, ...]:
        out = _solution(b, (*batch, *b.shape[-1 if is_vector else -2 :]), left)
        factors = _factors(solver, a)
        _divide(solver, out.unsqueeze(-1) if is_vector else out, factors, columns, left, False)
        return out, *factors, _no_errors(a)

    return _solving("solve", a, columns, left, run) if left or not is_vector else None


def _qr(a: Tensor, mode: str = "reduced") -> Job:
    def run(solver: Solver) -> tuple[Tensor, Tensor]:
        r = _by_columns(a, (*a.shape[:-2], a.shape[-1], a.shape[-1]))
        q = _by_columns(a, a.shape) if mode == "reduced" else a.new_empty(0)
        tall.qr(solver, memory(a), memory(r), memory(q) if mode == "reduced" else None)
        return q, r

    return Job("qr", a.shape, run if mode in ("reduced", "r") else None)


def _svd(
    a: Tensor, full_matrices: bool = False, compute_uv: bool = True, *, driver: str | None = None
) -> Job:
    # MKL begins a wide SVD with LQ only from 20 columns to a row. Up to 16 it has other signs,
    # which are those that it gives L with a column of zeros.
    m, n = a.shape[-2:]
    is_direct = compute_uv and m < n < 20 * m and torch.backends.mkl.is_available()

    def library(r: Matrix) -> Any:
        x = torch.nn.functional.pad(torch.from_numpy(r), (0, 1 if is_direct else 0))
        u, s, vh = torch.ops.aten._linalg_svd(x, False, compute_uv)
        return u, s, vh[..., :-1] if is_direct else vh

    def run(solver: Solver) -> tuple[Tensor, ...]:
        vectors = _by_columns(a, a.shape) if compute_uv else None
        return tall.svd(solver, memory(a), vectors, library, memory)

    is_left = driver or (full_matrices and compute_uv) or (is_direct and n > 16 * m)
    return Job("svd", a.shape, None if is_left else run)


def _timed(operation: str) -> Callable[..., Job]:
    return lambda a, *_, **__: Job(operation, a.shape)


TALL = "linalg_qr", "_linalg_svd"
TIMED = {
    "_linalg_eigh": "eigh",
    "linalg_eig": "eig",
    "_linalg_eigvals": "eig",
    "linalg_matrix_exp": "expm",
    "linalg_lu": "lu",
    "linalg_lstsq": "lstsq",
}
OPERATORS: dict[str, Callable[..., Job | None]] = {
    "linalg_cholesky_ex": _cholesky,
    "linalg_lu_factor_ex": _lu,
    "linalg_inv_ex": _inv,
    "_linalg_det": lambda a: _determinant("det", a),
    "_linalg_slogdet": lambda a: _determinant("slogdet", a),
    "linalg_solve_triangular": _solve_triangular,
    "cholesky_solve": _cholesky_solve,
    "linalg_lu_solve": _lu_solve,
    "_linalg_solve_ex": _solve,
    "linalg_qr": _qr,
    "_linalg_svd": _svd,
    **{name: _timed(operation) for name, operation in TIMED.items()},
}
OPERATORS = {name: job for name, job in OPERATORS.items() if hasattr(torch.ops.aten, name)}


def sample_call(name: str, x: Matrix, y: Matrix) -> Any:
    """Calls an operator on a matrix and some columns, for the hook's test of itself."""
    a, b, pivots = map(torch.from_numpy, (x, y, np.array([2, 3, 3], np.int32)))
    args = {
        "linalg_solve_triangular": (a, b),
        "cholesky_solve": (b, a),
        "linalg_lu_solve": (a, pivots, b),
        "_linalg_solve_ex": (a, b),
    }.get(name, (a,))
    options = {"upper": True} if name == "linalg_solve_triangular" else {}
    return getattr(torch.ops.aten, name).default(*args, **options)
