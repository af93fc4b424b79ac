"""The paired kernel under each preset."""

import ml_dtypes
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fmm_backends as fmm
from fmm_backends.core.guard.budget import Variant
from fmm_backends.core.kernels import Paired
from fmm_backends.core.policy import PRESETS
from fmm_backends.core.routes import Reason
from fmm_backends.engines.staged import native
from tests.support import candidate_of, errors, gaussian, routed
from tools import stress
from tools.families import Family, Knobs
from tools.stress import error_over_promise

pytestmark = pytest.mark.filterwarnings("error")


def paired(a, b, preset="accurate", levels=0, **options):
    return routed(a, b, preset, levels=levels, kernel="paired", **options)


def uniform(*shape, seed=0):
    return np.random.default_rng(seed).random(shape, np.float32)


def noise_and_errors(a, b, levels=0, chain=128, measures=False):
    """The theorem's bound, and the errors of the run that it is for."""
    (m, k), n, kernel = a.shape, b.shape[1], Paired(chain)
    plan = fmm.plan(m, k, n, a.dtype, fmm.Policy("proved", levels=levels, kernel="paired"))
    method, c = plan.methods[0], np.empty((m, n), a.dtype)
    with np.errstate(all="ignore"):
        candidate = candidate_of(plan, a, b)
        threshold = candidate.threshold(method, Variant(kernel, 0, float(measures)))
    native.multiply(method.on(kernel), a, b, c, 1, balance=candidate.balance(method))
    return float(threshold) * k * float(np.finfo(a.dtype).eps) / 2, errors(a, b, c)


@settings(max_examples=150)
@given(
    st.integers(0, 10**6),
    st.tuples(st.integers(8, 40), st.integers(16, 1500), st.integers(8, 40)),
    st.tuples(*[st.floats(0, 1)] * len(Knobs._fields)),
    st.sampled_from(["float32", "float64"]),
    st.tuples(st.integers(0, 3), st.sampled_from([64, 128]), st.booleans()),
    st.booleans(),
)
def test_no_error_exceeds_the_bound(seed, shape, knobs, dtype, how, is_complex):
    a, b = Family(seed).operands(shape, Knobs(*knobs), dtype)
    if is_complex:
        x, y = Family(seed + 1).operands(shape, Knobs(*knobs), dtype)
        a, b = a + 1j * x, b + 1j * y
    bound, found = noise_and_errors(a, b, *how)
    assert found.max() <= bound


