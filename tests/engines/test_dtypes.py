"""Integers, half precision and complex numbers, on both engines."""

import ml_dtypes
import numpy as np
import pytest

import fmm_backends as fmm
from fmm_backends.core.routes import Reason
from tests.support import errors, gaussian, routed

INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]


@pytest.fixture(params=["native", "portable"])
def engine(request):
    return request.param


@pytest.mark.parametrize(
    ("dtype", "left", "right", "expected"),
    [
        ("int64", 2**27 + 1, 2**27 + 1, 288230380446679056),
        ("int8", 100, 1, 64),
        ("bool", 1, 1, True),
    ],
)
def test_integers_are_exact_and_wrap(engine, dtype, left, right, expected):
    a, b = np.full((16, 16), left, dtype), np.full((16, 16), right, dtype)
    c, record = routed(a, b, "accurate", levels=2, engine=engine)
    assert (record.engine, record.levels, c.dtype) == (engine, 2, dtype)
    assert (c == expected).all()


@pytest.mark.parametrize("dtype", INTEGERS)
def test_full_range_integers_give_numpys_bits(engine, dtype):
    rng, info = np.random.default_rng(0), np.iinfo(dtype)
    a, b = (rng.integers(info.min, info.max, s, dtype, True) for s in ((21, 34), (34, 19)))
    c, record = routed(a, b, levels=2, engine=engine)
    assert (record.engine, record.levels) == (engine, 2)
    assert np.array_equal(c, a @ b)


def test_booleans_count_past_a_byte(engine):
    a, b = gaussian(20, 512) > 2, gaussian(512, 30) > 1
    a[0], b[:, 0] = True, True
    c, record = routed(a, b, levels=1, engine=engine)
    assert record.levels == 1
    assert np.array_equal(c, a @ b)


def test_rules_with_fractions_never_run_on_integers():
    rule = next(rule for rule in fmm.rules().values() if not rule.is_integral)
    a, b = np.arange(64).reshape(8, 8), np.arange(64, 128).reshape(8, 8)
    c, record = routed(a, b, tree=fmm.Tree(rule))
    assert (record.engine, "fractions" in record.reason) == ("framework", True)
    assert np.array_equal(c, a @ b)
    assert fmm.plan(6000, 6000, 3000, "int64").tree.is_integral


def test_half_precision_sums_in_float32(engine):
    c, record = routed(np.ones((2, 4096), "f2"), np.ones((4096, 2), "f2"), levels=1, engine=engine)
    assert (record.engine, record.levels, c.dtype) == (engine, 1, np.float16)
    assert (c == 4096).all()


def test_block_sums_are_not_formed_in_half_precision(engine):
    a, b = np.full((16, 16), 60000, "f2"), np.full((16, 16), 2**-5, "f2")
    c, record = routed(a, b, levels=2, engine=engine)
    assert record.levels == 2
    assert (c == 30000).all()


@pytest.mark.parametrize("dtype", [np.float16, ml_dtypes.bfloat16])
def test_half_precision_rounds_once(engine, dtype):
    a, b = (np.round(8 * gaussian(*s)).astype(dtype) for s in ((30, 700), (700, 20)))
    c, record = routed(a, b, "accurate", levels=2, engine=engine)
    assert (record.engine, record.levels, c.dtype) == (engine, 2, (a @ b).dtype)
    assert np.array_equal(c, (a.astype(float) @ b.astype(float)).astype(c.dtype))


@pytest.mark.parametrize("dtype", ["complex64", "complex128"])
@pytest.mark.parametrize("preset", ["fast", "balanced", "accurate"])
def test_complex_products_keep_their_bound(engine, dtype, preset):
    a, b = gaussian(40, 1024, dtype=dtype), gaussian(1024, 30, dtype=dtype)
    c, record = routed(a, b, preset, levels=1, engine=engine)
    assert (record.engine, record.levels) == (engine, 1)
    policy = fmm.Policy(preset, levels=1, engine=engine)
    assert (errors(a, b, c) <= fmm.error_bound(a, b, policy)).all()


def test_accurate_protects_the_smaller_part(engine):
    a, b = (gaussian(*s) + 1e-6j * gaussian(*s, seed=1) for s in ((40, 1024), (1024, 30)))
    c, record = routed(a, b, "accurate", levels=1, engine=engine)
    assert (record.levels, record.reason) == (0, Reason.AT_RISK)
    promise = 1024 * 2.0**-24 * (abs(a.real) @ abs(b.imag) + abs(a.imag) @ abs(b.real))
    assert (abs(c.imag - (a.astype(complex) @ b.astype(complex)).imag) <= promise).all()


def test_three_products_have_their_own_term_in_the_bound():
    real, four, three = (
        fmm.plan(64, 64, 64, dtype, fmm.Policy(levels=levels)).error_factor
        for dtype, levels in (("float64", 1), ("complex128", 0), ("complex128", 1))
    )
    assert three > 6 * real > four


def test_mixed_dtypes_promote_as_numpy_does(engine):
    a, b = np.arange(60, dtype="int16").reshape(6, 10), np.ones((10, 4), "float32")
    c, record = routed(a, b, levels=1, engine=engine)
    assert (record.levels, record.dtype, c.dtype) == (1, "float32", np.float32)
    assert np.array_equal(c, a @ b)


@pytest.mark.parametrize("dtype", [np.longdouble, object])
def test_other_dtypes_are_left_to_the_framework(dtype):
    c, record = routed(np.ones((4, 5), dtype), np.ones((5, 3), dtype), levels=1)
    assert (record.engine, "not supported" in record.reason) == ("framework", True)
    assert (c == 5).all()
