"""The Python face of the engine's three loops: multiply, peak and moments."""

import threading
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmm_backends.core.dtypes import DTYPES
from fmm_backends.core.method import Method
from fmm_backends.core.moments import Moments
from fmm_backends.core.scaling import Factors
from fmm_backends.core.schedule import flatten
from fmm_backends.core.tree import Tree
from fmm_backends.native import library

Matrix = NDArray[Any]


def _engine(threads: int) -> Any:
    assert library.extension, "only a plan for the native engine leads here"
    on_main_thread = threading.get_ident() == threading.main_thread().ident
    return library.extension.Engine(library.instruction_set(), threads, on_main_thread)


@lru_cache(maxsize=16)
def _schedule(tree: Tree) -> Any:
    assert library.extension
    return library.extension.Schedule(*flatten(tree))


@lru_cache(maxsize=64)
def _name(dtype: np.dtype[Any]) -> str:
    if not dtype.isnative:
        raise ValueError(f"the engine needs native byte order, not {dtype}")
    return dtype.name


def is_writable(c: Matrix) -> bool:
    """Whether the engine can write `c` in place: contiguous one way, and not overlapping itself."""
    return c.size == 0 or any(
        (x.shape[-1] == 1 or x.strides[-1] == x.itemsize)
        and (x.shape[-2] == 1 or abs(x.strides[-2]) >= x.shape[-1] * x.itemsize)
        for x in (c, c.mT)
    )


def multiply(
    method: Method,
    a: Matrix,
    b: Matrix,
    c: Matrix,
    threads: int,
    *,
    alpha: complex = 1,
    beta: float = 0,
    bias: Matrix | None = None,
    factors: Factors | None = None,
    conjugate: tuple[bool, bool] = (False, False),
) -> None:
    """Sets c = alpha·a·b + beta·bias on stacks of equal batch shape, with no check of the data.

    The dtype of `c` is the working type, or its complex twin.
    """
    engine, schedule = _engine(threads), _schedule(method.tree)
    a_sign, b_sign = (-1 if flag else 1 for flag in conjugate)
    mixes = []
    for u, v, w in method.complex_rule:
        weight = alpha * complex(*w)
        mixes.append((u[0], a_sign * u[1], v[0], b_sign * v[1], weight.real, weight.imag))
    pairs = factors and (factors.for_a(), factors.for_b(), (factors.rows, factors.columns))
    source, result = _name(a.dtype), _name(c.dtype)
    if bias is not None:
        bias = np.broadcast_to(bias, c.shape)
    for i in np.ndindex(c.shape[:-2]):
        scales = [_vectors(pair, i) for pair in pairs] if pairs else [None] * 3
        own_bias = None if bias is None else bias[i]
        engine.multiply(schedule, mixes, source, a[i], b[i], result, c[i], own_bias, beta, scales)


def _vectors(stacks: Sequence[Matrix], index: tuple[int, ...]) -> list[Matrix]:
    return [np.ascontiguousarray(stack[index]) for stack in stacks]


class NativePlane:
    """A `core.moments.Plane` whose passes run in the engine."""

    def __init__(self, array: Matrix, imaginary: bool, working: str, threads: int) -> None:
        self._array, self._imaginary, self._working = array, imaginary, working
        self._engine = _engine(threads)
        self._how = (_name(array.dtype), imaginary, working)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._array.shape

    def peak(self) -> Matrix:
        x = self._array
        peaks = [self._engine.peak(x[i], *self._how) for i in np.ndindex(x.shape[:-2])]
        return np.asarray(np.max(peaks, initial=0.0), dtype=self._working)

    def moments(
        self, outer: Matrix | None, inner: Matrix | None, clip: bool, span: slice
    ) -> tuple[Moments, Moments]:
        x = self._array[..., span]
        batch = x.shape[:-2]
        by_line, by_inner = (np.empty((*batch, 4, count)) for count in x.shape[-2:])
        for i in np.ndindex(batch):
            scale = (
                None if outer is None or inner is None else _vectors((outer, inner[..., span]), i)
            )
            self._engine.moments(
                x[i], *self._how, scale, clip, by_line[i].ravel(), by_inner[i].ravel()
            )
        return self._unpacked(by_line), self._unpacked(by_inner)

    def _unpacked(self, totals: Matrix) -> Moments:
        totals = totals.astype(self._working, copy=False)
        return Moments(*(totals[..., i, :] for i in range(4)))

    def take(self, lines: Matrix) -> Matrix:
        x = self._array[..., lines, :]
        return np.asarray(x.imag if self._imaginary else x.real, dtype=self._working)


def operands(a: Matrix, b: Matrix, threads: int) -> tuple[list[NativePlane], list[NativePlane]]:
    """Floating-point operands as the guard reads them."""
    dtype = DTYPES[_name(a.dtype)]
    parts = (False, True) if dtype.kind == "complex" else (False,)
    x, y = ([NativePlane(z, part, dtype.working, threads) for part in parts] for z in (a, b.mT))
    return x, y


def exact_working_dtype(a: Matrix, b: Matrix, method: Method, threads: int) -> str:
    """The fastest working type in which `method` is exact on these integers.

    A float will do if it holds every block sum and partial result; else integers wrap around.
    """
    peaks = (float(NativePlane(x, False, "float64", threads).peak()) for x in (a, b))
    a_peak, b_peak = (max(peak, 1.0) for peak in peaks)
    leaf_depth = -(-a.shape[-1] // method.tree.grid[1])
    largest = a_peak * b_peak * leaf_depth * method.growth
    for name, digits in (("float32", 24), ("float64", 53)):
        if largest < 2.0**digits:
            return name
    return DTYPES[_name(a.dtype)].working
