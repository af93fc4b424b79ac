"""What people rely on in a classical product: exact whole numbers, flags and rounding modes."""

import ctypes
import ctypes.util
import platform

import jax
import numpy as np
import pytest
import torch

import fmm_backends as fmm
from fmm_backends.adapters.numpy.products import UNDERFLOW
from fmm_backends.core.routes import Reason
from tests.support import gaussian, routed
from tools.stress import error_over_promise

ENTRYWISE = pytest.mark.parametrize("preset", ["accurate", "proved"])
ENGINES = pytest.mark.parametrize("engine", ["native", "blas", "portable"])


def whole(low, high, m, k, n):
    rng = np.random.default_rng(0)
    a, b = (rng.integers(low, high + 1, shape) for shape in ((m, k), (k, n)))
    return a.astype("f"), b.astype("f"), a @ b


@ENTRYWISE
@ENGINES
def test_pixels_that_a_fast_rule_would_round_are_multiplied_classically(preset, engine):
    a, b, exact = whole(192, 255, 64, 256, 80)
    c, record = routed(a, b, preset, levels=1, engine=engine)
    assert np.array_equal(c, exact)
    assert (record.levels, record.reason) == (0, Reason.WHOLE)


@ENTRYWISE
@ENGINES
def test_sparse_counts_go_fast_because_that_is_exact(preset, engine):
    a, b = ((gaussian(300, 300, seed=seed) > 2).astype("f") for seed in (0, 1))
    c, record = routed(a, b, preset, levels=3, engine=engine)
    assert np.array_equal(c, a.astype(int) @ b.astype(int))
    assert (record.engine, record.levels, record.proved) == (engine, 3, True)


@ENTRYWISE
def test_the_depth_is_lowered_until_it_is_exact(preset):
    a, b, exact = whole(0, 100, 64, 512, 80)
    c, record = routed(a, b, preset, levels=3)
    assert np.array_equal(c, exact)
    assert (record.levels, record.reason) == (1, Reason.LOWERED)


def test_whole_numbers_that_any_product_rounds_are_ordinary_data():
    a, b, _ = whole(1000, 9000, 64, 2048, 80)
    c, record = routed(a, b, "accurate", levels=1)
    assert record.levels == 1
    assert error_over_promise(a, b, c) <= 0.5


def test_one_small_line_keeps_its_entries_exact():
    a, b, _ = whole(1000, 9000, 128, 2048, 128)
    a[5] = a[5] % 2
    c, _ = routed(a, b, "accurate", levels=1)
    assert np.array_equal(c[5], a[5].astype(int) @ b.astype(int))


@pytest.mark.parametrize(("alpha", "levels"), [(0.25, 2), (-3, 2), (0.1, 0)])
def test_alpha_does_not_spoil_exact_zeros(alpha, levels):
    a, b = (torch.from_numpy(gaussian(96, 96, seed=seed) > 1.5).float() for seed in (0, 1))
    with fmm.enable(fmm.Policy(levels=2)) as report:
        c = torch.addmm(a, a, b, beta=0, alpha=alpha)
    assert [record.levels for record in report.products] == [levels]
    assert torch.equal(c, alpha * (a @ b))


@pytest.mark.parametrize("engine", ["native", "blas", "portable"])
@pytest.mark.parametrize("size", [1, 1e9])
def test_the_promise_counts_alpha_and_the_bias(engine, size):
    a, b, bias = gaussian(96, 1024), gaussian(1024, 80), np.float32(size) * gaussian(96, 80)
    alpha, beta, policy = 0.7, -1.3, fmm.Policy(levels=1, engine=engine)
    with fmm.enable(policy) as report:
        c = torch.addmm(*map(torch.from_numpy, (bias, a, b)), alpha=alpha, beta=beta)
    assert [(x.engine, x.levels) for x in report.products] == [(engine, 1)]
    x, y, z = (w.astype(float) for w in (a, b, bias))
    bound = alpha * fmm.error_bound(a, b, policy)
    bound = bound + 5 * 2.0**-24 * (alpha * abs(x) @ abs(y) + abs(beta * z))
    assert (abs(c.numpy() - (alpha * x @ y + beta * z)) <= bound).all()


@pytest.mark.parametrize(("low", "high"), [(192, 255), (0, 1)])
def test_a_compiled_graph_keeps_them_too(low, high):
    a, b, exact = whole(low, high, 64, 256, 80)
    with fmm.enable(fmm.Policy(levels=1, engine="portable")) as report:
        c = jax.jit(lambda x, y: x @ y)(a, b)
    assert [record.engine for record in report.products] == ["portable"]
    assert np.array_equal(c, exact)


@pytest.mark.parametrize("levels", [0, 1])
@pytest.mark.parametrize(
    ("x", "y", "error", "reason"),
    [
        (1e30, 1e30, "overflow", Reason.OVERFLOW),
        (np.inf, 0, "invalid", Reason.NOT_FINITE),
        (1e-30, 1e-30, "underflow", UNDERFLOW),
    ],
)
def test_numpy_raises_its_own_floating_point_errors(levels, x, y, error, reason):
    a, b = np.full((48, 48), x, "f"), np.full((48, 48), y, "f")
    with fmm.enable(fmm.Policy(levels=levels)) as report, np.errstate(all="raise"):
        with pytest.raises(FloatingPointError, match=error):
            a @ b
        gaussian(48, 1024) @ gaussian(1024, 48)
    refused, taken = report.products
    assert (refused.engine, refused.reason) == ("framework", reason)
    assert (taken.engine, taken.levels) == ("native", levels)


@pytest.mark.parametrize("engine", ["native", "portable"])
def test_directed_rounding_is_left_to_the_framework(engine):
    libm = ctypes.CDLL(ctypes.util.find_library("m"))
    down, up = (0x400, 0x800) if platform.machine() == "x86_64" else (0x800000, 0x400000)
    a, b, results = gaussian(24, 64), gaussian(64, 24), []
    for mode in (down, up):
        libm.fesetround(mode)
        try:
            results.append(routed(a, b, levels=1, engine=engine))
        finally:
            libm.fesetround(0)
    (low, record), (high, _) = results
    exact = a.astype(float) @ b.astype(float)
    assert ((low <= exact) & (exact <= high)).all()
    assert (record.engine, record.reason) == ("framework", Reason.ROUNDING)


@ENTRYWISE
@ENGINES
def test_a_classical_product_is_not_scaled_by_factors_that_round(preset, engine):
    scaling = fmm.Scaling(first="inside", steps=3, exact=True)
    x, y, exact = whole(1, 255, 40, 64, 50)
    for a, b in ((gaussian(200, 2), gaussian(2, 300)), (x, y)):
        c, record = routed(a, b, preset, levels=0, engine=engine, scaling=scaling)
        assert (record.engine, record.scaling) == (engine, "none")
        assert error_over_promise(a, b, c) <= 1
    assert np.array_equal(c, exact)
