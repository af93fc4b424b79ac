"""Section 6 of the paper: its worked examples and its theorems."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fmm_backends as fmm
from fmm_backends.core import scaling
from fmm_backends.core.guard import parts
from fmm_backends.core.policy import NAMED_SCALINGS, Scaling
from fmm_backends.experiments import reference

Z = 2.0**-20
ROOT = Z**0.5
ONES = [[1, 1], [1, 1]]
NEEDS_OUTSIDE = ONES, [[Z, 1], [Z, 1]]
NEEDS_INSIDE = [[1, Z], [1, Z]], [[Z, Z], [1, 1]]
OUTSIDE_FIRST = [[1, 1 / Z], [1, 1]], [[Z, 1], [Z, 1]]
INSIDE_FIRST = [[1, Z], [Z, Z]], [[Z, 1], [1, 1 / Z]]
HOPELESS = [[1, Z], [Z, 1]], [[1, Z], [Z, 1]]

BOTH_ORDERS = "outside-inside", "inside-outside"
FIRST = st.sampled_from(["outside", "inside"])


def factors_of(a, b, how, traced=False):
    start = scaling.Scaled.unscaled(*parts.operands((a,), (b,)))
    return scaling.named(start, NAMED_SCALINGS.get(how, how), traced).factors


def scaled(a, b, how):
    """A′, B′ and the factors."""
    a, b = np.array(a, dtype=float), np.array(b, dtype=float)
    r, d, s = factors = factors_of(a, b, how)
    return a / r[:, None] * d, b / s / d[:, None], factors


def bound(a, b, how):
    """rᵢ·sⱼ·‖A′‖·‖B′‖."""
    a, b, (r, _, s) = scaled(a, b, how)
    return np.outer(r, s) * abs(a).max() * abs(b).max()


def exactly(steps, first="outside"):
    return Scaling(first, steps=steps, exact=True)


@st.composite
def wild_pairs(draw):
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    m, k, n = rng.integers(1, 7, 3)
    return [rng.standard_normal(s) * 10 ** rng.uniform(-6, 6, s) for s in ((m, k), (k, n))]


@pytest.fixture(params=["portable", "native"])
def engine(request):
    if fmm.plan(2, 2, 2, "float64", fmm.Policy(levels=1, engine=request.param)).levels != 1:
        pytest.skip("the compiled engine is not installed")
    return request.param


def multiply(a, b, how, engine):
    policy = fmm.Policy("fast", levels=1, scaling=how, engine=engine, strict=True)
    with fmm.enable(policy) as report:
        c = fmm.matmul(a, b)
    (record,) = report.products
    assert (record.engine, record.levels, record.scaling) == (engine, 1, str(how))
    return c, fmm.error_bound(a, b, policy)


@pytest.mark.parametrize(
    ("example", "how", "a", "b"),
    [
        (NEEDS_OUTSIDE, "outside", ONES, ONES),
        (NEEDS_INSIDE, "outside", *NEEDS_INSIDE),
        (NEEDS_INSIDE, "inside", np.full((2, 2), ROOT), np.full((2, 2), ROOT)),
        (OUTSIDE_FIRST, "outside-inside", [[Z, 1], [1, 1]], ONES),
        (OUTSIDE_FIRST, "inside-outside", [[ROOT, 1], [1, ROOT]], [[ROOT, ROOT], [1, 1]]),
        # The paper prints B′ = [[z, 1], [z, 1]], but its outside step makes that [[z, z], [1, 1]].
        (INSIDE_FIRST, "outside", [[1, Z], [1, 1]], [[Z, Z], [1, 1]]),
        (INSIDE_FIRST, "outside-inside", [[ROOT, Z], [ROOT, 1]], [[ROOT, ROOT], [1, 1]]),
        (INSIDE_FIRST, "inside-outside", [[1, 1], [Z, 1]], ONES),
        *((HOPELESS, how, *HOPELESS) for how in NAMED_SCALINGS),
    ],
)
def test_the_scaled_operands_of_each_example(example, how, a, b):
    assert np.array_equal(scaled(*example, how)[:2], (a, b))


@pytest.mark.parametrize(
    ("example", "how", "entry", "loss"),
    [
        (NEEDS_OUTSIDE, "none", (0, 0), 1 / Z),
        (NEEDS_OUTSIDE, "outside", (0, 0), 1),
        (NEEDS_INSIDE, "outside", (0, 1), 1 / Z),
        (NEEDS_INSIDE, "inside", (0, 1), 1),
        # In the next two examples the paper names entry (1, 0), which either order gets right.
        *((x, how, (1, 0), 1) for x in (OUTSIDE_FIRST, INSIDE_FIRST) for how in BOTH_ORDERS),
        (INSIDE_FIRST, "outside-inside", (0, 0), 1 / Z),
        (INSIDE_FIRST, "inside-outside", (0, 0), 1),
        (HOPELESS, "repeated", (0, 1), 1 / Z),
    ],
)
def test_the_relative_error_of_each_example(example, how, entry, loss, engine):
    """Entries are perturbed, as the paper says they must be for anything to be rounded."""
    rng, worst = np.random.default_rng(0), 0
    for _ in range(20):
        a, b = np.array(example) * rng.uniform(0.9, 1.1, (2, 2, 2))
        (c, promised), exact = multiply(a, b, how, engine), reference.product(a, b)
        assert (exact.error(c) <= promised).all()
        worst = max(worst, (exact.error(c) / exact.high)[entry] / 2.0**-53)
    assert loss / 8 < worst < loss * 16


def test_neither_order_always_has_the_lower_bound():
    assert [bound(*OUTSIDE_FIRST, how)[1, 0] for how in BOTH_ORDERS] == [Z, ROOT]
    assert [bound(*INSIDE_FIRST, how)[0, 0] for how in BOTH_ORDERS] == [1, Z]


@given(wild_pairs(), FIRST)
def test_no_step_raises_the_bound(pair, first):
    before = abs(pair[0]).max() * abs(pair[1]).max()
    for steps in range(1, 8):
        after = bound(*pair, exactly(steps, first))
        assert (after <= before * (1 + 1e-12)).all()
        before = after


def test_convergence_is_linear_on_the_sharp_example():
    tiny = 2.0 ** -(2**4)
    a, b = [[1, 0], [1, tiny]], np.eye(2)
    distance = [bound(a, b, exactly(steps))[1, 1] / tiny - 1 for steps in range(1, 31)]
    assert distance == pytest.approx([2**2 ** (4 - t // 2) - 1 for t in range(30)])
    assert distance[-1] / distance[-3] == pytest.approx(0.5, abs=1e-3)


@given(wild_pairs(), FIRST, st.sampled_from([10, 1, 0.1, 1e-4]))
def test_stopping_leaves_the_bound_within_tau_of_its_limit(pair, first, tau):
    stopped = bound(*pair, Scaling(first, tau=tau, exact=True))
    assert (abs(stopped / bound(*pair, exactly(60, first)) - 1) <= tau).all()


def test_it_stops_at_the_first_step_that_passes_the_test():
    # Step 2t + 1 has s′ = 2^(−2^(4 − t)), and step 7 is the first with s′ ≥ (1 + 20)^(−1/2).
    a, b = [[1, 0], [1, 2.0**-16]], np.eye(2)
    assert (bound(a, b, Scaling(tau=20, exact=True)) == bound(a, b, exactly(7))).all()


@given(wild_pairs(), st.sampled_from(sorted(NAMED_SCALINGS)))
def test_factors_are_powers_of_two(pair, how):
    assert all((np.frexp(x)[0] == 0.5).all() for x in factors_of(*pair, how))


def test_exact_factors_are_the_maxima():
    a, b = np.random.default_rng(0).standard_normal((2, 5, 5))
    rows, _, columns = factors_of(a, b, exactly(1))
    assert np.array_equal((rows, columns), (abs(a).max(1), abs(b).max(0)))


@pytest.mark.parametrize("how", NAMED_SCALINGS)
def test_zero_lines_give_exact_zeros(how, engine):
    a, b = np.random.default_rng(0).standard_normal((2, 8, 8))
    a[1] = a[:, 2] = b[3] = b[:, 4] = 0
    c, promised = multiply(a, b, how, engine)
    assert not np.any([c[1], c[:, 4]])
    assert (reference.product(a, b).error(c) <= promised).all()
    assert not multiply(0 * a, b, how, engine)[0].any()


@pytest.mark.parametrize("how", [*NAMED_SCALINGS, exactly(3)], ids=str)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_factors_stay_normal_over_the_whole_range(how, dtype):
    info = np.finfo(dtype)
    sizes = np.array([info.smallest_subnormal, info.tiny, 1, info.max], dtype)
    for a, b in np.random.default_rng(0).choice(sizes, (50, 2, 2, 2)):
        with np.errstate(all="ignore"):
            factors = np.concatenate(factors_of(a, b, how))
        assert ((info.tiny <= factors) & (factors <= 1 / info.tiny)).all()


@pytest.mark.parametrize("axis", ["rows", "inner"])
@pytest.mark.parametrize(("dtype", "reach"), [("float32", 90), ("float64", 850)])
def test_lines_of_extreme_sizes_keep_their_accuracy(axis, dtype, reach, engine):
    a, b = np.random.default_rng(0).uniform(0.5, 1, (2, 8, 8)).astype(dtype)
    exponents = np.linspace(-reach, reach, 8).astype(int)[:, None]
    if axis == "rows":
        a = np.ldexp(a, exponents)
    else:
        a, b = np.ldexp(a, exponents.T), np.ldexp(b, -exponents)
    c, promised = multiply(a, b, "repeated" if axis == "rows" else "inside-outside", engine)
    exact = reference.product(a, b)
    assert (exact.error(c) <= promised).all()
    assert (promised <= 8 * 1000 * np.finfo(dtype).eps * exact.high).all()


@pytest.mark.parametrize("how", ["inside-outside", "repeated"])
def test_factors_are_the_same_under_jit(how):
    jax = pytest.importorskip("jax")
    rng = np.random.default_rng(0)
    a, b = np.float32(rng.standard_normal((2, 6, 6)) * 10 ** rng.uniform(-4, 4, (2, 6, 6)))
    a[1] = 0
    traced = jax.jit(lambda x, y: factors_of(x, y, how, traced=True))(a, b)
    assert all(map(np.array_equal, traced, factors_of(a, b, how)))
