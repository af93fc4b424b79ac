"""Whole programs, unmodified, under plain `fmm.enable()`."""

from fmm_backends.experiments import programs
from fmm_backends.tuning import timing

from .common import SMALL, relative


class Programs:
    params = ([*programs.PROGRAMS],)
    param_names = ("program",)

    def setup(self, name):
        self.program = programs.PROGRAMS[name](16 if SMALL else 1)

    def track_relative(self, _):
        """The planner's own choices, which may be to leave every product alone."""
        return relative(timing.under("accurate", self.program), self.program)

    def track_share_taken(self, _):
        return programs.share_taken(self.program)

    track_relative.unit, track_share_taken.unit = "of stock time", "share of flops"
