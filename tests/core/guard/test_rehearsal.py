"""A product of middle size gets the clipped floor if a few lines say that it will pass."""

from unittest import mock

import numpy as np
import pytest

import fmm_backends as fmm
from fmm_backends import native
from fmm_backends.core.guard import examination, glance, rehearsal
from fmm_backends.core.routes import Reason
from fmm_backends.experiments import workloads
from fmm_backends.experiments.refusals import KINDS
from fmm_backends.experiments.stress import error_over_promise
from tests.support import routed

pytestmark = pytest.mark.usefixtures("two_zen_cores")

SIDE = 2048


def operands(*kinds):
    rng = np.random.default_rng(0)
    return [KINDS[kind](rng, SIDE).astype("f") for kind in kinds]


@pytest.mark.parametrize("kinds", [("GELU", "GELU"), ("Student's t", "GELU")])
def test_activations_times_gradients_get_a_fast_method(kinds):
    a, b = operands(*kinds)
    c, record = routed(a.T, b, "accurate")
    assert record.is_fast
    assert error_over_promise(a.T, b, c) < 0.25
    with mock.patch.object(rehearsal, "rehearse", return_value=()):
        assert not routed(a.T, b, "accurate")[1].is_fast


def test_hopeless_data_is_not_searched(monkeypatch):
    monkeypatch.setattr(examination, "_guard", None)
    assert not routed(*operands("mostly pruned", "mostly pruned"), "accurate")[1].is_fast


def test_a_few_lines_that_the_rehearsal_misses_cost_no_search(monkeypatch):
    """As some tokens' activations do in a trained network."""
    a, b = operands("log-normal", "Gaussian")
    assert routed(a, b, "accurate")[1].is_fast
    a[::256, 7] = 3000
    monkeypatch.setattr(examination, "_guard", None)
    assert routed(a, b, "accurate")[1].reason == Reason.AT_RISK


def test_even_lines_need_no_search(monkeypatch):
    monkeypatch.setattr(examination, "_guard", None)
    a, b = operands("ReLU", "Gaussian")
    c, record = routed(a, b, "accurate")
    assert (record.is_fast, error_over_promise(a, b, c) < 0.25) == (True, True)


@pytest.mark.parametrize("kind", ["GELU", "ReLU", "gated", "log-normal", "half pruned"])
def test_the_clipped_floor_of_a_glance_is_one(kind):
    rng, plan = np.random.default_rng(0), fmm.plan(512, 512, 512, "f", fmm.Policy(levels=1))
    a, b = (KINDS[x](rng, 512).astype("f") for x in (kind, "Gaussian"))
    how = glance.reading(plan, plan.methods[0])
    x, y = (side[0].clipped_summary(*how) for side in native.operands(a, b, 1))
    worst = np.sort(abs(a), 1).astype(float) @ np.sort(abs(b), 0)[::-1]  # in any order of terms
    assert 0 < glance.plain_floor(x, y, plan, how[0]) <= worst.min()


def test_a_rehearsal_clears_nothing():
    a, b = operands("GELU", "GELU")
    a[5, ::2], b[1::2, 9] = 0, 0  # lines that it does not read, and that share no term
    (x,), (y,) = native.operands(a, b, 1)
    lines = [*map(glance.few_lines, (x, y))]
    assert rehearsal.rehearse(fmm.plan(SIDE, SIDE, SIDE, "f"), x, lines, may_scale=False)
    c, record = routed(a, b, "accurate")
    assert c[5, 9] == 0
    assert Reason.AT_RISK in record.reason or Reason.REPAIRED in record.reason


def test_most_of_a_transformers_training_step_is_fast():
    step = workloads.transformer_step()
    with fmm.enable() as report:
        step()
    assert report.to_dict()["summary"]["share_fast"] >= 0.7
