"""What we cost when we do not multiply."""

import itertools
import timeit
from importlib import import_module

import numpy as np

import fmm_backends as fmm

from . import timing
from .common import SMALL, needs, relative


class Hooks:
    params = (["numpy", "torch"],)
    param_names = ("framework",)
    unit = "µs"

    def setup(self, framework):
        needs(framework)
        self.a, self.b = (
            timing.to_framework(framework, x) for x in timing.operands(4, 4, 4, "float32")
        )

    def added(self, statement, scope):
        """Short timings in turn, so that both see the machine at its best."""
        timer, number = timeit.Timer(statement, globals=vars(self)), 10 if SMALL else 1000
        stock, ours = [], []
        for _ in range(100):
            stock.append(timer.timeit(number))
            with scope:
                ours.append(timer.timeit(number))
        return (min(ours) - min(stock)) / number * 1e6

    def track_declined(self, _):
        return self.added("a @ b", fmm.enable())

    def track_other_operator(self, _):
        return self.added("a + b", fmm.enable())

    def track_outside_a_scope(self, _):
        """Each benchmark has a process of its own, so the first timing is of an unhooked one."""
        timer, number = timeit.Timer("a @ b", globals=vars(self)), 10 if SMALL else 1000
        before = min(timer.repeat(100, number))
        with fmm.enable():
            timer.timeit(1)
        return (min(timer.repeat(100, number)) - before) / number * 1e6


def _nmf():
    x = abs(timing.operands(4000, 1000, 1, "float64")[0])
    model = import_module("sklearn.decomposition").NMF(64, init="random", max_iter=2, tol=0)
    return lambda: model.fit(x)


def _solve():
    a, b = timing.operands(600, 600, 1, "float64")
    return lambda: np.linalg.solve(a, b)


def _product(*shape):
    return lambda: timing.product("numpy", *timing.operands(*shape))


WORK = {
    "512³ float32": _product(512, 512, 512, "float32"),
    "1024³ float32": _product(1024, 1024, 1024, "float32"),
    "1024³ float64": _product(1024, 1024, 1024, "float64"),
    "solve, side 600": _solve,
    "NMF": _nmf,
}


class LeftAlone:
    """Work of a few milliseconds that we do not take, ten times over in one scope."""

    params = ([*WORK],)
    param_names = ("work",)
    unit = "of stock time"

    def setup(self, name):
        needs(*["sklearn"] * (name == "NMF"))
        self.work = WORK[name]()

    def track_relative(self, _):
        def work():
            for _ in range(10):
                self.work()

        return relative(timing.under("accurate", work), work)


class Planning:
    def setup(self):
        self.sizes = itertools.count(4096)
        fmm.plan(4096, 4096, 4096, "float32")

    def time_cached(self):
        fmm.plan(4096, 4096, 4096, "float32")

    def time_new_shape(self):
        fmm.plan(4096, 4096 + next(self.sizes) % 64, 4096 + next(self.sizes) % 4099, "float32")


def timeraw_import():
    return "import fmm_backends", "import numpy"


def timeraw_first_plan():
    return "fmm.plan(4096, 4096, 4096, 'float32')", "import fmm_backends as fmm"
