"""The planner's view of this machine."""

from functools import cache

from fmm_backends.core.cost import default_rates
from fmm_backends.core.machine import Machine


@cache
def machine() -> Machine:
    """This machine."""
    return Machine(False, (8, 64), 512, 256, default_rates(64, False, False))
