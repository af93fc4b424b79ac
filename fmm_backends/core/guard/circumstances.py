"""What rules a plan out before any operand is read."""

import cmath

from fmm_backends.core.dtypes import DTYPES
from fmm_backends.core.planner.plan import Plan
from fmm_backends.core.routes import Reason


def refusal(plan: Plan, alpha: complex) -> Reason | None:
    """Why the plan cannot run, whatever the operands hold."""
    if DTYPES[plan.problem.dtype].kind == "integer":
        return None
    if not rounds_as_usual():
        return Reason.ROUNDING
    is_odd = alpha == 0 or not cmath.isfinite(alpha)
    return Reason.ODD_ALPHA if is_odd and plan.methods[0].needs_guard else None


def rounds_as_usual(one: float = 1.0, tiny: float = 2.0**-60, lost: float = 2.0**-1030) -> bool:
    """Whether this thread rounds to nearest, and flushes subnormal results only with operands.

    Directed rounding asks for enclosures, which differences spoil. Flushing results alone would
    drop entries as they are staged.
    """
    return one + tiny == one - tiny and lost * one / tiny == lost / tiny
