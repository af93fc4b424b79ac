"""Factorisations and solves, whose large products run on the engine.

recursion  Cholesky, LU and a triangular solve, in place
solver     what is composed of them, on copies of the inputs
tall       QR, SVD and least squares, composed of that in turn
doubt      whether the library might fail where we have not
calls      whether a call is taken
routing    its run, and its record
"""

from fmm_backends.linalg.calls import Call, refusal
from fmm_backends.linalg.recursion import Unusual
from fmm_backends.linalg.routing import attempt, miss
from fmm_backends.linalg.solver import Solver, copy
from fmm_backends.linalg.stacks import broadcast, each, each_system, reordered, sign, unreadable

__all__ = [
    "Call",
    "Solver",
    "Unusual",
    "attempt",
    "broadcast",
    "copy",
    "each",
    "each_system",
    "miss",
    "refusal",
    "reordered",
    "sign",
    "unreadable",
]
