"""Whole programs, unmodified, under plain `fmm.enable()`."""

import fmm_backends as fmm

from . import timing, workloads
from .common import SMALL, relative


class Programs:
    params = ([*workloads.PROGRAMS],)
    param_names = ("program",)

    def setup(self, name):
        try:
            self.program = workloads.PROGRAMS[name](16 if SMALL else 1)
        except ImportError as error:
            raise NotImplementedError(f"it needs {error.name}") from None

    def track_relative(self, _):
        """The planner's own choices, which may be to leave every product alone."""
        return relative(timing.under("accurate", self.program), self.program)

    def track_share_taken(self, _):
        """Of the flops of its products."""
        with fmm.enable() as report:
            self.program()
        taken = sum(x.flops for x in report.products if x.engine != "framework")
        return taken / (sum(x.flops for x in report.products) or 1)

    track_relative.unit, track_share_taken.unit = "of stock time", "share of flops"
