"""The guard and the scaling at the ends of the range, with subnormal numbers kept or flushed."""

from contextlib import contextmanager

import numpy as np
import pytest

import fmm_backends as fmm
from fmm_backends.core import guard
from fmm_backends.core.policy import PRESETS
from fmm_backends.core.routes import Reason
from fmm_backends.core.scaling import Factors
from fmm_backends.engines.staged.decision import decide
from tests.support import errors, gaussian, product_of, routed
from tools.stress import error_over_promise

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(params=["native", "blas", "portable"])
def engine(request):
    return request.param


def one_to_two(*shape, power=0):
    return np.ldexp(1 + np.random.default_rng(shape).random(shape, np.float32), power)


@contextmanager
def flushing():
    torch = pytest.importorskip("torch")
    if not torch.set_flush_denormal(True):
        pytest.skip("this processor cannot flush subnormal numbers")
    try:
        yield
    finally:
        torch.set_flush_denormal(False)


def test_a_line_whose_clipping_factor_overflows_is_not_taken_for_flat(engine):
    k = 16384
    a, b = np.ldexp(gaussian(64, k), 70), gaussian(k, 64)
    a[0], b[:, 0] = one_to_two(k, power=-103), one_to_two(k)
    a[0, ::2] *= np.float32(1e-6)
    b[1::2, 0] *= np.float32(1e-6)
    grading = np.where(np.arange(k) // 2 % 2, 64, 1).astype("f")
    a, b = a / grading, b * grading[:, None]
    c, record = routed(a, b, "proved", levels=1, engine=engine)
    assert record.reason in (Reason.AT_RISK, Reason.REPAIRED)
    assert error_over_promise(a, b, c) <= 1


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("powers", [(-63, -63), (-126, 20), (20, -126)])
def test_sums_that_would_be_flushed_are_left_to_a_classical_product(engine, preset, powers):
    a, b = one_to_two(32, 4096, power=powers[0]), one_to_two(4096, 48, power=powers[1])
    with flushing():
        c, record = routed(a, b, preset, levels=2, engine=engine)
    assert (record.levels, record.reason) == (0, Reason.UNDERFLOW)
    assert error_over_promise(a, b, c) <= 1
    c, record = routed(a, b, preset, levels=2, engine=engine)
    assert record.levels == 2
    assert (errors(a, b, c) <= fmm.error_bound(a, b, fmm.Policy(preset, levels=2))).all()


@pytest.mark.parametrize("preset", PRESETS)
def test_flushing_does_not_slow_ordinary_data(engine, preset):
    a, b = one_to_two(32, 4096, power=-20), one_to_two(4096, 48, power=-20)
    with flushing():
        c, record = routed(a, b, preset, levels=2, engine=engine)
    assert record.levels == 2
    assert error_over_promise(a, b, c) <= 1


@pytest.mark.parametrize("preset", ["fast", "balanced"])
def test_one_tiny_matrix_of_a_batch_is_noticed(engine, preset):
    a, b = one_to_two(2, 32, 256), one_to_two(2, 256, 48)
    a[1], b[1] = np.ldexp(a[1], -63), np.ldexp(b[1], -63)
    with flushing():
        c, record = routed(a, b, preset, levels=2, engine=engine)
    assert (record.levels, record.reason) == (0, Reason.UNDERFLOW)
    assert max(map(error_over_promise, a, b, c)) <= 1


@pytest.mark.parametrize("preset", ["fast", "balanced", "accurate"])
def test_a_compiled_graph_falls_back_where_xla_would_flush(preset):
    jax = pytest.importorskip("jax")
    policy = fmm.Policy(preset, levels=1, engine="portable")
    ours, stock = jax.jit(lambda x, y: fmm.matmul(x, y, policy)), jax.jit(jax.numpy.matmul)
    for power, is_fast in ((0, True), (-63, False)):
        a, b = one_to_two(16, 512, power=power), one_to_two(512, 16, power=power)
        c = np.asarray(ours(a, b))
        assert np.array_equal(c, stock(a, b)) != is_fast
        assert error_over_promise(a, b, c) <= 1


@pytest.mark.parametrize("preset", ["balanced", "accurate"])
@pytest.mark.parametrize("scaling", ["auto", "repeated"])
def test_a_huge_entry_that_meets_only_zeros_does_not_overflow(engine, preset, scaling):
    grading = np.ldexp(np.float32(1), np.arange(1024) % 2 * 16)
    a, b = np.ldexp(gaussian(32, 1024), -46) * grading, gaussian(1024, 48) / grading[:, None]
    a[:, 5], b[5] = 2.0**120, 0
    c, record = routed(a, b, preset, levels=1, engine=engine, scaling=scaling)
    assert (record.levels, record.scaling) == (1, "repeated")
    assert error_over_promise(a, b, c) <= 1


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize(
    ("alpha", "power", "reason"), [(3e-45, 30, Reason.UNDERFLOW), (3e38, -30, Reason.OVERFLOW)]
)
def test_an_alpha_that_a_coefficient_would_push_out_of_range_is_refused(
    preset, alpha, power, reason
):
    a, b = one_to_two(32, 4096, power=power), one_to_two(4096, 48, power=power)
    plan = fmm.plan(32, 4096, 48, "float32", fmm.Policy(preset, levels=1))
    with np.errstate(all="ignore"):
        decision = decide(product_of(a, b, alpha), plan)
    assert decision.refusal is reason


@pytest.mark.parametrize(
    ("dtype", "least", "factor", "alpha", "entry"),
    [
        ("float32", 2.0**-60, 2.0**60, 2.0**-100, 2.0**-50),  # least·alpha underflows
        ("float32", 2.0**100, 2.0**-80, 2.0**60, 2.0**-120),  # Inf times zero
        ("float16", 0.9 * 2.0**-24, 1.0, 1.0, 2.0**-24),  # it may have been rounded up
        ("float16", 1e6, 1.0, 1.0, np.inf),
    ],
)
def test_a_result_confirms_nothing_that_cannot_be_compared(dtype, least, factor, alpha, entry):
    plan = fmm.plan(64, 64, 64, dtype, fmm.Policy(levels=1))
    outer = np.full(64, factor, "f")
    factors = Factors(outer, np.ones(64, "f"), outer)
    verdict = guard.Verdict(plan.methods[0], None, factors, threshold=np.asarray(least, "f"))
    with np.errstate(all="ignore"):
        assert guard.confirm(plan, verdict, np.full((64, 64), entry, dtype), alpha).method is None


@pytest.mark.parametrize("preset", PRESETS)
def test_leaves_that_a_rule_would_make_overflow_are_not_formed(preset):
    """Its last table takes back what the first two multiply by, so its growth is Strassen's."""
    u, v, w = fmm.rules()["strassen"].arrays
    tree = fmm.Tree.stationary(fmm.Rule(u * 2**12, v * 2**12, w / 2**24), 4)
    a, b = (np.ldexp(gaussian(*shape), 14) for shape in ((64, 1024), (1024, 64)))
    c, record = routed(a, b, preset, tree=tree, scaling="none")
    assert record.reason == Reason.OVERFLOW
    assert np.isfinite(c).all()
