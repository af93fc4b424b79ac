"""The kernels' shapes for each kind of card, and their launch."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch
import triton

from fmm_backends.core.dtypes import Matrix
from fmm_backends.engines.triton.kernels import product
from fmm_backends.machine import forks

IS_INTERPRETED = not isinstance(product.multiply, triton.JITFunction)

_turn = forks.lock()  # the interpreter's state is global


class Shapes(NamedTuple):
    """Those of a tile of the product, and of the block that a pass over an operand reads at once.

    A tile has three sums, which leave few registers over. It is `described` if tensor descriptors
    load its pieces.
    """

    tile: tuple[int, int]
    described: bool
    block: tuple[int, int] = (16, 256)


HOPPER = Shapes((128, 128), described=True)  # three chains in flight take 192 KiB
BLACKWELL = Shapes((128, 64), described=True)  # a wider tile spills
AMPERE = Shapes((128, 64), described=False)  # two take 96, of the 99 that a GeForce card has
INTERPRETED = HOPPER._replace(block=(128, 512))  # where each operation is dear, whatever its size


def shapes_for(capability: tuple[int, int]) -> Shapes:
    return {9: HOPPER, 10: BLACKWELL, 11: BLACKWELL}.get(capability[0], AMPERE)


@cache
def shapes_on(device: torch.device) -> Shapes:
    return INTERPRETED if IS_INTERPRETED else shapes_for(torch.cuda.get_device_capability(device))


def block_for(device: torch.device, lines: int, depth: int) -> tuple[int, int]:
    """For a pass over a matrix of this shape."""
    most = shapes_on(device).block
    return min(most[0], 1 << (lines - 1).bit_length()), min(most[1], 1 << (depth - 1).bit_length())


class Launch:
    """A kernel and its `last` arguments. The others are floats, and tensors of the same layouts.

    Triton takes far longer to look up the compiled kernel than to launch it, so that is kept.
    """

    def __init__(self, kernel: Any, programs: int, *last: Any, stages: int = 1) -> None:
        self.kernel, self._programs, self._last, self._stages = kernel, programs, last, stages
        self._compiled: Callable[..., None] | None = None

    def __call__(self, *first: Any) -> None:
        if self._compiled:
            self._compiled(*first, *self._last)
        elif built := launch(self.kernel, self._programs, *first, *self._last, stages=self._stages):
            self._compiled = built[self._programs, 1, 1]


def launch(kernel: Any, programs: int, *args: Any, stages: int = 1) -> Any:
    """On the current device and stream. Returns the compiled kernel; None if it is interpreted."""
    with _interpreting() if IS_INTERPRETED else nullcontext():
        return kernel[(programs,)](*args, num_warps=8, num_stages=stages, enable_fp_fusion=True)


@contextmanager
def _interpreting() -> Iterator[None]:
    """The interpreter's `dot` is NumPy's, whose BLAS rounds equal lines unlike, as no card does."""
    from triton.runtime import interpreter

    def matmul(a: Matrix, b: Matrix, dtype: Any) -> Any:
        return (a.astype(float) @ b.astype(float)).astype(dtype)

    with _turn, warnings.catch_warnings(action="ignore"):
        try:
            interpreter.np = SimpleNamespace(**vars(np) | {"matmul": matmul})
            yield
        finally:
            interpreter.np = np
