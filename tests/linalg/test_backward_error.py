"""LAPACK's bounds, on hard matrices, against products of about 100 bits."""

import numpy as np
import pytest
import scipy.linalg as sla

import fmm_backends as fmm
from tests.crossed import internals
from tests.support import errors, gaussian

N = 420
POLICIES = {
    "accurate": fmm.Policy(engine="native"),
    "accurate, a level": fmm.Policy(engine="native", levels=1),
    "proved, paired": fmm.Policy("proved", engine="native", kernel="paired"),
    "fast, two levels": fmm.Policy("fast", engine="native", levels=2),
}
pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.parametrize("dtype", ["f4", "f8"])]


@pytest.fixture(autouse=True)
def _small_blocks():
    with internals.blocks(60, 24, 70):
        yield


def ours(policy, function, *args, **options):
    with fmm.enable(policy) as report:
        result = function(*args, **options)
    (record,) = report.linalg
    assert (record.engine, report.products) == ("native", [])
    return result, record


def gamma(n, dtype):
    """An update rounds five times more than its product, and an entry has ⌈log₂ n⌉ of them."""
    return (n + 1 + 5 * np.ceil(np.log2(n))) * np.finfo(dtype).eps / 2


def terms(a, b):
    return abs(a.astype(float)) @ abs(b.astype(float))


def grades(dtype):
    return np.random.default_rng(0).permutation(np.logspace(0, -6 if dtype == "f4" else -40, N))


def spectrum(dtype, seed=0):
    q = np.linalg.qr(gaussian(N, N, dtype="f8", seed=seed))[0]
    return q * np.logspace(0, -3.5 if dtype == "f4" else -11, N) ** 0.5


def kernel(dtype):
    x = gaussian(N, 3, dtype="f8")
    return np.exp(-((x[:, None] - x) ** 2).sum(-1) / 4) + (
        1e-3 if dtype == "f4" else 1e-9
    ) * np.eye(N)


def wishart(_):
    x = gaussian(N, 2 * N, dtype="f8")
    return x @ x.T


DEFINITE = {
    "Wishart": wishart,
    "kernel": kernel,
    "graded": lambda dtype: grades(dtype)[:, None] * wishart(dtype) * grades(dtype),
    "ill-conditioned": lambda dtype: spectrum(dtype) @ spectrum(dtype).T,
}
GENERAL = {
    "Gaussian": lambda _: gaussian(N, N, dtype="f8"),
    "kernel": kernel,
    "graded rows": lambda dtype: grades(dtype)[:, None] * gaussian(N, N),
    "graded columns": lambda dtype: grades(dtype) * gaussian(N, N),
    "ill-conditioned": lambda dtype: spectrum(dtype) @ spectrum(dtype, 1).T,
}


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("kind", DEFINITE)
def test_cholesky(kind, policy, dtype):
    a = DEFINITE[kind](dtype).astype(dtype)
    factor, _ = ours(POLICIES[policy], sla.cholesky, a, lower=True)
    is_within = errors(factor, factor.T, a) <= gamma(N, dtype) * terms(factor, factor.T)
    assert is_within[np.tri(N, dtype=bool)].all()


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("kind", GENERAL)
def test_lu(kind, policy, dtype):
    a = GENERAL[kind](dtype).astype(dtype)
    (lu, pivots), _ = ours(POLICIES[policy], sla.lu_factor, a)
    if dtype == "f8" and "graded" in kind:
        assert np.array_equal(pivots, sla.lu_factor(a)[1])
    for i, j in enumerate(pivots):
        a[[i, j]] = a[[j, i]]
    lower, upper = np.tril(lu, -1) + np.eye(N, dtype=dtype), np.triu(lu)
    assert abs(lower).max() == 1
    assert (errors(lower, upper, a) <= gamma(N, dtype) * terms(lower, upper)).all()


@pytest.mark.parametrize("lower", [False, True])
@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("kind", DEFINITE)
def test_a_triangular_solve(kind, policy, lower, dtype):
    t = sla.cholesky(DEFINITE[kind](dtype), lower).astype(dtype)
    b = gaussian(N, 150, dtype=dtype)
    x, record = ours(POLICIES[policy], sla.solve_triangular, t, b, lower=lower)
    bound = gamma(N, dtype) * terms(t, x)
    if not POLICIES[policy].is_entrywise:
        assert record.levels == 2
        factor = fmm.plan(N, N, 150, dtype, POLICIES[policy]).error_factor
        bound += np.log2(N) * factor * np.finfo(dtype).eps / 2 * abs(t).max() * abs(x).max()
    assert (errors(t, x, b) <= bound).all()


@pytest.mark.parametrize("function", [sla.cholesky, sla.lu_factor])
@pytest.mark.parametrize(("levels", "kernel"), [(1, "plain"), (0, "paired")])
def test_a_factorisation_of_dense_data_gets_a_fast_method(function, levels, kernel, dtype):
    n = 2200 if kernel == "paired" else 700  # its theorem needs a long inner axis
    x = gaussian(n, 2 * n, dtype=dtype)
    policy = fmm.Policy(engine="native", levels=levels, kernel=kernel)
    a = x @ x.T if function is sla.cholesky else x[:, :n]
    _, record = ours(policy, function, a)
    assert (record.levels, record.kernel) == (levels, kernel)


@pytest.mark.parametrize("kind", ["Gaussian", "ill-conditioned"])
def test_an_inverse_has_its_librarys_small_residual(kind, dtype):
    """NumPy solves A·X = I, and SciPy X·A = I."""
    a = GENERAL[kind]("f4" if dtype == "f4" else dtype).astype(dtype)
    order, lower, upper = sla.lu(a)
    sizes, policy = order @ terms(lower, upper), POLICIES["accurate"]
    x, _ = ours(policy, np.linalg.inv, a)
    assert (errors(a, x, np.eye(N, dtype=dtype)) <= 3 * gamma(N, dtype) * terms(sizes, x)).all()
    x, _ = ours(policy, sla.inv, a)
    assert (errors(x, a, np.eye(N, dtype=dtype)) <= 3 * gamma(N, dtype) * terms(x, sizes)).all()


def test_a_definite_inverse_is_symmetric(dtype):
    a = wishart(dtype).astype(dtype)
    x, _ = ours(POLICIES["accurate, a level"], sla.inv, a, assume_a="pos")
    assert np.array_equal(x, x.T)
    assert (errors(a, x, np.eye(N, dtype=dtype)) <= 3 * gamma(N, dtype) * terms(a, x)).all()
