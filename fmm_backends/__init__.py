"""Faster matrix products and solves under NumPy, SciPy, PyTorch and JAX, with an error promise."""

from fmm_backends import _launch, _moved  # noqa: F401
from fmm_backends.adapters.numpy import wrap
from fmm_backends.api import error_bound, matmul, plan
from fmm_backends.core.planner.plan import Plan
from fmm_backends.core.policy import Policy, Scaling
from fmm_backends.core.rule import Rule
from fmm_backends.core.rules.catalogue import rules
from fmm_backends.core.tree import Tree
from fmm_backends.engines.outcome import FallbackError
from fmm_backends.magic import load_ipython_extension  # noqa: F401
from fmm_backends.reports.record import Record
from fmm_backends.reports.report import Report
from fmm_backends.switch import disable, enable, set_policy

__version__ = "0.4.0"
__all__ = [
    "FallbackError",
    "Plan",
    "Policy",
    "Record",
    "Report",
    "Rule",
    "Scaling",
    "Tree",
    "disable",
    "enable",
    "error_bound",
    "matmul",
    "plan",
    "rules",
    "set_policy",
    "wrap",
]
