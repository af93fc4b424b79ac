"""What we cost when we do not multiply."""

import itertools
import timeit

import fmm_backends as fmm

from . import timing
from .common import SMALL, needs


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
