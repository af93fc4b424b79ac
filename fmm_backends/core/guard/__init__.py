"""Looks at the data and decides how a planned product can keep its preset's promise.

Start at `examination.examine`. `accurate` and `proved` hold the rounding noise of a method
(`noise`) against a floor under every entry of |A||B| (`floors`). `search` goes through the methods
and the scalings, and a `candidate` tries ever dearer ways to bring the two together.
`branchless` makes the same checks where the data cannot be read on the way.
"""

from fmm_backends.core.guard.branchless import provisos
from fmm_backends.core.guard.circumstances import refusal, rounds_as_usual
from fmm_backends.core.guard.examination import (
    confirm,
    examine,
    range_refusal,
    scaled,
)
from fmm_backends.core.guard.verdict import Context, Verdict

__all__ = [
    "Context",
    "Verdict",
    "confirm",
    "examine",
    "provisos",
    "range_refusal",
    "refusal",
    "rounds_as_usual",
    "scaled",
]
