"""Queues the split kernel's launches: the operands' pieces, the product, and its repair.

The host's time is what limits products of middling size, so all that depends only on the tensors'
layouts is worked out once. Operands are matrices, or stacks with one batch axis.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor
from triton.tools.tensor_descriptor import TensorDescriptor

from fmm_backends.core.dtypes import DTYPES
from fmm_backends.core.kernels import SPLIT, Split
from fmm_backends.core.summation import ceil_div
from fmm_backends.engines.cards.prices import TILE
from fmm_backends.engines.triton import launching
from fmm_backends.engines.triton.kernels import pieces, product
from fmm_backends.engines.triton.launching import Launch, Shapes
from fmm_backends.engines.triton.prices import padded

# A tensor's shape and strides, and whether Triton takes its address to be aligned.
Layout = tuple[tuple[int, ...], tuple[int, ...], bool]

_REPAIR_DEPTH = 16


class Target(NamedTuple):
    """c = alpha·product + beta·bias, on tensors that share no memory with each other or with it."""

    c: Tensor
    alpha: float = 1.0
    beta: float = 0.0
    bias: Tensor | None = None


class _Launches(NamedTuple):
    """With the shape of both operands' rows of pieces, and the number of their notes and flags."""

    split: Launch
    multiply: Launch
    repair: Launch
    rows: tuple[int, int]
    notes: int


def is_transpose(a: Tensor, b: Tensor) -> bool:
    """Whether b is a view of aᵀ."""
    if a.data_ptr() != b.data_ptr() or a.shape != (b := b.mT).shape:
        return False
    return all(
        x == y or size == 1 for size, x, y in zip(a.shape, a.stride(), b.stride(), strict=True)
    )


def multiply(kernel: Split, a: Tensor, b: Tensor, to: Target, dtype: str = "float32") -> Tensor:
    """Of float32, within the promise for `dtype`. Returns the count of entries that are redone."""
    c, alpha, beta, bias = to
    bias, device = c if bias is None else bias, c.device
    is_triangle = dtype == "float32" and is_transpose(a, b)
    shapes, layouts = launching.shapes_on(device), map(_layout, (a, b, c, bias))
    launches = _prepared(kernel, dtype, is_triangle, device, shapes, *layouts)
    rows, notes = c.new_empty(launches.rows, dtype=torch.float16), c.new_empty(launches.notes)
    redone = c.new_empty((), dtype=torch.int64)
    launches.split(a, b, rows, notes, redone)
    launches.multiply(*_loadable(rows, rows, shapes), notes, redone, c, bias, alpha, beta)
    launches.repair(a, b, notes, c, bias, alpha, beta)
    return redone


def multiply_complex(kernel: Split, a: Tensor, b: Tensor, sign: int, c: Tensor) -> Tensor:
    """c = a·b by four real products, with a conjugated if `sign` is −1. Returns their most redone.

    Each part is one sum of two products, which keeps a Hermitian result so.
    """
    (a_real, a_imag), (b_real, b_imag), (real, imag) = (
        torch.view_as_real(x).unbind(-1) for x in (a, b, c)
    )
    first = torch.empty_like(real)
    steps = [
        (a_real, b_real, Target(first)),
        (a_imag, b_imag, Target(real, -1.0 * sign, 1.0, first)),
        (a_real, b_imag, Target(first)),
        (a_imag, b_real, Target(imag, 1.0 * sign, 1.0, first)),
    ]
    return torch.stack([multiply(kernel, *step, "complex64") for step in steps]).amax()


def multiply_untested(x: Tensor, y: Tensor, c: Tensor) -> None:
    """Of stacks of rows of pieces, still scaled. What only the test needs is left at zero."""
    shapes, pitch = launching.shapes_on(c.device), x.shape[2] // 2
    sizes = x.shape[1], y.shape[1], 0, pitch, 0.0, 0.0, 0, pitch, *c.shape[1:], *c.stride() * 2
    how = *shapes.tile, False, shapes.described, True, product.NEVER, False
    places = *_loadable(x.flatten(0, 1), y.flatten(0, 1), shapes), c, c, c, c, 1.0, 0.0
    launching.launch(product.multiply, _tiles(c.shape, shapes), *places, *sizes, *how, stages=3)


def _layout(x: Tensor) -> Layout:
    return x.shape, x.stride(), x.data_ptr() % 16 == 0


def _loadable(a: Tensor, b: Tensor, shapes: Shapes) -> tuple[Any, Any]:
    """Rows of pieces, in the form that this card loads them in."""
    (rows, columns), is_described, _ = shapes
    if not is_described:
        return a, b
    x = TensorDescriptor.from_tensor(a, [rows, SPLIT.chain])
    is_same = a is b and rows == columns
    return x, x if is_same else TensorDescriptor.from_tensor(b, [columns, SPLIT.chain])


@lru_cache(maxsize=1024)
def _prepared(
    kernel: Split,
    dtype: str,
    is_triangle: bool,
    device: torch.device,
    shapes: Shapes,
    *layouts: Layout,
) -> _Launches:
    """For the layouts of a, b, c and the bias. A matrix that a whole stack shares is split once."""
    a, b, c, bias = ((0, *strides)[-3:] for _, strides, _ in layouts)
    (batch, m, n), depth = (1, *layouts[2][0])[-3:], layouts[0][0][-1]
    (a_height, pitch), (b_height, _) = padded(m, depth), padded(n, depth)
    a_step, b_step = (x if z[0] and batch > 1 else 0 for x, z in ((a_height, a), (b_height, b)))
    a_rows = a_height + (batch - 1) * a_step
    rows = a_rows if is_triangle else a_rows + b_height + (batch - 1) * b_step

    symmetry = product.NEVER
    if m == n and kernel.is_chained:
        is_shared = batch > 1 and not (a_step and b_step)  # so all must round alike
        is_sure = is_triangle or is_shared or dtype == "complex64"
        symmetry = product.ALWAYS if is_sure else product.IF_ALIKE

    block = launching.block_for(device, TILE, pitch)
    tiles, flags = _tiles((batch, m, n), shapes), rows * pieces.NOTES.value
    operands, sides = (*a, b[0], b[2], b[1]), (depth, m, n)
    target = flags, *sides, *c, *bias, *shapes.tile, is_triangle
    heights = a_height, b_height, a_rows, pitch
    places = a_step, b_step, 0 if is_triangle else a_rows, pitch
    how = shapes.described, kernel.is_chained, symmetry, True
    limits = kernel.limits(depth, DTYPES[dtype])
    return _Launches(
        Launch(pieces.split, rows // block[0], *heights, *operands, *sides, *block),
        Launch(product.multiply, tiles, *places, *limits, *target, *how, stages=3),
        Launch(product.repair, tiles, *operands, *target, _REPAIR_DEPTH, stages=3),
        (rows, 2 * pitch),
        flags + tiles,
    )


def _tiles(shape: tuple[int, ...], shapes: Shapes) -> int:
    (batch, m, n), (rows, columns) = shape, shapes.tile
    return batch * ceil_div(m, rows) * ceil_div(n, columns)
