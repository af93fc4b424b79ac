"""What a product loses when the guard refuses it in the end."""

from dataclasses import replace

import numpy as np
import pytest

import fmm_backends as fmm
from fmm_backends.core.routes import Reason
from fmm_backends.experiments import refusals
from fmm_backends.native.scanner import NativeScanner
from fmm_backends.runtime.decision import decide
from tests.support import product_of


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
