"""Symmetric results and zero blocks, in float32, against the framework that makes the call."""

import numpy as np

from . import timing
from .common import SMALL, checked, needs, policy, relative

CASES = {
    "X·Xᵀ in torch": lambda x, _: ("torch", x, x.T),
    "X·Xᵀ in JAX": lambda x, _: ("jax", x, x.T),
    "X·Xᵀ in NumPy, two buffers": lambda x, _: ("numpy", x, x.copy().T),
    "X·Xᵀ in NumPy, one buffer": lambda x, _: ("numpy", x, x.T),
    "Cholesky factor × dense": lambda x, y: ("numpy", _cholesky_factor(x), y),
    "triangular × triangular": lambda x, y: ("numpy", np.tril(x), np.tril(y)),
    "bandwidth 256 × dense": lambda x, y: ("numpy", np.triu(np.tril(x, 256), -256), y),
}


def _cholesky_factor(x):
    return np.linalg.cholesky(x @ x.T / len(x) + np.eye(len(x), dtype=x.dtype))


class Structure:
    params = ([*CASES],)
    param_names = ("case",)
    unit = "of stock time"

    def setup(self, case):
        n = 256 if SMALL else 4096
        framework, a, b = CASES[case](*timing.operands(n, n, n, "float32"))
        needs(framework)
        self.work = timing.product(framework, a, b)

    def track_relative(self, _):
        return relative(checked(policy("accurate"), self.work, levels=0), self.work)


class Weighted:
    """Xᵀ·diag(w)·X for X of 6000×1500, with the weighting done beforehand."""

    params = (["numpy", "torch"], ["float32", "float64"])
    param_names = ("framework", "dtype")
    unit = "of stock time"

    def setup(self, framework, dtype):
        needs(framework)
        weights, x = timing.operands(1, 6000, 96 if SMALL else 1500, dtype)
        self.work = timing.product(framework, x.T * weights, x)

    def track_relative(self, *_):
        return relative(checked(policy("accurate"), self.work, levels=0), self.work)


class Diagonal:
    """A matrix near the identity, of side 3000, times a dense one or another like it."""

    params = (["dense", "near the identity"], ["float32", "float64"])
    param_names = ("other", "dtype")
    unit = "of stock time"

    def track_relative(self, other, dtype):
        n = 600 if SMALL else 3000
        x, y = timing.operands(n, n, n, dtype)
        a, b = (0.9 * np.eye(n, dtype=dtype) + 0.1 * z / n**0.5 for z in (x, y))
        work = timing.product("numpy", a, y if other == "dense" else b)
        return relative(checked(policy("accurate"), work, levels=0), work)
