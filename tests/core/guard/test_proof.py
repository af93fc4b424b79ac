"""The theorem behind `proved`, against arithmetic of about 100 bits."""

import bisect

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fmm_backends as fmm
from fmm_backends.core import guard
from fmm_backends.core.guard import floors
from fmm_backends.core.guard.budget import Variant
from fmm_backends.core.kernels import Plain
from fmm_backends.core.routes import Reason
from fmm_backends.core.scaling import Factors
from fmm_backends.engines.staged import execution, native
from fmm_backends.engines.staged.decision import Part
from tests.core.guard import theorem
from tests.support import candidate_of, errors, gaussian, product_of, routed
from tools.families import Family, Knobs
from tools.stress import error_over_promise

pytestmark = pytest.mark.filterwarnings("error")

RULES = [rule for rule in fmm.rules().values() if rule.rank < 27]
STRASSEN = fmm.Tree(fmm.rules()["strassen"])
TREES = st.one_of(
    st.integers(1, 3).map(lambda levels: fmm.Tree.balanced(STRASSEN.rule, levels)),
    st.sampled_from(RULES).map(fmm.Tree),
    st.just(fmm.Tree(STRASSEN.rule, [STRASSEN, fmm.Tree.leaf()] * 3 + [fmm.Tree(RULES[-1])])),
)


@st.composite
def operands(draw):
    shape = draw(st.integers(8, 40)), draw(st.integers(16, 2500)), draw(st.integers(8, 40))
    knobs = Knobs(*(draw(st.floats(0, 1)) for _ in Knobs._fields))
    dtype, seed = draw(st.sampled_from(["float32", "float64"])), draw(st.integers(0, 10**6))
    a, b = Family(seed).operands(shape, knobs, dtype)
    if draw(st.booleans()):
        x, y = Family(seed + 1).operands(shape, knobs, dtype)
        a, b = a + 1j * x, b + 1j * y
    return a, b


def noise_of(a, b, tree, chain, measures, preset="proved"):
    """The error that the guard allows for, in roundoffs."""
    plan = fmm.plan(*a.shape, b.shape[1], a.dtype, fmm.Policy(preset, tree=tree))
    threshold = candidate_of(plan, a, b).threshold(
        plan.methods[0], Variant(Plain(chain), 0, float(measures))
    )
    return float(threshold) * a.shape[1]


def error_of(a, b, tree, chain):
    """Each entry's, in roundoffs, with no guard."""
    plan = fmm.plan(*a.shape, b.shape[1], a.dtype, fmm.Policy(tree=tree))
    c = np.empty((len(a), b.shape[1]), a.dtype)
    native.multiply(plan.methods[0].on(Plain(chain)), a, b, c, 1)
    return errors(a, b, c) / float(np.finfo(a.dtype).eps / 2)


@settings(max_examples=250, deadline=None, derandomize=True)
@given(operands(), TREES, st.sampled_from([32, 64, 128]), st.booleans(), st.booleans(), st.data())
def test_no_error_exceeds_the_bound(pair, tree, chain, measures, is_native, data):
    (a, b), engine = pair, "native" if is_native else "portable"
    (m, k), n, real = a.shape, b.shape[1], a.real.dtype
    plan = fmm.plan(m, k, n, a.dtype, fmm.Policy("proved", tree=tree, engine=engine))
    rng = np.random.default_rng(data.draw(st.integers(0, 99)))
    factors = Factors(*(2.0 ** rng.integers(-2, 3, size).astype(real) for size in (m, k, n)))
    verdict = guard.Verdict(plan.methods[0].on(Plain(chain)), None, factors, fixed_order=True)
    with np.errstate(all="ignore"):
        candidate = candidate_of(plan, a, b).under(factors, "any")
        threshold = candidate.threshold(plan.methods[0], Variant(Plain(chain), 0, float(measures)))
        c = (product := product_of(a, b)).out
        execution.run(Part(product, plan, verdict))
    unscaling = np.outer(factors.rows, factors.columns).astype(float)
    assert (
        errors(a, b, c) <= float(threshold) * k * float(np.finfo(real).eps) / 2 * unscaling
    ).all()


