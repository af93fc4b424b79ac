"""The promises hold for the whole product, with the verdict that one machine would reach."""

import dask.array as da
import numpy as np
import pytest

import fmm_backends as fmm
from fmm_backends.adapters.dask import global_checks, strategy
from fmm_backends.core import guard, portable
from fmm_backends.core.routes import Reason
from tests.adapters.dask.helpers import Watch, halved, planned
from tests.adapters.numpy.helpers import gaussian, whole

PRESETS = ["proved", "accurate", "balanced", "fast"]
M, K, N = 70, 2048, 66


def operands(kind):
    a, b = gaussian(M, K), gaussian(K, N)
    rows, inner, columns = (np.geomspace(1e-4, 1e4, size) for size in (M, K, N))
    if kind in ("outer", "both"):
        a, b = a * rows[:, None], b * columns
    if kind in ("inner", "both"):
        a, b = a * inner, b / inner[:, None]
    if kind == "heavy":  # tails that the guard can clear only by a clipped pass
        a, b = a * np.abs(a) ** 0.5, b * np.abs(b) ** 0.5
    if kind == "blocks":  # each chunk is well scaled, and no diagonal scaling mends the whole
        a[: M // 2, : K // 2] *= 1e6
        b[: K // 2, N // 2 :] *= 1e-6
        b[K // 2 :, : N // 2] *= 1e-6
    if kind == "zeros":
        a[3], b[:, 40] = 0, 0
    return a.astype("float32"), b.astype("float32")


def assert_within_promise(c, a, b, policy):
    wide = np.result_type(a, "float64")
    error = np.abs(c - a.astype(wide) @ b.astype(wide))
    assert np.all(error <= fmm.error_bound(a, b, policy))


@pytest.mark.parametrize("kind", ["plain", "outer", "inner", "both", "heavy", "blocks", "zeros"])
@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("chunks", [(35, 512, 33), (M, 700, N)], ids=["across", "inside"])
def test_each_promise_holds(kind, preset, chunks):
    (a, b), policy = operands(kind), fmm.Policy(preset, levels=2)
    c, record = planned(da.from_array(a, chunks[:2]), da.from_array(b, chunks[1:]), policy)
    assert record.levels == 2
    assert_within_promise(c.compute(scheduler="sync"), a, b, policy)


@pytest.mark.parametrize(
    ("kind", "preset", "scaling"),
    [
        ("plain", "accurate", "auto"),
        ("outer", "accurate", "auto"),
        ("heavy", "accurate", "auto"),
        ("zeros", "accurate", "auto"),
        ("both", "accurate", "auto"),
        ("both", "balanced", "auto"),
        ("inner", "fast", "inside"),
        ("both", "balanced", "repeated"),
    ],
)
@pytest.mark.parametrize("engine", ["auto", "portable"])
def test_the_verdict_is_that_on_the_whole_operands(kind, preset, scaling, engine):
    (a, b), policy = operands(kind), fmm.Policy(preset, levels=1, scaling=scaling, engine=engine)
    x, y = da.from_array(a, (35, 512)), da.from_array(b, (512, 33))
    watch = Watch(fmm.matmul(x, y, policy))
    scanners = portable.operands((a,), (b,))
    expected = guard.examine(fmm.plan(M, K, N, "float32", policy), *scanners, guard.Context())
    assert watch.count("leaf") == 7 * 2
    assert (watch.verdict.method, watch.verdict.scaling) == (expected.method, expected.scaling)
    np.testing.assert_equal(watch.verdict.factors, expected.factors)
    assert_within_promise(watch.value, a, b, policy)


@pytest.mark.parametrize(("preset", "passes"), [("accurate", 2), ("balanced", 1), ("fast", 1)])
def test_well_scaled_data_is_settled_early(preset, passes):
    c = fmm.matmul(*halved(*operands("plain")), fmm.Policy(preset, levels=1))
    assert Watch(c).passes == passes


@pytest.mark.parametrize("engine", ["auto", "portable"])
def test_a_proof_holds_across_chunks(engine, runs):
    a, b = gaussian(M, 4096).astype("f"), gaussian(4096, N).astype("f")
    policy = fmm.Policy("proved", levels=1, engine=engine)
    c, record = planned(da.from_array(a, (35, 512)), da.from_array(b, (512, 33)), policy)
    watch = Watch(c)
    assert record.proved
    assert watch.verdict.proved
    assert watch.count("leaf") == 7 * 4
    assert {verdict.method.kernel for _, verdict in runs} == {watch.verdict.method.kernel}
    assert_within_promise(watch.value, a, b, policy)


def test_chunks_fall_back_to_their_own_checks(runs):
    (a, b), policy = operands("blocks"), fmm.Policy("accurate", levels=2)
    watch = Watch(fmm.matmul(*halved(a, b), policy))
    assert watch.verdict.method is None
    assert (watch.count("cleared"), watch.count("leaf"), watch.count("product")) == (0, 0, 8)
    assert [verdict.method.tree.levels for _, verdict in runs] == [1] * 8


def test_data_that_needs_too_many_passes_keeps_its_promise(monkeypatch):
    monkeypatch.setattr(global_checks, "passes", lambda policy: 1)
    (a, b), policy = operands("both"), fmm.Policy("balanced", levels=2)
    watch = Watch(fmm.matmul(*halved(a, b), policy))
    assert (watch.verdict.refusal, watch.count("product")) == (Reason.UNSETTLED, 8)
    assert_within_promise(watch.value, a, b, policy)


def test_a_stack_under_balanced_is_checked_as_under_accurate(runs):
    a, b = halved(gaussian(2, 8, 8), gaussian(8, 6))
    c, record = planned(a, b, fmm.Policy("balanced", levels=1))
    c.compute(scheduler="sync")
    assert record.reason.endswith(strategy.AS_ACCURATE)
    assert {plan.policy.accuracy for plan, _ in runs} == {"accurate"}


@pytest.mark.parametrize("preset", PRESETS[1:])
@pytest.mark.parametrize("dtype", ["complex64", "float16"])
def test_complex_and_half_precision(preset, dtype):
    a, b = operands("plain")
    if dtype == "complex64":
        a, b = a + 1j * a[::-1], b + 1j * b[:, ::-1]
    a, b, policy = a.astype(dtype), b.astype(dtype), fmm.Policy(preset, levels=2)
    watch = Watch(fmm.matmul(*halved(a, b), policy))
    assert watch.count("leaf") == 7
    assert_within_promise(watch.value, a, b, policy)


@pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning")
@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("levels", [1, 2])
def test_non_finite_values_land_where_they_do_classically(preset, value, levels):
    a, b = whole(12, 16), whole(16, 10)
    a[7, 2] = b[11, 1] = value
    watch = Watch(fmm.matmul(*halved(a, b), fmm.Policy(preset, levels=levels)))
    assert watch.verdict.refusal == Reason.NOT_FINITE
    np.testing.assert_array_equal(watch.value, a @ b)


def test_a_finite_product_stays_finite():
    a, b = np.full((8, 8), 2.0**1023), np.full((8, 6), 2.0**-10)
    watch = Watch(fmm.matmul(*halved(a, b), fmm.Policy("fast", levels=1)))
    assert watch.verdict.refusal == Reason.OVERFLOW
    np.testing.assert_array_equal(watch.value, a @ b)


def test_strict_raises_when_the_checks_run():
    a, b = halved(np.full((8, 8), np.nan), whole(8, 6))
    c = fmm.matmul(a, b, fmm.Policy("fast", levels=1, strict=True))
    with pytest.raises(fmm.FallbackError, match=r"8×8×6 .* non-finite"):
        c.compute()
