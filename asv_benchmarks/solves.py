"""Factorisations and solves at n = 3000 in float64, over the same call without a scope."""

from importlib import import_module

import numpy as np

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
