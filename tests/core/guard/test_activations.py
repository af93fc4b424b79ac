"""A product of middle size gets the clipped floor if a few lines say that it will pass."""

import numpy as np
import pytest

import fmm_backends as fmm
from fmm_backends.core.guard import floors
from fmm_backends.core.routes import Reason
from tests.support import routed
from tools import workloads
from tools.refusals import KINDS
from tools.stress import error_over_promise

pytestmark = pytest.mark.usefixtures("two_zen_cores")

SIDE = 2048


def operands(*kinds):
    rng = np.random.default_rng(0)
    return [KINDS[kind](rng, SIDE).astype("f") for kind in kinds]


@pytest.fixture
def clipped(monkeypatch):
    """It gains an entry for each operand that gets a clipped pass."""
    sides, clip = [], floors.clipped
    monkeypatch.setattr(floors, "clipped", lambda side: sides.append(side) or clip(side))
    return sides


@pytest.mark.parametrize(
    "kinds", [("GELU", "Gaussian"), ("Student's t", "GELU"), ("ReLU", "Gaussian")]
)
def test_activations_get_a_fast_method_from_one_more_pass(kinds, clipped):
    a, b = operands(*kinds)
    c, record = routed(a.T, b, "accurate")
    assert (record.is_fast, len(clipped)) == (True, 2)
    assert error_over_promise(a.T, b, c) < 0.25


@pytest.mark.parametrize("kind", ["mostly pruned", "gated"])
def test_hopeless_data_is_not_read_again(kind, clipped):
    assert (routed(*operands(kind, kind), "accurate")[1].is_fast, clipped) == (False, [])


def test_a_preview_clears_nothing():
    a, b = operands("GELU", "Gaussian")
    a[5, ::2], b[1::2, 9] = 0, 0  # lines that it does not read, and that share no term
    c, record = routed(a, b, "accurate")
    assert c[5, 9] == 0
    assert Reason.AT_RISK in record.reason or Reason.REPAIRED in record.reason


def test_most_of_a_transformers_training_step_is_fast():
    step = workloads.transformer_step()
    with fmm.enable() as report:
        step()
    assert report.to_dict()["summary"]["share_fast"] >= 0.7
