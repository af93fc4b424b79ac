"""What a product loses when the guard refuses it in the end."""

from dataclasses import replace

import numpy as np
import pytest

import fmm_backends as fmm
from fmm_backends.core.routes import Reason
from fmm_backends.engines.staged import structured
from fmm_backends.engines.staged.decision import decide
from fmm_backends.engines.staged.native.scanner import NativeScanner
from tests.support import gaussian, product_of
from tools import refusals


@pytest.fixture
def passes(monkeypatch):
    """It gains the number of lines that each pass reads."""
    reads = []
    for name in ("moments", "totals"):
        read = getattr(NativeScanner, name)
        monkeypatch.setattr(
            NativeScanner, name, lambda x, *how, f=read: reads.append(x.shape[0]) or f(x, *how)
        )
    return reads


@pytest.mark.parametrize("kind", ["gated", "mostly pruned", "outlier features", "log counts"])
def test_an_unforced_product_spends_little_on_a_refusal(kind, passes):
    rng = np.random.default_rng(0)
    a, b = (refusals.KINDS[kind](rng, 1536).astype("f") for _ in "ab")
    forced = fmm.plan(1536, 1536, 1536, "float32", fmm.Policy(levels=2))
    decision = decide(product_of(a, b), replace(forced, policy=fmm.Policy()))
    assert decision.refusal is Reason.AT_RISK
    assert 2 <= len(passes) <= 10
    assert sum(passes) <= 2.1 * 1536  # each operand once, and a few lines again


def test_scattered_zeros_are_not_read_for_structure(passes, monkeypatch):
    monkeypatch.setattr(NativeScanner, "peak", lambda x: passes.append(x.shape[0]))
    a, b = (x * (x > 1.8) for x in (gaussian(1536, 1536, seed=seed) for seed in (0, 1)))
    for x in (a, b):
        x[::96, ::96] = x[::-96, ::96] = x[::96, ::-96] = x[::-96, ::-96] = 0  # the first look
    plan = fmm.plan(1536, 1536, 1536, "float32", fmm.Policy(levels=1))
    with np.errstate(invalid="ignore"):
        assert structured.find(product_of(a, b), plan) is None
    assert passes == []
