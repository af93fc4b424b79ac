"""Symmetric results and zero blocks."""

import jax
import jax.numpy as jnp
import ml_dtypes
import numpy as np
import pytest
import torch

import fmm_backends as fmm
from fmm_backends.core.planner.machine import Machine
from fmm_backends.core.policy import PRESETS
from fmm_backends.core.routes import Reason
from fmm_backends.engines.portable import product as portable
from fmm_backends.engines.product import Caller
from fmm_backends.engines.staged import native, recognition, structured
from fmm_backends.engines.staged.boxes import Box, Splitter, Support, share_of_work
from fmm_backends.machine import frameworks, profile
from fmm_backends.machine.rates import default_rates
from tests.support import errors, gaussian, product_of, routed
from tools.stress import error_over_promise

pytestmark = pytest.mark.filterwarnings("error")

FORCED = fmm.Policy(levels=1)


def assert_within_promise(a, b, c, policy=FORCED):
    assert (errors(a, b, c) <= fmm.error_bound(a, b, policy)).all()


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("ratio", [1, 2, -0.125])
@pytest.mark.parametrize(
    ("engine", "reason"),
    [("native", Reason.SYMMETRIC), ("blas", Reason.MIRRORED), ("portable", "forced by the policy")],
)
def test_a_copy_of_the_transpose_gives_an_exactly_symmetric_result(preset, ratio, engine, reason):
    x = gaussian(4096, 135)
    a, b = np.ascontiguousarray(ratio * x.T), x
    c, record = routed(a, b, preset, levels=1, engine=engine)
    assert (record.levels, record.reason) == (1, reason)
    assert np.array_equal(c, c.T)
    assert_within_promise(a, b, c, fmm.Policy(preset, levels=1))


@pytest.mark.parametrize("engine", ["native", "portable"])
@pytest.mark.parametrize("dtype", ["complex64", "complex128"])
@pytest.mark.parametrize("turn", [np.conj, np.copy])
def test_complex_results_are_hermitian_or_symmetric(engine, dtype, turn):
    a = gaussian(70, 2048, dtype=dtype)
    b = 2 * turn(a.T)
    c, record = routed(a, b, "accurate", levels=1, engine=engine)
    assert (record.engine, record.levels) == (engine, 1)
    assert np.array_equal(c, turn(c.T))
    assert_within_promise(a, b, c)


@pytest.mark.parametrize("dtype", [np.float64, np.float16, ml_dtypes.bfloat16])
@pytest.mark.parametrize("order", ["C", "F"])
def test_a_symmetric_matrix_is_squared_in_any_dtype_and_layout(dtype, order):
    a = (gaussian(300, 300) + gaussian(300, 300).T).astype(dtype)
    with fmm.enable(fmm.Policy("fast", levels=2)) as report:
        c = (
            np.matmul(a, a, order=order, dtype=dtype)
            if order == "F" and dtype != ml_dtypes.bfloat16
            else fmm.matmul(a, a)
        )
    assert [(x.levels, x.reason) for x in report.products] == [(2, Reason.SYMMETRIC)]
    assert np.array_equal(c, c.T)
    exact = a.astype(float) @ a.astype(float)
    assert (
        np.abs(c.astype(float) - exact).max()
        <= 64 * ml_dtypes.finfo(c.dtype).eps.astype(float) * exact.max()
    )


def test_any_ratio_is_recognised_within_its_rounding():
    x = gaussian(96, 1024)
    a = x / np.float32(1023)
    c, record = routed(a, x.T, "accurate", levels=1)
    assert (record.levels, record.reason) == (1, Reason.SYMMETRIC)
    assert error_over_promise(a, x.T, c) < 0.5


@pytest.mark.parametrize("flushes", [False, True])
@pytest.mark.parametrize(("ratio", "small"), [(1.3, 1e-43), (1 / 1.3, 1e-43), (1.3, 1e-37)])
def test_entries_near_underflow_are_no_evidence_of_a_ratio(ratio, small, flushes):
    x = 1e10 * gaussian(128, 1024)
    x[5] = (small * (2 + gaussian(1024, dtype="float64") ** 2)).astype("f")
    a = np.float32(ratio) * x
    torch.set_flush_denormal(flushes and small > 1e-38)
    try:
        c, record = routed(a, x.T, "accurate", levels=0)
    finally:
        torch.set_flush_denormal(False)
    assert (record.engine, record.reason) == ("native", "forced by the policy")
    assert error_over_promise(np.delete(a, 5, 0), x.T, np.delete(c, 5, 0)) <= 1


