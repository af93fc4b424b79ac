"""Each preset's promise, on both engines."""

import ctypes
import ctypes.util
import gc

import numpy as np
import pytest

import fmm_backends as fmm
from fmm_backends.core.policy import PRESETS
from fmm_backends.core.routes import Reason
from fmm_backends.engines.staged import native
from fmm_backends.engines.staged.native.scanner import NativeScanner
from fmm_backends.experiments.scaled import sample
from tests.support import errors, gaussian, routed
from tools.stress import error_over_promise

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(params=["native", "blas", "portable"])
def engine(request):
    return request.param


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("value", [np.inf, -np.inf, np.nan])
@pytest.mark.parametrize("side", [0, 1])
def test_non_finite_values_land_where_the_classical_product_puts_them(engine, preset, value, side):
    operands = np.ones((2, 16, 16))
    operands[side, 3, 5] = value
    with np.errstate(invalid="ignore"):
        c, record = routed(*operands, preset, levels=2, engine=engine)
    expected = np.full((16, 16), 16.0)
    expected[(3, slice(None)) if side == 0 else (slice(None), 5)] = value
    assert np.array_equal(c, expected, equal_nan=True)
    assert (record.engine, record.reason) == ("framework", Reason.NOT_FINITE)


@pytest.mark.parametrize("preset", PRESETS)
def test_block_sums_do_not_overflow(engine, preset):
    a, b = (np.full((16, 16), 2.0**power, np.float32) for power in (127, -10))
    c, record = routed(a, b, preset, levels=2, engine=engine)
    assert (c == 2.0**121).all()
    assert (record.engine, record.reason) == ("framework", Reason.OVERFLOW)


@pytest.mark.parametrize("preset", ["accurate", "balanced"])
@pytest.mark.parametrize(("dtype", "power"), [("float32", 100), ("float64", 900)])
def test_scaling_brings_extreme_magnitudes_into_range(engine, preset, dtype, power):
    a, b = gaussian(32, 512, dtype=dtype), gaussian(512, 48, dtype=dtype)
    c, record = routed(np.ldexp(a, power), np.ldexp(b, -power), preset, levels=1, engine=engine)
    assert (record.levels, record.scaling) == (1, "outside")
    assert error_over_promise(a, b, c) <= 1


