"""Pretrained transformers on real text, against stock torch."""

import fmm_backends as fmm

from . import timing, workloads
from .common import SMALL, checked, needs, relative


class Transformer:
    params = ([workloads.BERT, workloads.DISTILGPT2],)
    param_names = ("model",)

    def setup(self, name):
        needs("torch", "transformers")
        self.forward = workloads.random_layer("float32") if SMALL else workloads.load(name)[1]

    def track_accurate(self, _):
        """The planner's own choices, which may be to leave products to torch."""
        return relative(timing.under("accurate", self.forward), self.forward)

    def track_one_level(self, _):
        return relative(checked(fmm.Policy("fast", levels=1), self.forward), self.forward)

    track_accurate.unit = track_one_level.unit = "of stock time"

    def track_declined_share(self, _):
        """The large products that the `accurate` guard turns away from one level."""
        with timing.expecting(fmm.Policy("accurate", levels=1)) as report:
            self.forward()
        large = [x for x in report.products if min(x.shape) >= 64]
        return sum(x.calls for x in large if not x.levels) / sum(x.calls for x in large)

    track_declined_share.unit = "share"