@settings(max_examples=150, deadline=None, derandomize=True)
@given(operands(), st.integers(1, 3))
def test_no_floor_is_above_an_entry(pair, levels):
    a, b = pair
    plan = fmm.plan(*a.shape, b.shape[1], a.dtype, fmm.Policy("proved", levels=levels))
    truth = np.abs(a).astype(float) @ np.abs(b).astype(float)
    with np.errstate(all="ignore"):
        candidate = candidate_of(plan, a, b)
        if not (
            candidate.a.in_range
            and candidate.b.in_range
            and candidate.a.live.any()
            and candidate.b.live.any()
        ):
            return
        least = truth[candidate.a.live][:, candidate.b.live].min()
        for make in (floors.plain, floors.clipped, floors.stretched):
            assert not floors.Floors(make, candidate.a, candidate.b).clear(np.asarray(least))


@pytest.mark.parametrize("depth", [1, 16, 100, 513, 1000, 4097])
@pytest.mark.parametrize(("length", "chain"), [(16, 32), (64, 32), (64, 64), (32, 128), (64, 128)])
def test_no_term_is_rounded_more_often_than_its_segment_is_said_to_be(depth, length, chain):
    counts = theorem.roundings(depth, chain)
    weights = np.repeat(Plain(chain).by_segment(depth, length, True).weights, length)[:depth]
    assert (counts <= weights).all()
    assert (weights <= counts + length + 2).all()


@pytest.mark.parametrize("measures", [False, True])
@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64"])
@pytest.mark.parametrize(("depth", "chain"), [(64, 32), (192, 128), (1088, 64)])
@pytest.mark.parametrize(
    "names", ["strassen", "winograd", "ballard_323_15", "strassen_223_11 strassen", "strassen " * 3]
)
def test_the_bound_is_the_theorems(names, depth, chain, dtype, measures):
    """The guard counts for segments, as for their first terms. So only those are used here."""
    rules = [fmm.rules()[name] for name in names.split()]
    m, k, n = np.prod([rule.shape for rule in rules], axis=0) * (3, depth, 2)
    a, b = gaussian(m, k, dtype=dtype), gaussian(k, n, dtype=dtype)
    a[:, np.arange(k) % 64 > 0] = 0
    b[np.arange(k) % 64 > 0] = 0
    stated = theorem.noise(a, b, rules, chain, measures)
    found = noise_of(a, b, fmm.Tree.uniform(rules), chain, measures)
    # It also takes the larger of a complex number's parts, segment by segment.
    assert stated <= found <= (3 if dtype == "complex64" else 1.25) * stated


@pytest.mark.parametrize("measures", [False, True])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("chain", [32, 64, 128])
def test_the_bound_is_nearly_reached(chain, dtype, measures):
    """Every addition after a spike loses almost half a last place, in the same direction."""
    a, b = np.zeros((2, 2, 2, 256), dtype)
    a[..., :chain], b[..., :chain] = 0.999 * 2.0**-12, np.finfo(dtype).eps * 2.0**11
    a[..., 0] = b[..., 0] = 1
    a, b, tree = a.reshape(2, -1), b.reshape(2, -1).T, fmm.Tree(fmm.rules()["classical"])
    bound = noise_of(a, b, tree, chain, measures)
    assert 0.7 * bound < error_of(a, b, tree, chain).max() <= bound


@pytest.mark.parametrize("chain", [32, 128])
def test_the_estimate_is_twice_the_tail_of_errors_that_are_as_large_as_it_allows(chain):
    """Level entries of one sign make every sum as large as the norms say.

    The largest of 10⁸ errors is 5.7 deviations out.
    """
    a, b = (1 + 0.9 * np.random.default_rng(x).random((96, 512)) for x in (0, 1))
    tree = fmm.Tree(fmm.rules()["classical"])
    tail = 5.7 * np.sqrt(np.mean(error_of(a, b.T, tree, chain) ** 2))
    assert 2 * tail <= noise_of(a, b.T, tree, chain, False, "accurate") <= 3.5 * tail


