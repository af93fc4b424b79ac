"""Cholesky, LU and triangular solves, whose large products run on the engine.

recursion  the three algorithms, in place
solver     what is composed of them, on copies of the inputs
doubt      whether the library might fail where we have not
routing    whether a call is taken, and its record
"""

from fmm_backends.linalg.recursion import Unusual
from fmm_backends.linalg.routing import Call, attempt, refusal
from fmm_backends.linalg.solver import Solver, copy
from fmm_backends.linalg.stacks import broadcast, each, each_system, sign, unreadable

__all__ = [
    "Call",
    "Solver",
    "Unusual",
    "attempt",
    "broadcast",
    "copy",
    "each",
    "each_system",
    "refusal",
    "sign",
    "unreadable",
]
