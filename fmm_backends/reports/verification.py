"""`Policy(verify=True)`: the framework's own product beside ours, for its result and its time."""

import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from array_api_compat import array_namespace

from fmm_backends.core.dtypes import Array
from fmm_backends.engines.product import Product
from fmm_backends.reports.tally import Measurement

_POLL = 0.012  # seconds; a running thread's time is counted only at the scheduler's ticks
_LONGEST_SPIN = 0.2
_PATIENCE = 5  # times the product's own seconds


class Stock(NamedTuple):
    """The framework's result, and the time that it took."""

    result: Array
    seconds: float

    @classmethod
    def of(cls, multiply: Callable[[], Array]) -> "Stock":
        began = time.perf_counter()
        return cls(multiply(), time.perf_counter() - began)

    @classmethod
    def of_product(cls, product: Product) -> "Stock":
        result, seconds = cls.of(product.caller.stock or partial(_by_numpy, product))
        stock = cls(result if product.out is None else result.reshape(product.out.shape), seconds)
        stock.settle()
        return stock

    def settle(self) -> None:
        """Waits for the framework's threads to stop spinning, which would count against ours."""
        deadline = time.monotonic() + min(_LONGEST_SPIN, _PATIENCE * self.seconds)
        while time.monotonic() + _POLL < deadline and _is_busy():
            pass

    def beside(self, ours: Array, seconds: float) -> Measurement:
        """The figures of our own result, which took `seconds`."""
        difference = _difference(ours, self.result)
        return Measurement(seconds, self.seconds - seconds, self.seconds, difference)


def _by_numpy(product: Product) -> Array:
    product._replace(out=(c := np.empty(product.out.shape, product.out.dtype))).by_numpy()
    return c


def _is_busy() -> bool:
    """Whether other threads use the processor while this one sleeps."""
    before = time.process_time()
    time.sleep(_POLL)
    return time.process_time() - before > _POLL / 4


def _difference(ours: Array, stock: Array) -> float:
    """max|ours − stock| / max|stock|, over the entries where the framework's are finite."""
    xp = array_namespace(ours, stock)
    if 0 in ours.shape:
        return 0.0
    if ours.dtype not in (xp.float64, xp.complex64, xp.complex128):
        ours, stock = xp.astype(ours, xp.float32), xp.astype(stock, xp.float32)
    gap, size = (
        xp.max(xp.where(xp.isfinite(stock), xp.abs(x), 0.0)) for x in (ours - stock, stock)
    )
    return float(gap) / (float(size) or 1.0)
