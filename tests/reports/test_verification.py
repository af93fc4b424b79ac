import pytest

from fmm_backends.reports import verification
from fmm_backends.reports.verification import Stock


class Clock:
    """Stands in for `time`, in a process whose other thread spins until `spins_until`."""

    def __init__(self, spins_until):
        self.now, self.spins_until = 0.0, spins_until

    def sleep(self, seconds):
        self.now += seconds

    def monotonic(self):
        return self.now

    def process_time(self):
        return min(self.now, self.spins_until)


@pytest.mark.parametrize(
    ("product", "spin", "least", "most"),
    [
        (1, 0, 0, 0.015),
        (1, 0.1, 0.1, 0.125),
        (1, 60, 0.18, 0.2),
        (0.01, 60, 0.03, 0.05),
        (1e-3, 60, 0, 0),
    ],
)
def test_our_product_waits_for_idle_cores_but_not_for_long(product, spin, least, most, monkeypatch):
    monkeypatch.setattr(verification, "time", clock := Clock(spin))
    Stock(None, product).settle()
    assert least <= clock.now <= most
