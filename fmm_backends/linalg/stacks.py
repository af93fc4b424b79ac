"""What the adapters share about stacks of matrices."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fmm_backends.core.dtypes import Matrix
from fmm_backends.linalg.solver import Solver

_REORDERED = "the stack's axes are not in order"
_UNREADABLE = "an array is unaligned, or not in native byte order"


def each(function: Callable[..., object], out: Matrix, *stacks: Matrix, **options: Any) -> None:
    """Calls `function` for each matrix of `out`. The other stacks have its batch shape."""
    for i in np.ndindex(out.shape[:-2]):
        function(out[i], *(x[i] for x in stacks), **options)


def each_system(
    solver: Solver, function: Callable[..., object], out: Matrix, *stacks: Matrix, **options: Any
) -> None:
    """`each`, where the last stack has right-hand sides. Those that share a matrix go together."""
    *matrices, b = stacks
    axes = range(out.ndim - 2)
    shared = [i for i in axes if out.shape[i] > 1 and not any(x.strides[i] for x in matrices)]
    if not shared:
        each(function, out, *stacks, **options)
        return
    order = [*(i for i in axes if i not in shared), -2, *shared, -1]
    out, b = out.transpose(order), b.transpose(order)
    first = tuple(0 if i in shared else slice(None) for i in axes)
    shape = out.shape[len(axes) - len(shared) :]
    given, found = solver.temporary((2, shape[0], math.prod(shape[1:])))
    for i in np.ndindex(out.shape[: -len(shape)]):
        given.reshape(shape)[...] = b[i]
        function(found, *(x[first][i] for x in matrices), given, **options)
        out[i] = found.reshape(shape)


def broadcast(a: Matrix, b: Matrix) -> tuple[Matrix, Matrix] | None:
    """Two stacks with one batch shape, if they can have one."""
    if a.shape[:-2] == b.shape[:-2]:
        return a, b
    try:
        batch = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    except ValueError:
        return None
    return np.broadcast_to(a, (*batch, *a.shape[-2:])), np.broadcast_to(b, (*batch, *b.shape[-2:]))


def unreadable(*arrays: Matrix) -> str | None:
    return None if all(x.flags.aligned and x.dtype.isnative for x in arrays) else _UNREADABLE


def reordered(stacks: Sequence[Matrix]) -> str | None:
    """NumPy would order the result's batch axes as the operands'."""
    for x in stacks:
        strides = [abs(s) for s, n in zip(x.strides[:-2], x.shape, strict=False) if s and n > 1]
        if strides != sorted(strides, reverse=True):
            return _REORDERED
    return None


def sign(lu: Matrix, pivots: Matrix) -> Matrix:
    """That of the determinant of each matrix, from its factors."""
    flips = (pivots != np.arange(pivots.shape[-1])) ^ (lu.diagonal(0, -2, -1) < 0)
    return np.asarray(1 - 2 * (flips.sum(-1) % 2), lu.dtype)