def test_a_flushed_difference_is_a_difference():
    x = 1e10 * gaussian(128, 256)
    x[5] = 1.5e-38
    y = x.copy()
    y[5] = 1.9e-38
    torch.set_flush_denormal(True)
    try:
        c, record = routed(x, y.T, "accurate", levels=0)
    finally:
        torch.set_flush_denormal(False)
    assert (record.engine, record.reason) == ("native", "forced by the policy")
    assert error_over_promise(x[6:], y.T, c[6:]) <= 1


@pytest.mark.parametrize("engine", ["blas", "portable"])
@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64"])
@pytest.mark.parametrize(("n", "k"), [(13, 40), (61, 777), (203, 131)])
def test_a_classical_product_on_the_frameworks_kernel_is_symmetric(
    engine, dtype, n, k, monkeypatch
):
    leaves = np.matmul  # a BLAS may round the edges of its tiles in another order

    def uneven(a, b, out):
        leaves(a, b, out)
        out[..., :, -1:] = leaves(a[..., ::-1], b[..., ::-1, -1:])

    run = native.product._run
    monkeypatch.setattr(native.product, "_run", lambda job, f, *x: run(job, f and uneven, *x))
    x = gaussian(n, k, dtype=dtype)
    c, record = routed(x, x.T.copy(), "accurate", levels=0, engine=engine)
    assert (record.engine, record.levels) == (engine, 0)
    assert np.array_equal(c, c.T)


@pytest.mark.parametrize("levels", [0, 1, 2])
def test_the_layout_of_a_symmetric_result_does_not_change_its_bits(levels):
    x = gaussian(333, 2048)
    with fmm.enable(fmm.Policy("fast", levels=levels)) as report:
        by_rows, by_columns = (np.matmul(x, x.T.copy(), order=order) for order in "CF")
    assert [(x.levels, x.reason) for x in report.products] == [(levels, Reason.SYMMETRIC)]
    assert np.array_equal(by_rows, by_columns)


@pytest.mark.parametrize("engine", ["native", "portable"])
@pytest.mark.parametrize("where", [(1, 1), (130, 70), (700, 133)])
@pytest.mark.parametrize("order", ["C", "F"])
def test_one_different_entry_is_not_mirrored(engine, where, order):
    a = gaussian(135, 1024)
    b = np.array(a.T, order=order)
    b[where] += 1
    c, record = routed(a, b, "accurate", levels=1, engine=engine)
    assert (record.levels, record.reason) == (1, "forced by the policy")
    assert_within_promise(a, b, c)


@pytest.mark.parametrize(
    ("spoiled", "reason"), [(False, Reason.SYMMETRIC), (True, Reason.MIRRORED)]
)
def test_each_product_of_a_batch_is_judged_by_itself(spoiled, reason):
    a = gaussian(3, 64, 1024)
    b = a.mT * np.float32([1, 4, -1])[:, None, None]
    b[1, 5, 9] += spoiled
    c, record = routed(a, b, "accurate", levels=1)
    assert (record.levels, record.reason) == (1, reason)
    assert [np.array_equal(x, x.T) for x in c] == [True, not spoiled, True]
    assert max(map(error_over_promise, a, b, c)) < 0.5


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.complex64])
@pytest.mark.parametrize("in_place", [False, True])
def test_torch_adds_alpha_and_a_bias_after_the_mirror(dtype, in_place):
    def whole(*shape):
        x = torch.from_numpy(np.round(gaussian(*shape, dtype="complex64")))
        return (x if dtype.is_complex else x.real).to(dtype)

    x, bias, alpha = whole(80, 200), whole(80, 80), 2j if dtype.is_complex else 2
    expected = torch.addmm(bias, x, x.mH, alpha=alpha, beta=3)
    with fmm.enable(FORCED) as report:
        c = (bias.addmm_ if in_place else bias.addmm)(x, x.mH, alpha=alpha, beta=3)
    assert [(x.levels, x.reason) for x in report.products] == [(1, Reason.SYMMETRIC)]
    assert torch.equal(c, expected)


def test_a_covariance_from_torch_is_accepted_as_one():
    x = torch.from_numpy(gaussian(2048, 384))
    with fmm.enable(FORCED) as report:
        covariance = (x - x.mean(0)).T @ (x - x.mean(0)) / 2047
    assert [(x.levels, x.reason) for x in report.products] == [(1, Reason.SYMMETRIC)]
    assert torch.equal(covariance, covariance.T)
    torch.distributions.MultivariateNormal(x[0], covariance)


@pytest.mark.parametrize("engine", ["native", "portable"])
def test_a_compiled_covariance_is_symmetric(engine):
    with fmm.enable(fmm.Policy("fast", levels=1, engine=engine)) as report:
        c = np.asarray(jax.jit(jnp.cov)(gaussian(96, 512)))
    assert [(x.engine, x.levels) for x in report.products] == [(engine, 1)]
    assert np.array_equal(c, c.T)


def band(n, below, above, seed=0):
    return np.triu(np.tril(gaussian(n, n, seed=seed), above), -below)


