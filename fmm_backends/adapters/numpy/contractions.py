"""tensordot and einsum of plain arrays, in terms of a matrix product that the caller supplies.

NumPy's own versions strip a subclass before they multiply, so a wrapped array needs these.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from fmm_backends.core.dtypes import Array

Multiply = Callable[[Array, Array], Array]


def tensordot(dot: Multiply, a: Array, b: Array, axes: Any) -> Array:
    try:
        left, right = axes if np.iterable(axes) else (range(-axes, 0), range(axes))
        left, right = normalize_axis_tuple(left, a.ndim), normalize_axis_tuple(right, b.ndim)
        valid = [a.shape[axis] for axis in left] == [b.shape[axis] for axis in right]
    except (TypeError, ValueError):
        valid = False
    if not valid:
        return np.tensordot(a, b, axes)  # for its error
    a, b = np.moveaxis(a, left, range(-len(left), 0)), np.moveaxis(b, right, range(len(right)))
    return _contract(dot, a, b, 0, len(left))


def einsum(matmul: Multiply, operands: tuple[Any, ...], optimize: Any, out: Array) -> Array:
    """Follows NumPy's own order of pairwise contractions."""
    find_path: Any = np.einsum_path
    arrays, steps = find_path(*operands, optimize=optimize, einsum_call=True)
    for step in steps:
        subscripts = next(field for field in step if isinstance(field, str))
        inputs = [arrays.pop(position) for position in step[0]]
        if len(inputs) == 2:
            subscripts, inputs = _multiplied(matmul, subscripts, *inputs)
        arrays.append(np.einsum(subscripts, *inputs, out=None if arrays else out))
    return arrays[0]


def _multiplied(matmul: Multiply, subscripts: str, a: Array, b: Array) -> tuple[str, list[Array]]:
    """Carries out the matrix product in an einsum of two arrays, and returns what is left to do."""
    left, right, kept = subscripts.replace("->", ",").split(",")
    shared = [label for label in dict.fromkeys(left) if label in right]
    batch = "".join(label for label in shared if label in kept)
    inner = "".join(label for label in shared if label not in kept)
    if not inner:
        return subscripts, [a, b]
    rows = "".join(label for label in kept if label not in right)
    columns = "".join(label for label in kept if label not in left)
    x = np.einsum(f"{left}->{batch}{rows}{inner}", a)
    y = np.einsum(f"{right}->{batch}{inner}{columns}", b)
    if x.shape[-len(inner) :] != y.shape[len(batch) :][: len(inner)]:
        return subscripts, [a, b]  # a summed axis is broadcast
    return f"{batch}{rows}{columns}->{kept}", [_contract(matmul, x, y, len(batch), len(inner))]


def _contract(multiply: Multiply, a: Array, b: Array, batch: int, inner: int) -> Array:
    """(*batch, *rows, *inner) by (*batch, *inner, *columns), given how many axes those two have."""
    rows, columns = a.shape[batch : a.ndim - inner], b.shape[batch + inner :]
    m, k, n = map(math.prod, (rows, b.shape[batch : batch + inner], columns))
    c = multiply(a.reshape(*a.shape[:batch], m, k), b.reshape(*b.shape[:batch], k, n))
    return c.reshape(c.shape[:batch] + rows + columns)