@pytest.mark.parametrize("make", [floors.plain, floors.clipped])
@pytest.mark.parametrize(("s", "t"), [(0, 0), (0.1, 0.8), (0.8, 0.1), (0.7, 0.7)])
def test_the_floors_are_reached_by_lines_that_are_large_in_turn(make, s, t):
    turns = np.tile([1.0, -1.0], (8, 256))
    a, b = 1 + s * turns, (1 - t * turns).T
    candidate = candidate_of(fmm.plan(8, 512, 8, "float64", fmm.Policy("proved", levels=1)), a, b)
    found, truth = floors.Floors(make, candidate.a, candidate.b), np.asarray(512 * (1 - s * t))
    assert found.clear(0.999 * truth)
    assert not found.clear(truth)


def level(k, dtype="float32"):
    """Operands whose blocks add up in phase, and whose floor is exact."""
    entry = 1.1 + 1.1j if "complex" in dtype else 1.1
    return np.full((8, k), entry, dtype), np.full((k, 12), entry, dtype)


def shortest_proved(levels=1, dtype="float32", **options):
    tree = fmm.Tree.stationary(STRASSEN.rule, levels)

    def is_proved(k):
        return routed(*level(k, dtype), "proved", tree=tree, **options)[1].levels == levels

    lengths = range(32, 8192, 4)
    return lengths[bisect.bisect(lengths, False, key=is_proved)]


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
@pytest.mark.parametrize("levels", [1, 2])
def test_proved_begins_near_where_the_theorem_does_and_never_before(levels, dtype):
    k = shortest_proved(levels, dtype)
    a, b = level(k, dtype)
    noise = theorem.noise(a, b, [STRASSEN.rule] * levels, 32, True)
    promise = k * (abs(a) @ abs(b)).min()
    assert 0.6 * promise <= noise <= promise


def test_factors_that_round_come_out_of_the_promise():
    free, rounding = (fmm.Scaling(steps=1, exact=x) for x in (False, True))
    assert shortest_proved(scaling=rounding) > shortest_proved(scaling=free)


@pytest.mark.parametrize("engine", ["native", "portable"])
@pytest.mark.parametrize(
    ("kind", "k", "levels"), [("Gaussian", 4096, 1), ("Gaussian", 8192, 2), ("uniform", 4096, 2)]
)
def test_dense_data_is_proved_where_a_level_pays(engine, kind, k, levels):
    rng = np.random.default_rng(0)
    draw = rng.random if kind == "uniform" else rng.standard_normal
    a, b = draw((256, k), np.float32), draw((k, 192), np.float32)
    c, record = routed(a, b, "proved", levels=levels, engine=engine)
    assert (record.engine, record.levels, record.proved) == (engine, levels, True)
    assert error_over_promise(a, b, c) <= 1


def test_what_cannot_be_proved_runs_classically():
    a, b = gaussian(128, 256), gaussian(256, 128)
    (_, estimated), (c, proved) = (routed(a, b, x, levels=1) for x in ("accurate", "proved"))
    assert (estimated.levels, estimated.proved) == (1, False)
    assert (proved.levels, proved.proved, proved.reason) == (0, True, Reason.AT_RISK)
    assert error_over_promise(a, b, c) <= 1


@pytest.mark.parametrize(
    ("preset", "dtype", "proved"),
    [("accurate", "f", True), ("fast", "f", False), ("balanced", "f", False), ("fast", "i", True)],
)
def test_the_record_says_what_was_proved(preset, dtype, proved):
    a, b = gaussian(32, 8192).astype(dtype), gaussian(8192, 48).astype(dtype)
    _, record = routed(a, b, preset, levels=1)
    assert (record.levels, record.proved) == (1, proved)


@pytest.mark.parametrize("power", [-60, -70, -75])
def test_underflow_costs_a_few_subnormals_for_each_term(power):
    a, b = np.ldexp(gaussian(32, 8192), power), np.ldexp(gaussian(8192, 48), power)
    c, record = routed(a, b, "proved", levels=1)
    assert (record.levels, record.scaling) == (1, "outside")
    promise = 8192 * (2.0**-24 * np.abs(a).astype(float) @ np.abs(b).astype(float) + 2.0**-147)
    assert (errors(a, b, c) <= promise).all()
