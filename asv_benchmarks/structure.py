"""Symmetric results and zero blocks, in float32, against the framework that makes the call."""

import numpy as np

from fmm_backends.tuning import timing

from .common import SMALL, checked, policy, relative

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

    def track_relative(self, case):
        n = 256 if SMALL else 4096
        work = timing.product(*CASES[case](*timing.operands(n, n, n, "float32")))
        return relative(checked(policy("accurate"), work, levels=0), work)
