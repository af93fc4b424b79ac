"""Xᵀ·diag(w)·X is recognised as symmetric."""

import numpy as np
import pytest
import torch

import fmm_backends as fmm
from fmm_backends.core.policy import PRESETS
from fmm_backends.core.routes import Reason
from tests.support import errors, gaussian, routed

pytestmark = pytest.mark.filterwarnings("error")

K, N = 700, 150
WEIGHTS = {
    "positive": lambda w: abs(w),
    "signed": lambda w: w,
    "some zero": lambda w: w * (w > 0),
    "mask": lambda w: w > 0,
    "graded": lambda w: 10 ** (3 * w),
    "one odd": lambda w: np.where(np.arange(K) == 333, 0.3, 1),
}
FORMS = {"left": lambda x, w: (x.T * w, x), "right": lambda x, w: (x.T, w[:, None] * x)}


def operands(weights="signed", form="left", dtype="float32"):
    return FORMS[form](gaussian(K, N, dtype=dtype), WEIGHTS[weights](gaussian(K)).astype(dtype))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("preset", PRESETS)
def test_one_triangle_is_computed_within_the_promise(preset, weights, form, dtype):
    a, b = operands(weights, form, dtype)
    c, record = routed(a, b, preset, levels=1)
    assert (record.reason, np.array_equal(c, c.T)) == (Reason.SYMMETRIC, True)
    assert (errors(a, b, c) <= fmm.error_bound(a, b, fmm.Policy(preset, levels=1))).all()


def test_a_scaled_promise_holds_for_a_copied_triangle():
    x, w = gaussian(K, N), np.where(np.arange(K) % 2, 1e-6, 1.3).astype("f")
    x[::2, ::3] *= 1e-6
    c, record = routed(x.T * w, x, "balanced", levels=1, engine="blas")
    assert Reason.MIRRORED in record.reason
    assert (errors(x.T * w, x, c) <= fmm.error_bound(x.T * w, x, "accurate")).all()


def test_mostly_zero_features_in_torch():
    x = torch.from_numpy(gaussian(K, N) * (gaussian(K, N, seed=1) > 2))
    with fmm.enable(fmm.Policy(levels=1)) as report:
        c = (a := x.T * torch.from_numpy(gaussian(K))) @ x
    assert Reason.SYMMETRIC in report.products[0].reason
    assert (errors(a.numpy(), x.numpy(), c.numpy()) <= fmm.error_bound(a.numpy(), x.numpy())).all()


@pytest.mark.parametrize("weights", ["signed", "some zero", "mask"])
@pytest.mark.parametrize("side", [0, 1])
def test_one_entry_that_differs_is_noticed(side, weights):
    rng = np.random.default_rng(side)
    for change in [
        lambda x: x * (1 + 2e-6),
        lambda x: -x,
        lambda x: 0 * x,
        lambda x: x * np.inf,
    ] * 5:
        a, b = pair = operands(weights)
        i, k = rng.integers(N), rng.choice(np.flatnonzero(a[0]))
        x = pair[side].T if side else pair[side]
        x[i, k] = change(x[i, k])
        with np.errstate(all="ignore"):
            assert "symmetric" not in routed(a, b, "accurate", levels=1)[1].reason


def test_a_zero_weight_does_not_hide_a_nan():
    a, b = operands("mask")
    b[np.flatnonzero(a[0] == 0)[5], 77] = np.nan
    with np.errstate(all="ignore"):
        c, record = routed(a, b, "accurate", levels=1)
    assert ("symmetric" in record.reason, np.isnan(c).sum()) == (False, N)


@pytest.mark.usefixtures("two_zen_cores")
@pytest.mark.parametrize(("m", "k", "kernel"), [(1000, 4000, "plain"), (2600, 1500, "paired")])
def test_a_triangle_gets_the_paired_kernel_only_if_that_repays_its_checks(m, k, kernel):
    x = gaussian(k, m)
    assert "paired" in [x.kernel.name for x in fmm.plan(m, k, m, "float32").methods]
    _, record = routed(x.T * np.linspace(1, 2, k, dtype="f"), x, "accurate")
    assert (record.kernel, Reason.SYMMETRIC in record.reason) == (kernel, True)