def blocks(n, seed=0):
    return gaussian(n, n, seed=seed) * np.equal.outer(*[np.arange(n) // 150] * 2)


SHAPES = {
    "dense": lambda n, seed: gaussian(n, n, seed=seed),
    "lower": lambda n, seed: band(n, n, 0, seed),
    "upper": lambda n, seed: band(n, 0, n, seed),
    "banded": lambda n, seed: band(n, 20, 45, seed),
    "anti-triangular": lambda n, seed: band(n, n, 0, seed)[::-1],
    "block-diagonal": blocks,
}


@pytest.mark.parametrize("left", SHAPES)
@pytest.mark.parametrize("right", [name for name in SHAPES if name != "dense"])
@pytest.mark.parametrize(("levels", "turned"), [(0, False), (1, True)])
def test_zero_blocks_are_skipped(left, right, levels, turned):
    a, b = (np.round(3 * SHAPES[name](701, seed)) for seed, name in enumerate((left, right)))
    a, b = (b.T, a.T) if turned else (a, b)
    c = np.full((701, 701), np.nan, "f", order="F" if left == "upper" else "C")
    with fmm.enable(fmm.Policy(levels=levels)) as report:
        np.matmul(a, b, out=c)
    assert [(x.engine, x.reason) for x in report.products] == [("native", Reason.ZEROS)]
    assert np.array_equal(c, a @ b)


@pytest.mark.parametrize("dtype", ["float32", "float16", "complex128"])
def test_the_dense_part_of_a_triangle_goes_fast(dtype):
    a, b = np.tril(gaussian(2048, 2048, dtype=dtype)), gaussian(2048, 130, dtype=dtype)
    c, record = routed(a[::4], b, "accurate", levels=1)
    assert (record.levels, record.reason) == (1, Reason.ZEROS)
    assert_within_promise(a[::4], b, c)


def test_a_factor_times_its_transpose_has_both_structures():
    a = band(900, 900, 0)
    c, record = routed(a, a.T.copy(), "accurate", levels=1)
    assert record.reason == f"{Reason.SYMMETRIC}; {Reason.ZEROS}"
    assert np.array_equal(c, c.T)
    assert error_over_promise(a, a.T, c) <= 1


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_zero_block_is_not_skipped_against_a_non_finite_entry(value):
    a, b = band(512, 512, 0), gaussian(512, 256)
    b[500, 3] = value
    with np.errstate(invalid="ignore"):
        c, record = routed(a, b, "accurate", levels=0)
    assert (record.engine, record.reason) == ("framework", Reason.NOT_FINITE)
    assert np.isnan(c[:500, 3]).all()


def test_one_entry_outside_the_band_is_not_lost():
    a, b = np.round(band(640, 9, 9)), np.round(gaussian(640, 200))
    a[333, 639] = 1e-30
    b[:639, 7] = 0
    b[639, 7] = 1
    c, record = routed(a, b, "accurate", levels=0)
    assert (record.reason, c[333, 7]) == (Reason.ZEROS, np.float32(1e-30))


def test_unstructured_data_is_dismissed_without_a_pass(monkeypatch):
    monkeypatch.setattr(native, "operands", None)
    monkeypatch.setattr(native, "agree", None)
    a, b = np.maximum(gaussian(256, 256), 0), gaussian(256, 256, seed=1)
    plan = fmm.plan(256, 256, 256, "float32", FORCED)
    assert structured.find(product_of(a, b), plan) is None


@pytest.mark.parametrize("dtype", ["float32", "complex128", ml_dtypes.bfloat16])
def test_dense_data_is_dismissed_by_its_corners(dtype):
    x, y = (gaussian(64, 48, dtype=dtype, seed=seed) for seed in (0, 1))
    assert recognition.is_ruled_out(x, y.T)
    assert recognition.is_ruled_out(x[None], y.T[None, :, :20])
    assert not recognition.is_ruled_out(x, -4 * x.T.conj())
    assert not recognition.is_ruled_out(np.tril(x), y.T)
    assert not recognition.is_ruled_out(x, np.triu(y.T))
    assert not recognition.is_ruled_out(np.stack([x, x]), np.stack([y.T, x.T]))


@pytest.mark.parametrize("xp", [np, torch])
def test_structure_is_found_in_a_shape_that_has_been_left_alone(xp, monkeypatch):
    machine = Machine(True, (4, 32), default_rates(32, "zen3", ()))
    machine.rates.update({x: rate / 64 for x, rate in machine.rates.items()})  # so 512³ is dear
    machine.rates["paired"] = 0.75
    monkeypatch.setattr(profile, "machine", lambda: machine)
    x, y = (xp.asarray(gaussian(512, 512, seed=seed)) for seed in (0, 1))
    pairs = [(x, y), (y, x), (xp.tril(x), y), (x, xp.asarray(x.T, copy=True)), (x, y)]
    with fmm.enable() as report:
        results = [a @ b for a, b in pairs]
        with pytest.raises(RuntimeError, match="same dtype"):
            torch.asarray(x) @ torch.asarray(y).double()
    assert (report.products[0].engine, report.products[0].calls) == ("framework", 3)
    assert [x.reason for x in report.products[1:]] == [Reason.ZEROS, Reason.SYMMETRIC]
    for (a, b), c in zip(pairs, results, strict=True):
        assert_within_promise(*map(np.asarray, (a, b, c)))


def test_a_temporary_counts_against_the_workspace():
    x = torch.from_numpy(gaussian(2048, 128))
    c = torch.zeros(2048, 2048)
    with fmm.enable(fmm.Policy("fast", levels=1, max_workspace=8 << 20)) as report:
        c.addmm_(x, x.T)
    assert [x.engine for x in report.products] == ["framework"]
    assert torch.equal(c, torch.zeros_like(c).addmm_(x, x.T))


@pytest.mark.parametrize("seed", range(20))
def test_the_parts_hold_every_term_once(seed):
    rng, n = np.random.default_rng(seed), 1024
    masks = [band(n, *rng.choice([0, 100, n], 2))[:: rng.choice([1, -1])] != 0 for _ in "ab"]
    used = [mask.reshape(n, -1, 32).any(-1) for mask in masks]
    a, b = (Support.of(x.T, n) for x in used)
    lower = bool(seed % 2)
    splitter = Splitter(a, b, lambda shape: min(shape) >= 128, 256)
    counts, is_set = np.zeros((n, n)), np.zeros((n, n), bool)
    for part in splitter.boxes(Box(range(n), range(n), range(n), lower)):
        i, k, j = (slice(x.start, x.stop) for x in part[:3])
        assert (is_set[i, j] == part.adds).all()
        is_set[i, j] = True
        counts[i, j] += masks[0][i, k].astype("f") @ masks[1][j, k].astype("f").T
    wanted = np.tri(n, dtype=bool) if lower else np.ones((n, n), bool)
    terms = masks[0].astype("f") @ masks[1].astype("f").T
    assert is_set[wanted].all()
    assert np.array_equal(counts[wanted], terms[wanted])
    assert terms.mean() / n <= share_of_work(a, b, n) <= terms.mean() / n + 0.1


@pytest.mark.parametrize("n", [256, 1024])
@pytest.mark.parametrize("width", [512, 100])
@pytest.mark.parametrize("side", ["left", "right"])
def test_zero_blocks_fill_a_column_major_result_that_is_not_square(n, width, side):
    lower = np.triu(np.tril(gaussian(512, 512, dtype="float64")), -width)
    a, b = lower, gaussian(512, n, dtype="float64")
    a, b = (a, b) if side == "left" else (b.T, a)
    out = np.full((len(a), b.shape[1]), np.nan, order="F")
    with fmm.enable(FORCED) as report:
        np.matmul(a, b, out=out)
    assert [(x.shape, x.reason) for x in report.products] == [((len(a), *b.shape), Reason.ZEROS)]
    assert_within_promise(a, b, out)


@pytest.mark.parametrize("change", [np.positive, np.conj])
def test_a_traced_product_that_falls_back_is_symmetric_too(change):
    a = np.random.default_rng(0).standard_normal((2, 15, 600), np.float32).view(np.complex64)
    a[1, 3, 4] = np.nan
    b = change(a).mT.copy()
    b[1, 4, 3] = 0
    lopsided = a @ b * (1 + np.tri(15, k=-1, dtype="f") * 2.0**-20)

    def cond(is_safe, _, classical):
        assert not is_safe
        assert np.array_equal(classical(), a @ b, equal_nan=True)
        return lopsided

    plan = fmm.plan(15, 300, 15, "complex64", fmm.Policy(levels=1, engine="portable"))
    with np.errstate(all="ignore"):
        c = portable.multiply_traced(plan, a, b, Caller(frameworks.JAX, cond=cond))
    assert np.array_equal(c[0], change(c[0]).T)
    assert np.array_equal(np.tril(c[0], -1), np.tril(lopsided[0], -1))
    assert np.array_equal(c[1], lopsided[1], equal_nan=True)


@pytest.mark.parametrize("other", [(4, 2), (1, 4, 2), (0, 4, 2), (0, 4, 3)])
def test_an_empty_batch_has_no_structure(other):
    a, b = np.ones((0, 2, 4)), np.ones(other)
    with fmm.enable(FORCED):
        c, d = a @ b, np.dot(a, np.ones((4, 2)))
    assert (c.shape, d.shape) == ((0, 2, other[-1]), (0, 2, 2))
