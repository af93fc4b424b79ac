"""What the tutorial's prose says holds under the rates of each core."""

import re
from dataclasses import replace

import pytest

from fmm_backends.core.routes import Reason
from fmm_backends.machine import profile, rates
from tests.processes import ROOT

TEXT = (ROOT / "docs" / "tutorial.md").read_text()


@pytest.mark.parametrize("core", [*rates.FITTED, "zen5", rates.OTHER_X86])
def test_it_teaches_the_same_on_every_core(core, monkeypatch):
    width = 32 if core == "zen3" else 64
    machine = replace(profile.untuned(), rates=rates.default_rates(width, core, ()), spins=False)
    monkeypatch.setattr(profile, "machine", lambda: machine)
    exec("\n".join(re.findall(r"^```python\n(.*?)^```", TEXT, re.M | re.S)), names := {})
    for report in (names["report"], names["verified"]):
        hessians = [x for x in report.products if x.shape[2] > 1]
        assert all(Reason.SYMMETRIC in x.reason for x in hessians)
        assert sum(x.calls for x in hessians) == 4
        assert {x.engine for x in report.products if x.shape[2] == 1} == {"framework"}
        assert [(x.operation, x.engine) for x in report.linalg] == [("solve", "framework")]
    assert all(x.difference < 1e-13 for x in hessians)
    assert [(x.levels, x.reason) for x in names["refused"].products] == [(0, Reason.AT_RISK)]
    assert [x.levels for x in names["taken"].products] == [1]
    assert (names["c"] == 0).sum() > (names["loose"] == 0).sum()
