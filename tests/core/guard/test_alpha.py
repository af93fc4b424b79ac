"""The guard judges alpha·A·B, which is what the engine writes."""

import numpy as np
import pytest
import torch

import fmm_backends as fmm
from tools.stress import error_over_promise


def scaled_product(a, b, alpha, policy):
    with fmm.enable(policy) as report:
        c = torch.addmm(torch.zeros(()), *map(torch.from_numpy, (a, b)), alpha=alpha, beta=0)
    (record,) = report.products
    return c.numpy(), record


@pytest.mark.parametrize("alpha", [2.0**-30, -(2.0**30)])
def test_a_small_entry_is_found_in_the_result_whatever_alpha_is(alpha):
    rng = np.random.default_rng(0)
    a, b = rng.random((256, 8192), np.float32) ** 6, rng.random((8192, 320), np.float32) ** 6
    a[17, ::2], b[1::2, 101] = 0, 0
    c, record = scaled_product(a, b, alpha, fmm.Policy(levels=1))
    assert record.levels == 1
    assert c[17, 101] == 0
    assert error_over_promise(a, b, c / np.float32(alpha)) <= 0.5


@pytest.mark.parametrize("preset", ["fast", "balanced", "accurate"])
def test_leaves_that_alpha_could_make_overflow_are_not_formed(preset):
    """The result is 0.6 of the largest number, and Strassen's first leaf is twice that."""
    a, b = np.full((64, 2048), 1.1, np.float32), np.full((2048, 96), 1.3, np.float32)
    alpha = 0.6 * float(np.finfo(np.float32).max) / (2048 * 1.1 * 1.3)
    policy = fmm.Policy(preset, levels=1)
    assert scaled_product(a, b, alpha / 2**20, policy)[1].levels == 1
    c, record = scaled_product(a, b, alpha, policy)
    assert record.levels == 0
    assert "overflow" in record.reason
    assert np.isfinite(c).all()
