"""A `dot_general` seen as a stack of matrix products."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from jax.interpreters import mlir

from fmm_backends.core.dtypes import Array
from fmm_backends.core.planner.problem import HOST, Device, Problem
from fmm_backends.machine import frameworks

Axes = Sequence[int]


def types_in(context: mlir.LoweringRuleContext) -> list[Any]:
    """The abstract values of a, b and the result."""
    return [*context.avals_in, *context.avals_out]


class Side(NamedTuple):
    """One operand's shape, and the role of each of its axes."""

    shape: Sequence[int]
    batch: Axes
    summed: Axes

    @property
    def free(self) -> Axes:
        return [i for i in range(len(self.shape)) if i not in (*self.batch, *self.summed)]

    def sizes(self, axes: Axes) -> list[int]:
        return [self.shape[i] for i in axes]

    def count(self, axes: Axes) -> int:
        return math.prod(self.sizes(axes))

    def stack(self, x: Array) -> Array:
        """`x` as (*batch, free, summed). NumPy copies only if the strides cannot be merged."""
        moved = x.transpose((*self.batch, *self.free, *self.summed))
        return moved.reshape(
            *self.sizes(self.batch), self.count(self.free), self.count(self.summed)
        )


class Contraction(NamedTuple):
    a: Side
    b: Side
    dtype: str

    @classmethod
    def of(cls, a_shape: Axes, b_shape: Axes, dimension_numbers: Any, dtype: str) -> "Contraction":
        summed, batch = ([list(map(int, axes)) for axes in pair] for pair in dimension_numbers)
        return cls(Side(a_shape, batch[0], summed[0]), Side(b_shape, batch[1], summed[1]), dtype)

    @property
    def out_shape(self) -> tuple[int, ...]:
        a, b, _ = self
        return (*a.sizes(a.batch), *a.sizes(a.free), *b.sizes(b.free))

    def problem(self, device: Device = HOST) -> Problem:
        a, b, dtype = self
        m, k, n = a.count(a.free), a.count(a.summed), b.count(b.free)
        return Problem(m, k, n, dtype, frameworks.JAX, a.count(a.batch), device=device)

    def stacks(self, a: Array, b: Array) -> tuple[Array, Array]:
        """The operands as (*batch, m, k) and (*batch, k, n), for NumPy or JAX arrays."""
        return self.a.stack(a), self.b.stack(b).mT
