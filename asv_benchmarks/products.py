"""Large floating-point products: time, time beside the frameworks', error and memory."""

import resource
from pathlib import Path

import numpy as np

import fmm_backends as fmm

from . import timing
from .common import checked, largest_error, needs, operands, policy, relative, stock

DTYPES = ["float32", "float64"]
LINEAR = ["4096x768x3072T", "4096x1024x4096T", "2048x768x3072T"]
PRESETS = ["accurate", "balanced", "fast"]


class Time:
    params = (timing.FRAMEWORKS, DTYPES, ["4096x4096x4096", "4096x768x3072T"], ["accurate", "fast"])
    param_names = ("framework", "dtype", "shape", "preset")
    number, repeat, rounds = 1, 5, 1

    def setup(self, framework, dtype, shape, preset):
        needs(framework)
        work = timing.product(framework, *operands(shape, dtype))
        self.run = checked(policy(preset), work, levels=0 if shape.endswith("T") else 1)

    def time_product(self, *_):
        self.run()


class Relative:
    """Against the fastest of NumPy, torch and JAX."""

    params = (DTYPES, [f"{n}x{n}x{n}" for n in (1024, 2048, 4096, 8192)] + LINEAR)
    param_names = ("dtype", "shape")
    unit = "of stock time"

    def setup(self, dtype, shape):
        a, b = operands(shape, dtype)
        self.work, self.stock = timing.product("numpy", a, b), stock(a, b)
        self.problem = *a.shape, b.shape[1], dtype
        self.levels = fmm.plan(*self.problem, policy("accurate")).levels

    def track_accurate(self, *_):
        """At the planner's depth, which is zero where a level would not pay."""
        if fmm.plan(*self.problem, policy("accurate")).engine == "framework":
            return relative(timing.under("accurate", self.work), *self.stock)
        return relative(checked(policy("accurate"), self.work, self.levels), *self.stock)

    def track_paired(self, *_):
        """The kernel's own gain, with no rule."""
        paired = fmm.Policy("fast", levels=0, kernel="paired")
        return relative(checked(paired, self.work, levels=0), *self.stock)

    track_paired.setup = lambda *_: needs(kernel="paired")

    def track_zero_levels(self, *_):
        return relative(checked(fmm.Policy(levels=0), self.work, levels=0), *self.stock)


class NeverBehind:
    """Shapes that the planner may well leave alone, against NumPy's own product."""

    params = (["odd", "skinny", "deep", "flat", "batched", "gram"],)
    param_names = ("shape",)
    unit = "of stock time"

    def setup(self, shape):
        sizes = {
            "odd": "1531x1297x1783",
            "skinny": "16384x2048x48",
            "deep": "192x65536x192",
            "flat": "4096x64x4096",
            "batched": "16384x256x256",
            "gram": "3072x3072x1",
        }
        a, b = operands(sizes[shape], "float32")
        if shape == "batched":
            a = a.reshape(-1, min(256, len(a)), a.shape[1])
            b = np.stack([b] * len(a))
        self.work = timing.product("numpy", a, a.T if shape == "gram" else b)

    def track_accurate(self, _):
        return relative(timing.under("accurate", self.work), self.work)


class AfterBlas:
    """Between two products that are left to NumPy, whose threads then spin on our cores."""

    params = (["2048x2048x2048", "4096x4096x4096"],)
    param_names = ("shape",)
    unit = "of stock time"

    def track_accurate(self, shape):
        (a, b), (x, y) = operands(shape, "float32"), timing.operands(400, 400, 400, "float32")

        def work():
            return x @ y, a @ b, x @ y

        return relative(checked(policy("accurate"), work, levels=0), work)


class Error:
    params = (DTYPES, PRESETS)
    param_names = ("dtype", "preset")
    unit = "u·|A||B|"

    def track_error(self, dtype, preset):
        a, b = operands("4096x4096x4096", dtype)
        return largest_error(a, b, checked(policy(preset), lambda: a @ b)())


class Memory:
    params = (["4096x4096x4096", "8192x8192x8192"],)
    param_names = ("shape",)

    def setup(self, shape):
        a, b = operands(shape, "float64")
        self.run = checked(policy("accurate"), lambda: a @ b)

    def peakmem_product(self, _):
        self.run()

    def track_extra(self, _):
        """The peak beyond the operands and the result. Linux only."""
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
        before = int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()
        result = self.run()
        peak = int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024
        return (peak - before - result.nbytes) / 2**20

    track_extra.unit = "MiB"
