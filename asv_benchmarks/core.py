"""The core set, which `make track` runs on every release: a few minutes for each.

A time is ours over the stock one's in paired rounds, so the machine's mood cancels out.
"""

from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits

from . import racing, timing
from .common import SMALL, checked, largest_error, operands, policy, relative


def _dense(dtype):
    return timing.product("numpy", *operands("2560x2560x2560", dtype))


def _weighted_gram():
    x, weights = operands("1200x5000x1", "float64")
    weighted = x * weights.T
    return lambda: weighted @ x.T


def _square():
    return timing.operands(*[128 if SMALL else 2400] * 3, "float64")


def _cholesky():
    x, _ = _square()
    a = x @ x.T + len(x) * np.eye(len(x))
    return lambda: np.linalg.cholesky(a)


def _solve():
    a, b = _square()
    return lambda: np.linalg.solve(a, b[0])


def _svd():
    a, turn = operands("20000x200x200", "float64")
    a = a @ turn
    return lambda: np.linalg.svd(a, full_matrices=False)


WORK = {
    "float64 product": lambda: _dense("float64"),
    "float32 product": lambda: _dense("float32"),
    "weighted Gram matrix": _weighted_gram,
    "Cholesky": _cholesky,
    "solve": _solve,
    "tall SVD": _svd,
}


class Time:
    """Unmodified NumPy code under plain `enable()`, which may leave it alone on this processor."""

    params = ([*WORK],)
    param_names = ("work",)
    unit = "of stock time"

    def setup(self, name):
        self.work = WORK[name]()

    def track_accurate(self, _):
        return relative(timing.under(policy("accurate"), self.work), self.work, seconds=25)


class Steady:
    """On one thread, at a forced depth and in hundreds of short rounds.

    Neighbours hardly move these, so they are the ones for `asv continuous`.
    """

    params = (["float32", "float64"],)
    param_names = ("dtype",)
    unit = "of stock time"

    def track_one_level(self, dtype):
        work = timing.product("numpy", *operands("1024x1024x1024", dtype))
        with threadpool_limits(1), mock.patch.object(racing, "SETTLE", 0):  # no thread spins
            return relative(checked(policy("accurate", levels=1), work), work, rounds=200)


class Error:
    params = (["accurate", "fast"],)
    param_names = ("preset",)
    unit = "u·|A||B|"

    def track_float32(self, preset):
        a, b = operands("4096x4096x4096", "float32")
        return largest_error(a, b, timing.under(policy(preset), lambda: a @ b)())
