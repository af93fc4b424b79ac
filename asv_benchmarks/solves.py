"""Factorisations and solves in float64, over the same call without a scope."""

from functools import partial
from importlib import import_module

import numpy as np

import fmm_backends as fmm

from . import timing
from .common import SMALL, checked, needs, policy, relative

# Each takes the library's `linalg`, a general matrix, a definite one and its Cholesky factor.
CALLS = {
    "numpy cholesky": lambda la, a, s, t: la.cholesky(s),
    "numpy solve": lambda la, a, s, t: la.solve(a, s[0]),
    "numpy inv": lambda la, a, s, t: la.inv(a),
    "numpy slogdet": lambda la, a, s, t: la.slogdet(a),
    "scipy cholesky": lambda la, a, s, t: la.cholesky(s),
    "scipy cho_solve": lambda la, a, s, t: la.cho_solve((t, True), a),
    "scipy lu_factor": lambda la, a, s, t: la.lu_factor(a),
    "scipy solve": lambda la, a, s, t: la.solve(a, s[0]),
    "scipy solve, definite": lambda la, a, s, t: la.solve(s, a[0], assume_a="pos"),
    "scipy solve_triangular": lambda la, a, s, t: la.solve_triangular(t, a, lower=True),
    "scipy inv": lambda la, a, s, t: la.inv(a),
    "torch cholesky": lambda la, a, s, t: la.cholesky(s),
    "torch solve": lambda la, a, s, t: la.solve(a, s[0]),
    "torch solve_triangular": lambda la, a, s, t: la.solve_triangular(t, a, upper=False),
    "jax cholesky": lambda la, a, s, t: la.cholesky(s, lower=True),
    "jax lu_factor": lambda la, a, s, t: la.lu_factor(a),
    "jax solve_triangular": lambda la, a, s, t: la.solve_triangular(t, a, lower=True),
}


class Solves:
    """At n = 3000."""

    params = ([*CALLS],)
    param_names = ("call",)
    unit = "of stock time"

    def setup(self, name):
        library, n = name.split()[0], 96 if SMALL else 3000
        needs(library, linalg=True)
        a, x = timing.operands(n, n, n, "float64")
        definite = x @ x.T / n + np.eye(n)
        arrays = a, definite, np.linalg.cholesky(definite)
        arrays = [timing.to_framework(library.replace("scipy", "numpy"), x) for x in arrays]
        la = import_module("jax.scipy.linalg" if library == "jax" else f"{library}.linalg")
        self.work = timing.awaited(library, lambda: CALLS[name](la, *arrays))

    def track_relative(self, _):
        return relative(checked(policy("accurate"), self.work, 0), self.work)


OF_TALL = {
    "numpy qr": lambda la, a, b: la.qr(a),
    "numpy svd": lambda la, a, b: la.svd(a, full_matrices=False),
    "numpy lstsq": lambda la, a, b: la.lstsq(a, b),
    "scipy qr": lambda la, a, b: la.qr(a, mode="economic"),
    "scipy svd": lambda la, a, b: la.svd(a, full_matrices=False),
    "scipy lstsq": lambda la, a, b: la.lstsq(a, b),
    "torch qr": lambda la, a, b: la.qr(a),
    "torch svd": lambda la, a, b: la.svd(a, full_matrices=False),
    "torch svdvals": lambda la, a, b: la.svdvals(a),
}


class Tall:
    """At a condition number of 10⁴, which takes both passes."""

    params = ([*OF_TALL], ["50000x200", "20000x500"])
    param_names = ("call", "shape")
    unit = "of stock time"

    def setup(self, name, shape):
        library, (m, n) = name.split()[0], (400, 20) if SMALL else map(int, shape.split("x"))
        needs(library)
        if not hasattr(fmm.Report, "missed"):
            raise NotImplementedError("this release takes no tall matrices")
        a, turn = timing.operands(m, n, n, "float64")
        arrays = a * np.geomspace(1, 1e-4, n) @ np.linalg.qr(turn)[0], np.sin(a.sum(1))
        arrays = [timing.to_framework(library.replace("scipy", "numpy"), x) for x in arrays]
        self.work = partial(OF_TALL[name], import_module(f"{library}.linalg"), *arrays)

    def track_relative(self, *_):
        return relative(checked(policy("accurate"), self.work, 0), self.work)
