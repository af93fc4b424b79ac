"""Queues the split kernel's launches: the pieces of each operand, the product, and its repair."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from triton.tools.tensor_descriptor import TensorDescriptor

from fmm_backends.core.dtypes import DTYPES
from fmm_backends.core.kernels import SPLIT, Limits, Split
from fmm_backends.core.summation import ceil_div
from fmm_backends.engines.triton import launching
from fmm_backends.engines.triton.kernels import pieces, product
from fmm_backends.engines.triton.prices import padded

_REPAIR_DEPTH = 16


class Pieces(NamedTuple):
    """Those of a stack of `lines`. A matrix has `height` rows of them; 0 if all are one."""

    lines: Tensor
    rows: Tensor
    notes: Tensor
    height: int

    @classmethod
    def of(cls, lines: Tensor) -> "Pieces":
        batch, count, depth = lines.shape
        batch, (height, pitch) = batch if lines.stride(0) else 1, padded(count, depth)
        block = launching.block_for(lines.device, height, pitch)
        rows = lines.new_empty((batch * height, 2 * pitch), dtype=torch.float16)
        notes = lines.new_empty((batch * height, pieces.NOTES.value))
        places = lines, *lines.stride(), rows, notes, count, depth, height, pitch
        launching.launch(pieces.split, batch * height // block[0], *places, *block)
        return cls(lines, rows, notes, height if batch > 1 else 0)

    def arguments(self, lines: int, is_described: bool) -> tuple[Any, ...]:
        rows = self.rows
        loaded = TensorDescriptor.from_tensor(rows, [lines, SPLIT.chain]) if is_described else rows
        return loaded, self.notes, self.height


class Target(NamedTuple):
    """c = alpha·product + beta·bias, on stacks that share no memory with each other or with it."""

    c: Tensor
    alpha: float = 1.0
    beta: float = 0.0
    bias: Tensor | None = None

    def arguments(self, depth: int) -> tuple[Any, ...]:
        c, bias = self.c, self.c if self.bias is None else self.bias
        return *c.shape[1:], depth, c, *c.stride(), bias, *bias.stride(), self.alpha, self.beta

    def tiles(self) -> int:
        (batch, m, n), (rows, columns) = self.c.shape, launching.shapes_on(self.c.device).tile
        return batch * ceil_div(m, rows) * ceil_div(n, columns)


def is_transpose(a: Tensor, b: Tensor) -> bool:
    """Whether b is a view of aᵀ."""
    if a.data_ptr() != b.data_ptr() or a.shape != b.mT.shape:
        return False
    return all(
        x == y or size == 1 for size, x, y in zip(a.shape, a.stride(), b.mT.stride(), strict=True)
    )


def multiply(kernel: Split, a: Tensor, b: Tensor, to: Target) -> Tensor:
    """Of float32 stacks. Returns the entries that are redone in each tile, once it has run."""
    x, limits = Pieces.of(a), kernel.limits(a.shape[-1], DTYPES["float32"])
    if is_transpose(a, b):
        return _repaired(kernel, limits, x, x, to, product.ALWAYS, is_triangle=True)
    symmetry = product.NEVER
    if a.shape[1] == b.shape[2] and kernel.is_chained:
        is_shared = len(a) > 1 and 0 in (a.stride(0), b.stride(0))  # so all must round alike
        symmetry = product.ALWAYS if is_shared else product.IF_ALIKE
    return _repaired(kernel, limits, x, Pieces.of(b.mT), to, symmetry)


def multiply_complex(kernel: Split, a: Tensor, b: Tensor, sign: int, c: Tensor) -> Tensor:
    """c = a·b by four real products, with a conjugated if `sign` is −1. Returns the same.

    Each part is one sum of two products, which keeps a Hermitian result so.
    """
    a_real, a_imag = map(Pieces.of, torch.view_as_real(a).unbind(-1))
    b_real, b_imag = map(Pieces.of, torch.view_as_real(b.mT).unbind(-1))
    real, imag = torch.view_as_real(c).unbind(-1)
    first, limits = torch.empty_like(real), kernel.limits(a.shape[-1], DTYPES["complex64"])
    symmetry = product.ALWAYS if a.shape[1] == b.shape[2] else product.NEVER
    steps = [
        (a_real, b_real, Target(first)),
        (a_imag, b_imag, Target(real, -1.0 * sign, 1.0, first)),
        (a_real, b_imag, Target(first)),
        (a_imag, b_real, Target(imag, 1.0 * sign, 1.0, first)),
    ]
    return torch.stack([_repaired(kernel, limits, *step, symmetry) for step in steps]).amax(0)


def multiply_untested(x: Tensor, y: Tensor, c: Tensor) -> None:
    """Of stacks of rows of pieces, still scaled."""
    a, b = (Pieces(z, z.flatten(0, 1), c, z.shape[1]) for z in (x, y))
    failed = c.new_empty(1, dtype=torch.int32)
    _launch(SPLIT, None, a, b, Target(c), failed, product.NEVER, False)


def _repaired(
    kernel: Split,
    limits: Limits,
    a: Pieces,
    b: Pieces,
    to: Target,
    symmetry: Any,
    is_triangle: bool = False,
) -> Tensor:
    failed = to.c.new_empty(to.tiles(), dtype=torch.int32)
    _launch(kernel, limits, a, b, to, failed, symmetry, is_triangle)
    operands = a.lines, *a.lines.stride(), b.lines, *b.lines.stride()
    shapes = *launching.shapes_on(to.c.device).tile, is_triangle, _REPAIR_DEPTH
    places = *operands, failed, *to.arguments(a.lines.shape[-1])
    launching.launch(product.repair, len(failed), *places, *shapes, stages=3)
    return failed


def _launch(
    kernel: Split,
    limits: Limits | None,
    a: Pieces,
    b: Pieces,
    to: Target,
    failed: Tensor,
    symmetry: Any,
    is_triangle: bool,
) -> None:
    shapes, depth = launching.shapes_on(to.c.device), a.lines.shape[-1]
    x, y = (
        z.arguments(lines, shapes.described) for z, lines in zip((a, b), shapes.tile, strict=True)
    )
    places = *x, *y, a.rows.shape[-1] // 2, *(limits or (0.0, 0.0)), failed, *to.arguments(depth)
    how = is_triangle, shapes.described, kernel.is_chained, symmetry.value, limits is not None
    launching.launch(product.multiply, to.tiles(), *places, *shapes.tile, *how, stages=3)