@pytest.mark.parametrize("chain", [64, 128])
def test_the_bound_is_nearly_reached(chain):
    """After a spike in the first pair, every addition loses almost half a last place."""
    a = np.full((2, chain), 0.999 * 2.0**-13, "f")
    b = a.T.copy()
    plain = [k for k in range(chain) if k % 3 == 2 or k >= chain // 3 * 3]
    a[:, plain], b[plain] = 2.0**-12, 0.999 * 2.0**-12
    a[:, :3], b[:3] = [0, 0, 1.001], [[0], [0], [1.001]]
    bound, found = noise_and_errors(a, b, chain=chain)
    assert 0.55 * bound < found.max() <= bound


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("levels", [0, 1])
@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64", "float16", "bfloat16"])
@pytest.mark.parametrize("ratio", [1, 1e-3])
def test_dense_data_keeps_each_promise(preset, levels, dtype, ratio):
    dtype, k = np.dtype(getattr(ml_dtypes, dtype, dtype)), 8000 if levels else 1500
    a, b = (ratio * gaussian(37, k, dtype=dtype)).astype(dtype), gaussian(k, 45, dtype=dtype)
    c, record = paired(a, b, preset, levels)
    assert (record.engine, record.kernel, record.levels) == ("native", "paired", levels)
    bound = fmm.error_bound(a, b, fmm.Policy(preset, levels=levels, kernel="paired"))
    wide = np.result_type(dtype, np.float32)
    assert (errors(a.astype(wide), b.astype(wide), c.astype(wide)) <= bound).all()


@pytest.mark.parametrize("draw", [gaussian, uniform])
def test_a_thousand_terms_are_proved(draw):
    a, b = draw(1000, 1000), draw(1000, 1000, seed=1)
    _, record = paired(a, b, "proved")
    assert (record.kernel, record.proved) == ("paired", True)


def softmax(x):
    return np.exp(x - x.max(1, keepdims=True)) / np.exp(x - x.max(1, keepdims=True)).sum(1)[:, None]


AWKWARD = {
    "peaked softmax": lambda: softmax(30 * gaussian(128, 1024)),
    "one-hot": lambda: np.eye(1024, dtype="f")[::8] / 3,
    "sparse": lambda: gaussian(128, 1024) * (uniform(128, 1024) < 0.01),
    "narrow kernel": lambda: np.exp(-(np.subtract.outer(uniform(128), uniform(1024)) ** 2) * 1e5),
}


@pytest.mark.parametrize("kind", AWKWARD)
def test_data_that_it_cannot_take_gets_the_plain_kernel(kind):
    a = AWKWARD[kind]()
    b = np.ascontiguousarray(a[::-1].T[:, :100])
    c, record = paired(a, b)
    assert record.kernel == "plain"
    assert error_over_promise(a, b, c, 1024 * 2.0**-149) <= 1


@pytest.mark.parametrize("preset", ["accurate", "balanced"])
def test_graded_lines_are_scaled_and_zero_lines_stay_zero(preset):
    a, b = gaussian(96, 2048), gaussian(2048, 80) * np.geomspace(1, 1e6, 80, dtype="f")
    a[7], b[:, 3] = 0, 0
    c, record = paired(a, b, preset)
    assert (record.kernel, record.scaling) == ("paired", "outside")
    assert error_over_promise(a, b, c) <= 0.1


@pytest.mark.parametrize("preset", ["fast", "balanced"])
def test_each_product_of_a_batch_has_its_own_balance(preset):
    sizes = np.float32([1e-6, 1, 1e6])[:, None, None]
    a, b = gaussian(3, 40, 512) * sizes, gaussian(3, 512, 30) / sizes
    c, record = paired(a, b, preset)
    assert record.kernel == "paired"
    assert max(map(error_over_promise, a, b, c)) <= 0.1


@pytest.mark.parametrize("size", [0, 1e-30, 1e25])
def test_the_ends_of_the_range_get_the_plain_kernel(size):
    a, b = np.float32(size) * gaussian(40, 512), gaussian(512, 30)
    c, record = paired(a, b, "fast")
    assert (record.kernel, record.reason) == ("plain", Reason.UNPAIRED)
    assert error_over_promise(a, b, c) <= 1


@pytest.mark.parametrize(("most", "kernel"), [(4, "paired"), (4096, "plain")])
def test_counts_times_a_mask_stay_exact(most, kernel):
    a, b = np.floor(most * uniform(64, 2048)), np.round(uniform(2048, 48, seed=1))
    c, record = paired(a, b)
    assert record.kernel == kernel
    assert np.array_equal(c, a.astype(float) @ b)


@pytest.mark.parametrize("levels", [0, 1, 2])
@pytest.mark.parametrize("k", [512, 2048, 8192])
def test_lines_whose_sums_are_constant_keep_the_promise(levels, k):
    """Neither operand repeats, but a₀ + b₁ does."""
    phases = uniform(64, 1) * np.float32(1e-3)
    a = (0.5 + 0.4 * np.sin(phases + np.arange(k) * 200 / k)).astype("f")
    b = np.float32(1.003) - a.T
    c, record = paired(a, b, levels=levels)
    assert (record.kernel, record.levels) == (
        "plain" if (k, levels) == (512, 2) else "paired",
        levels,
    )
    assert error_over_promise(a, b, c) <= 0.5


def spiked(rng, shape):
    """Near 2⁻⁵, with two spikes at the end of each chain."""
    x = 2.0**-5 * rng.uniform(0.8, 1.2, shape)
    x[:, 123::128] = x[:, 124::128] = 1
    return x.astype("f")


@pytest.mark.parametrize("levels", [0, 1])
@pytest.mark.parametrize("k", [256, 512, 1024, 4096])
def test_it_runs_only_where_its_theorem_covers_the_promise(k, levels):
    """Spikes make every running sum large, so that the small terms' roundings can be steered."""
    rng = np.random.default_rng(k)
    spikes = spiked(rng, (64, k)), spiked(rng, (48, k)).T
    for a, b in (spikes, (gaussian(64, k), gaussian(k, 48))):
        c, record = paired(a, b, levels=levels)
        assert record.proved or record.kernel != "paired"
        assert error_over_promise(a, b, c) <= 1
    assert record.kernel == "paired" or k < 4096
    assert paired(*spikes, levels=levels)[1].kernel == "plain" or k > 512


def test_a_short_search_finds_nothing_near_the_promise():
    climbs = stress.search(range(16), ["paired"], "accurate", largest=1 << 17)
    findings = [finding for found in climbs for finding in found]
    assert {finding.levels for finding in findings} >= {0, 1}
    assert max(findings).ratio < 0.5


@pytest.mark.parametrize("order", ["C", "F"])
def test_it_computes_one_triangle_of_a_symmetric_result(order):
    x = gaussian(203, 1500)
    with fmm.enable(fmm.Policy(kernel="paired", levels=0)) as report:
        c = np.matmul(x, x.T.copy(), order=order)
    assert [(x.kernel, x.reason) for x in report.products] == [("paired", Reason.SYMMETRIC)]
    assert np.array_equal(c, c.T)
    assert error_over_promise(x, x.T, c) <= 0.1


@pytest.mark.parametrize(
    ("options", "dtype", "kernel"),
    [
        ({"kernel": "paired"}, "float32", "paired"),
        ({"levels": 1}, "float32", "plain"),
        ({"kernel": "paired"}, "int32", "plain"),
        ({"kernel": "paired", "engine": "blas"}, "float32", None),
        ({"kernel": "paired", "engine": "portable"}, "float32", None),
        ({"kernel": "plain"}, "float32", None),
    ],
)
def test_the_policy_chooses_the_kernel(options, dtype, kernel):
    a, b = gaussian(3, 5).astype(dtype), gaussian(5, 4).astype(dtype)
    assert fmm.plan(3, 5, 4, dtype, fmm.Policy("fast", **options)).kernel == kernel
    assert routed(a, b, **options)[1].kernel == kernel


def test_an_unknown_kernel_is_refused():
    with pytest.raises(ValueError, match=r"kernel.*paired"):
        fmm.Policy(kernel="winograd")
