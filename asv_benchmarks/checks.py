"""What the data checks cost."""

import numpy as np

import fmm_backends as fmm

from . import timing
from .common import IS_EARLY, checked, operands, relative


class Checks:
    params = (["float32", "float64"],)
    param_names = ("dtype",)
    unit = "relative time"

    def setup(self, dtype):
        self.a, self.b = operands("4096x4096x4096", dtype)

    def over_fast(self, scaling):
        work = timing.product("numpy", self.a, self.b)
        with fmm.enable(fmm.Policy("accurate", levels=2)) as report:
            work()
        assert IS_EARLY or [(x.levels, x.scaling) for x in report.products] == [(2, scaling)], (
            report
        )
        accurate, fast = (fmm.Policy(name, levels=2) for name in ("accurate", "fast"))
        return relative(checked(accurate, work, 2), checked(fast, work, 2))

    def track_well_scaled(self, _):
        """`accurate` over `fast` at the same depth."""
        return self.over_fast("none")

    def track_badly_scaled(self, _):
        """The same when the rows, the columns and the inner index all need scaling."""
        (m, k), n = self.a.shape, self.b.shape[1]
        rng = np.random.default_rng(0)
        rows, inner, columns = (2.0 ** rng.integers(-10, 11, size) for size in (m, k, n))
        self.a *= rows[:, None] * inner
        self.b *= columns / inner[:, None]
        return self.over_fast("repeated")

    def track_declined(self, _):
        """Scattered sparse operands, which nothing saves, over NumPy's own product."""
        work = timing.product("numpy", self.a * (self.a > 2), self.b * (self.b > 2))
        policy = fmm.Policy("accurate")
        with fmm.enable(policy) as report:
            work()
        assert [x.levels for x in report.products] == [0], report
        return relative(timing.under(policy, work), work)