@pytest.mark.parametrize("size", [16, 512])
def test_small_entries_survive(engine, size):
    b = np.kron([[1, 1e-9], [1e-9, 1e-18]], np.ones((size // 2, size // 2)))
    c, record = routed(np.eye(size), b, "accurate", levels=1, engine=engine)
    assert np.array_equal(c, b)
    assert record.levels == 0
    assert record.reason == (Reason.ZEROS if (engine, size) == ("native", 512) else Reason.AT_RISK)


@pytest.mark.parametrize("preset", ["accurate", "balanced"])
def test_rows_do_not_leak_into_each_other(engine, preset):
    a, b = gaussian(64, 512), gaussian(512, 48)
    a[:32] *= 2**20
    c, record = routed(a, b, preset, levels=2, engine=engine)
    assert (record.engine, record.levels, record.scaling) == (engine, 2, "outside")
    assert error_over_promise(a, b, c) <= 1
    assert error_over_promise(a, b, routed(a, b, "fast", levels=2, engine=engine)[0]) > 100


@pytest.mark.parametrize("preset", ["accurate", "balanced"])
def test_padding_gives_exact_zeros(engine, preset):
    a, b = gaussian(64, 512), gaussian(512, 48)
    a[40:], b[:, 7] = 0, 0
    c, record = routed(a, b, preset, levels=2, engine=engine)
    assert (record.engine, record.levels) == (engine, 2)
    zeros = np.concatenate([c[40:].ravel(), c[:, 7]])
    assert not zeros.any()
    assert not np.signbit(zeros).any()
    assert error_over_promise(a, b, c) <= 1


@pytest.mark.parametrize(("number", "scaling"), [(1, "none"), (2, "repeated"), (3, "outside")])
@pytest.mark.parametrize("preset", ["accurate", "balanced"])
def test_the_papers_distributions_stay_on_the_fast_path(engine, preset, number, scaling):
    a, b = (x.astype(np.float32) for x in sample(number, 768, np.random.default_rng(number)))
    c, record = routed(a, b, preset, levels=1, engine=engine)
    assert record.engine in (engine, "native" if engine == "blas" else engine)  # for short chains
    assert record.levels == 1
    assert record.scaling == scaling
    assert error_over_promise(a, b, c) <= 1


@pytest.mark.parametrize(
    ("outer", "inner", "scaling", "passes"),
    [(0, 0, "none", 1), (10, 0, "outside", 1), (10, 10, "repeated", 4)],
)
def test_the_checks_read_the_operands_no_more_than_they_must(
    monkeypatch, outer, inner, scaling, passes
):
    reads = []

    def counted(name, stock):
        def read(scanner, *how):
            if name != "grids" or how[0] is None:  # or it reads only the head of each line
                reads.append(name)
            return stock(scanner, *how)

        return read

    for name in ("moments", "totals", "peak", "grids"):
        monkeypatch.setattr(NativeScanner, name, counted(name, getattr(NativeScanner, name)))
    rng = np.random.default_rng(0)
    r, d, s = (
        np.float32(2) ** rng.integers(-most, most + 1, size).astype("f")
        for most, size in ((outer, (512, 1)), (inner, 2048), (outer, 512))
    )
    a, b = r * gaussian(512, 2048) * d, gaussian(2048, 512) * s / d[:, None]
    c, record = routed(a, b, "accurate", levels=1)
    assert (record.levels, record.scaling, len(reads)) == (1, scaling, 2 * passes)
    assert error_over_promise(a, b, c) <= 1


def test_one_bad_entry_costs_one_line_and_not_the_product(engine):
    a, b = gaussian(256, 1024), gaussian(1024, 192)
    a[17, ::2], b[1::2, 101] = 0, 0
    c, record = routed(a, b, "accurate", levels=2, engine=engine)
    assert (record.levels, record.reason) == (2, Reason.REPAIRED)
    assert c[17, 101] == 0
    assert error_over_promise(a, b, c) <= 1


def test_the_depth_is_lowered_before_it_is_given_up(engine):
    a, b = gaussian(48, 256), gaussian(256, 64)
    c, record = routed(a, b, "accurate", levels=4, engine=engine)
    assert 0 < record.levels < 4
    assert Reason.LOWERED in record.reason
    assert error_over_promise(a, b, c) <= 1


def test_the_papers_last_example_is_declined(engine):
    sizes = np.kron([[1, 1e-7], [1e-7, 1]], np.ones((256, 256))).astype(np.float32)
    a, b = sizes * gaussian(512, 512), sizes * gaussian(512, 512, seed=1)
    c, record = routed(a, b, "accurate", levels=1, engine=engine)
    assert (record.levels, record.reason) == (0, Reason.AT_RISK)
    assert error_over_promise(a, b, c) <= 1
    with pytest.raises(fmm.FallbackError, match="at risk"):
        routed(a, b, "accurate", levels=1, engine=engine, strict=True)


def test_each_matrix_of_a_batch_is_scaled_by_itself(engine):
    a, b = gaussian(3, 32, 512), gaussian(3, 512, 40)
    a[1, ::2] *= 2**20
    c, record = routed(a, b, "accurate", levels=1, engine=engine)
    assert (record.levels, record.batch) == (1, 3)
    assert max(map(error_over_promise, a, b, c)) <= 1


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("scaling", ["auto", "none", "inside", "repeated", fmm.Scaling(exact=True)])
def test_error_bound_holds_for_each_entry(engine, preset, scaling):
    k = 8192 if preset == "proved" else 512
    a, b = gaussian(40, k) * np.float32(1.1) ** np.arange(40, dtype="f")[:, None], gaussian(k, 30)
    policy = fmm.Policy(preset, levels=1, engine=engine, scaling=scaling)
    c, record = routed(a, b, preset, levels=1, engine=engine, scaling=scaling)
    if policy.is_entrywise and scaling in ("none", "inside"):  # which leave the rows uneven
        assert (record.levels, record.reason) == (0, Reason.AT_RISK)
    else:
        assert record.levels == 1
        assert str(scaling) in ("auto", record.scaling)
    assert (errors(a, b, c) <= fmm.error_bound(a, b, policy)).all()


def test_the_promises_tighten_from_fast_to_accurate():
    a, b = gaussian(40, 512), gaussian(512, 30)
    a[1:] *= 2**-20
    fast, balanced, accurate = (
        fmm.error_bound(a, b, fmm.Policy(name, levels=1))[1, 0] for name in PRESETS[2::-1]
    )
    assert fast > 1e5 * balanced > 1e5 * accurate


def test_verify_records_the_difference_and_both_times(engine):
    a, b = gaussian(64, 96), gaussian(96, 80)
    c, record = routed(a, b, levels=2, engine=engine, verify=True)
    assert record.difference == pytest.approx(np.abs(c - a @ b).max() / np.abs(a @ b).max())
    assert record.difference > 0
    assert min(record.seconds, record.stock_seconds) > 0


@pytest.mark.parametrize("size", [140, 300])  # work for one thread and a fraction, and for two
def test_the_floating_point_environment_is_left_as_it_was(size):
    libm, everything = ctypes.CDLL(ctypes.util.find_library("m")), 0x3F
    a, b, c = np.full((3, size, size), 1e30, "f")
    method = fmm.plan(size, size, size, "float32", fmm.Policy(levels=0)).methods[0]
    native.multiply(method, a, b, c, 2)  # the grouping is priced once, in floating point
    gc.collect()  # none is then due: Dask times collections, in floating point
    libm.feclearexcept(everything)
    before = libm.fetestexcept(everything), libm.fegetround()
    native.multiply(method, a, b, c, 2)
    after = libm.fetestexcept(everything), libm.fegetround()
    assert not np.isfinite(c).any()  # so flags were raised inside
    assert after == before


@pytest.mark.parametrize("preset", ["fast", "balanced"])
@pytest.mark.parametrize("is_broadcast", [False, True])
def test_the_bound_covers_a_batch_that_runs_as_one_product(preset, is_broadcast):
    a, b = gaussian(2, 64, 64) * np.float32([1, 1e6])[:, None, None], gaussian(64, 64)
    b = np.broadcast_to(b, a.shape) if is_broadcast else b
    c, record = routed(a, b, preset, levels=1)
    assert (record.shape, record.levels) == ((128, 64, 64), 1)
    assert (
        abs(c - a.astype(float) @ b) <= fmm.error_bound(a, b, fmm.Policy(preset, levels=1))
    ).all()
