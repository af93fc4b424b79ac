"""A product as an engine gets it."""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from array_api_compat import array_namespace

from fmm_backends.core.dtypes import Array, Matrix, cached_name_of
from fmm_backends.core.planner.machine import Framework
from fmm_backends.core.planner.problem import HOST, Device, Problem

# Called as leaves(a, b, out), it sets out = a @ b on stacks of plain float32 or float64 matrices.
LeafProduct = Callable[[Matrix, Matrix, Matrix], object]
Cond = Callable[[Array, Callable[[], Array], Callable[[], Array]], Array]

_STRIP = 1 << 16  # entries, whose temporaries stay in cache


class Caller(NamedTuple):
    """The framework that asks for a product, on `threads` if it does not leave that to us.

    Attributes:
        leaves: its product of plain matrices, for the engine "blas".
        stock: gives its own result, for `verify`; by default NumPy's.
        can_multiply: whether the product may be left to it.
        owns_out: whether `out` is the user's array, which an interrupt must not leave half written.
        loops: whether it would run a plain loop, which NumPy's matrix product then replaces.
        cond: how its compiler branches, if it is tracing arrays that have no values yet.
        half_product: its float32 product of float16 values, if it has one on tensor cores.
    """

    framework: Framework
    threads: int | None = None
    leaves: LeafProduct = np.matmul
    stock: Callable[[], Array] | None = None
    can_multiply: bool = True
    loops: bool = False
    owns_out: bool = False
    device: Device = HOST
    cond: Cond | None = None
    half_product: Callable[[Array, Array], Array] = operator.matmul


class Product(NamedTuple):
    """out = alpha·a·b + beta·bias, on stacks of one dtype and batch shape.

    On the host they are NumPy views of the framework's memory, as most methods here assume, and
    `bias` has the shape of `out`. Elsewhere they are its own arrays. `out` is then None, unless
    the engine is that framework's own.

    Attributes:
        conjugate: which operands are to be conjugated.
        hollow: which have their diagonals multiplied apart from the rest.
        lower: whether only the lower triangle of `out` is to change, in a factorisation.
    """

    a: Array
    b: Array
    out: Array
    caller: Caller
    alpha: complex = 1
    beta: complex = 0
    bias: Array | None = None
    conjugate: tuple[bool, bool] = (False, False)
    hollow: tuple[bool, bool] = (False, False)
    lower: bool = False

    @property
    def problem(self) -> Problem:
        (*batch, m, k), n, dtype = self.a.shape, self.b.shape[-1], cached_name_of(self.a.dtype)
        framework, threads, device = self.caller.framework, self.caller.threads, self.caller.device
        return Problem(m, k, n, dtype, framework, math.prod(batch), threads, device)

    @property
    def is_apart(self) -> bool:
        """Whether the engine can write `out`, and it shares no memory with the inputs."""
        inputs = (x for x in (self.a, self.b, self.bias) if x is not None)
        return is_writable(self.out) and not any(overlap(self.out, x) for x in inputs)

    @property
    def runs_in_place(self) -> bool:
        """Whether the engine can do all of it. The bias may then be `out` itself."""
        out, bias = self.out, self.bias
        if self.beta.imag or (out.dtype.kind in "iub" and (self.alpha != 1 or bias is not None)):
            return False
        adds = bias is not None and is_same_view(bias, out)
        return (self._replace(bias=None) if adds else self).is_apart

    def block(self, i: slice | list[int], k: slice, j: slice | list[int]) -> "Product":
        """Some rows, inner indices and columns: views for slices, and copies for a list."""
        a, b, out = self.a[..., i, k], self.b[..., k, j], self.out[..., i, j]
        bias = None if self.bias is None else self.bias[..., i, j]
        return self._replace(a=a, b=b, out=out, bias=bias, hollow=(False, False))

    def operands(self) -> tuple[Matrix, Matrix]:
        """`a` and `b`, with their conjugation carried out."""
        (a, b), (x, y) = self[:2], self.conjugate
        return a.conj() if x else a, b.conj() if y else b

    def temporary(self) -> Matrix:
        """Room for the bare product, which `finish` takes."""
        return np.empty(self.out.shape, self._working)

    @property
    def _working(self) -> np.dtype[np.generic]:
        dtype = self.out.dtype
        return np.dtype(np.float32) if dtype.itemsize == 2 and dtype.kind not in "iu" else dtype

    def finish(self, c: Matrix) -> None:
        """Stores a bare product, held in working precision, with alpha and the bias applied."""
        alpha, beta = (np.array(x).astype(c.dtype) for x in (self.alpha, self.beta))
        bias = self.bias
        if bias is not None and overlap(bias, self.out) and not is_same_view(bias, self.out):
            bias = bias.copy()
        height = max(1, _STRIP // max(1, c[..., :1, :].size))
        for top in range(0, c.shape[-2], height):
            strip = ..., slice(top, top + height), slice(None)
            part = finished(c[strip], alpha, beta, None if bias is None else bias[strip])
            np.copyto(self.out[strip], part, casting="unsafe")

    def by_numpy(self) -> None:
        """The classical product, by NumPy."""
        is_bare = self.alpha == 1 and self.bias is None and self.out.dtype == self._working
        c = np.matmul(*self.operands(), out=self.out if is_bare else None, dtype=self._working)
        if not is_bare:
            self.finish(c)


def finished(c: Array, alpha: Any, beta: Any, bias: Array | None) -> Array:
    """alpha·c + beta·bias in the working precision of `c`, so that narrowing rounds it once."""
    c = c if alpha == 1 else c * alpha
    if bias is None or beta == 0:
        return c
    return c + array_namespace(c).astype(bias, c.dtype, copy=False) * beta


def is_writable(c: Matrix) -> bool:
    """Whether the engine can write `c` in place: contiguous one way, and not overlapping itself."""
    return c.size == 0 or has_rows(c) or has_rows(c.mT)


def overlap(x: Matrix, y: Matrix) -> bool:
    """Whether two arrays may share an entry. Blocks of one matrix are told apart."""
    return np.may_share_memory(x, y, max_work=1000)  # type: ignore[arg-type]


def has_rows(x: Matrix) -> bool:
    """Whether the rows are contiguous and apart."""
    is_contiguous = x.shape[-1] == 1 or x.strides[-1] == x.itemsize
    return is_contiguous and (x.shape[-2] == 1 or abs(x.strides[-2]) >= x.shape[-1] * x.itemsize)


def is_same_view(x: Matrix, y: Matrix) -> bool:
    return (x.shape, x.strides) == (y.shape, y.strides) and x.ctypes.data == y.ctypes.data


def fold_batch(a: Matrix, b: Matrix, out: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """Views with batch axes merged into m, where they share one `b` and the strides allow."""
    while a.ndim > 2 and a.size and out.size and (b.shape[-3] == 1 or b.strides[-3] == 0):
        if not all(
            1 in x.shape[-3:-1] or x.strides[-3] == x.shape[-2] * x.strides[-2] for x in (a, out)
        ):
            break
        a, out = (x.reshape(*x.shape[:-3], -1, x.shape[-1]) for x in (a, out))
        b = b[..., 0, :, :]
    return a, b, out
