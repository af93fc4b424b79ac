"""Tests a card through our own kernel. NVIDIA promises nothing of how its tensor cores add."""

import ctypes
import itertools
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Protocol

import numpy as np

from fmm_backends.core.dtypes import Array, Matrix
from fmm_backends.core.kernels import SPLIT
from fmm_backends.core.planner.problem import Device
from fmm_backends.core.stock import stock_dot

_ROUNDOFF = 2.0**-24
_TILE = 128
_RACED_SIDE, _SHALLOW = 4096, 128
_ROUNDS, _CALLS = 3, 4


class Rig(Protocol):
    """A device, as one engine reaches it.

    Attributes:
        place: the engine, the framework and the device.
        name: the card's, with the versions of all that its figures depend on.
        obstacle: why our kernel need not be tried on it, or "".
        units: how many tiles it works on at once; 0 if it is only simulated, and so is not raced.
        memory: the bytes that the framework may use of it.
    """

    place: tuple[str, str, Device]
    name: str
    obstacle: str
    units: int
    memory: int

    def put(self, x: Matrix) -> Array: ...

    def get(self, x: Array) -> Matrix: ...

    def wait(self, x: Array) -> None:
        """Until `x`, and all that was queued before it, is there."""

    def chain(self, x: Array, y: Array) -> Array:
        """x·yᵀ as the tensor cores add it, for 128 lines of one chain of float16 values."""

    def ours(self, a: Array, b: Array) -> Array:
        """The split kernel's product under `accurate`."""

    def stock(self, a: Array, b: Array) -> Array:
        """The framework's own, in full float32."""

    def is_out_of_memory(self, error: Exception) -> bool: ...


def name_of(card: str, *libraries: str) -> str:
    ours = sys.modules["fmm_backends"].__version__
    return ", ".join([card, f"driver {_driver()}", *libraries, f"fmm_backends {ours}"])


@cache
def _driver() -> int:
    version = ctypes.c_int()
    with suppress(OSError):  # as on AMD's cards
        ctypes.CDLL("libcuda.so.1").cuDriverGetVersion(ctypes.byref(version))
    return version.value


def fault(rig: Rig) -> str:
    """Why the split kernel's bound may not hold on this card, or "" if nothing says so."""
    for what, pairs, is_exact in _probes():
        x, y = np.zeros((2, _TILE, SPLIT.chain), np.float32)
        x[: len(pairs)], y[: len(pairs)] = np.transpose(pairs, (1, 0, 2))
        terms, sums = x.astype(float) * y, rig.get(rig.chain(rig.put(x), rig.put(y))).diagonal()
        allowed = 0 if is_exact else SPLIT.truncation * SPLIT.chain * _ROUNDOFF
        if not (abs(sums - terms.sum(1)) <= allowed * abs(terms).sum(1)).all():
            return f"this card's tensor cores {what}, which our bound does not cover"
    return "" if _multiplies_rightly(rig) else "our kernel gives wrong results on this card"


def _probes() -> list[tuple[str, list[Matrix], bool]]:
    """What a card may do wrong, pairs of lines that show it, and whether their sums are exact."""

    def pair(place: int, one: tuple[float, float], rest: tuple[float, float] = (0, 0)) -> Matrix:
        lines = np.tile(np.array(rest, float)[:, None], SPLIT.chain)
        lines[:, place] = one
        return lines

    places, nearly = (0, 7, 15, 31, 63), 2.0**-11 * (1 - 2.0**-11)
    # Terms just short of each last place that a card may keep are lost whole.
    lost = itertools.product(places, (1, -1), range(8, 17))
    return [
        ("flush subnormal numbers", [pair(0, (2.0**-24, 2.0**-24)), pair(9, (2.0**-20, 3))], True),
        ("align to zeros", [pair(x, (2.0**-14, 2.0**-14), (0, 2.0**15)) for x in places], True),
        (
            "round whole sums",
            [pair(x, (2047, 8192), (1, s)) for x in places for s in (1, -1)],
            True,
        ),
        ("keep too few bits", [pair(x, (1, 1), (s * nearly, 2.0**-e)) for x, s, e in lost], False),
    ]


def _multiplies_rightly(rig: Rig) -> bool:
    """On ragged tiles, with equal lines, a line that needs repair, and a symmetric result."""
    rng, depth = np.random.default_rng(0), 200
    a, b = rng.standard_normal((2, 150, depth), np.float32)
    a[149], a[5], a[140] = a[0], np.eye(depth)[7], abs(a[140])
    a[70, 3] = np.nan
    general, mirrored = (rig.get(rig.ours(rig.put(a), rig.put(y.T.copy()))) for y in (b, a))

    def is_close(c: Matrix, y: Matrix) -> bool:
        exact, size = stock_dot(a.astype(float), y.T), stock_dot(abs(a).astype(float), abs(y.T))
        is_within = abs(c - exact) <= depth * _ROUNDOFF * size
        return bool(np.where(np.isnan(exact), np.isnan(c), is_within).all())

    alike = (general[149], general[0]), (general[5], b[:, 7]), (mirrored, mirrored.T)
    are_alike = all(np.array_equal(x, y, equal_nan=True) for x, y in alike)
    return are_alike and is_close(general, b) and is_close(mirrored, a)


def race(rig: Rig) -> dict[str, float]:
    """Rates per second, each with all of a call's time charged to it:

    - `calls`: our smallest products;
    - `entries`: those of the operands and the result, in a product that is bound by memory;
    - `kernel`, `stock`: our operations and the framework's, in a large product;
    - `units`, `memory`: the rig's.
    """
    side = _RACED_SIDE
    x = np.random.default_rng(0).standard_normal((side, side), np.float32)
    a, b = rig.put(x), rig.put(x[::-1].copy())
    wide, corner = rig.put(x[:_SHALLOW]), rig.put(x[:_SHALLOW, :_SHALLOW].copy())
    contestants = [
        partial(rig.ours, corner, corner),
        partial(rig.ours, wide, b),
        partial(rig.ours, a, b),
        partial(rig.stock, a, b),
    ]
    rounds = [[_seconds(rig, work) for work in contestants] for _ in range(1 + _ROUNDS)]
    amounts = {"calls": 1, "entries": side * (side + 2 * _SHALLOW)}
    amounts |= dict.fromkeys(("kernel", "stock"), 2 * side**3)
    least = np.min(rounds, axis=0).tolist()
    rates = {name: amounts[name] / x for name, x in zip(amounts, least, strict=True)}
    return rates | {"units": float(rig.units), "memory": float(rig.memory)}


def _seconds(rig: Rig, work: Callable[[], Array]) -> float:
    """Of one of several calls in a queue, as a program has them."""
    rig.wait(work())
    began = time.perf_counter()
    for _ in range(_CALLS):
        result = work()
    rig.wait(result)
    return (time.perf_counter() - began) / _CALLS
