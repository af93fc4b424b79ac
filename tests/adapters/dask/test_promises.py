"""The promises hold for the whole product."""

import dask.array as da
import numpy as np
import pytest

import fmm_backends as fmm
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
@pytest.mark.parametrize("chunks", [(35, 512, 33), (M, 700, N)])
def test_each_promise_holds(kind, preset, chunks):
    (a, b), policy = operands(kind), fmm.Policy(preset, levels=2)
    c, record = planned(da.from_array(a, chunks[:2]), da.from_array(b, chunks[1:]), policy)
    assert record.levels == 2
    assert_within_promise(c.compute(scheduler="sync"), a, b, policy)


@pytest.mark.parametrize("engine", ["auto", "portable"])
def test_each_chunk_gets_its_proof(engine, runs):
    a, b = gaussian(M, 8192).astype("f"), gaussian(8192, N).astype("f")
    policy = fmm.Policy("proved", levels=1, engine=engine)
    c, record = planned(*halved(a, b), policy)
    assert_within_promise(c.compute(scheduler="sync"), a, b, policy)
    assert record.proved
    assert [(verdict.levels, verdict.proved) for _, verdict in runs] == [(1, True)] * 8


def test_well_scaled_chunks_of_a_badly_scaled_whole_go_fast(runs):
    (a, b), policy = operands("blocks"), fmm.Policy("accurate", levels=1)
    assert_within_promise(Watch(fmm.matmul(*halved(a, b), policy)).value, a, b, policy)
    assert [verdict.levels for _, verdict in runs] == [1] * 8


@pytest.mark.parametrize(
    "policy", [{"accuracy": "balanced"}, {"accuracy": "fast", "scaling": "inside"}]
)
@pytest.mark.parametrize("batch", [(), (2,)])
def test_a_promise_in_scaling_factors_has_its_chunks_checked_as_under_accurate(policy, batch, runs):
    a, b = halved(gaussian(*batch, 8, 1024), gaussian(1024, 6))
    fmm.matmul(a, b, fmm.Policy(**policy, levels=1)).compute(scheduler="sync")
    assert {(plan.policy.accuracy, verdict.levels) for plan, verdict in runs} == {("accurate", 1)}


@pytest.mark.parametrize("preset", PRESETS[1:])
@pytest.mark.parametrize("dtype", ["complex64", "float16"])
def test_complex_and_half_precision(preset, dtype, runs):
    a, b = operands("plain")
    if dtype == "complex64":
        a, b = a + 1j * a[::-1], b + 1j * b[:, ::-1]
    a, b, policy = a.astype(dtype), b.astype(dtype), fmm.Policy(preset, levels=2)
    watch = Watch(fmm.matmul(*halved(a, b), policy))
    assert [bool(verdict.levels) for _, verdict in runs] == [True] * 8
    assert_within_promise(watch.value, a, b, policy)


@pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning")
@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("levels", [1, 2])
def test_non_finite_values_land_where_they_do_classically(preset, value, levels):
    a, b = whole(12, 16), whole(16, 10)
    a[7, 2] = b[11, 1] = value
    watch = Watch(fmm.matmul(*halved(a, b), fmm.Policy(preset, levels=levels)))
    np.testing.assert_array_equal(watch.value, a @ b)


def test_a_finite_product_stays_finite(runs):
    a, b = np.full((8, 8), 2.0**1023), np.full((8, 6), 2.0**-10)
    watch = Watch(fmm.matmul(*halved(a, b), fmm.Policy("fast", levels=1)))
    assert [verdict.levels for _, verdict in runs] == [0] * 8
    np.testing.assert_array_equal(watch.value, a @ b)


def test_strict_raises_when_the_checks_run():
    a, b = halved(np.full((8, 8), np.nan), whole(8, 6))
    c = fmm.matmul(a, b, fmm.Policy("fast", levels=1, strict=True))
    with pytest.raises(fmm.FallbackError, match=r"4×4×3 .* non-finite"):
        c.compute()
