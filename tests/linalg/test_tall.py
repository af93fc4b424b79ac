"""QR, SVD and least squares of tall matrices: the bound, the library's signs, and refusals."""

import tracemalloc
import warnings

import numpy as np
import pytest
import scipy.linalg as sla
import torch
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression

import fmm_backends as fmm
from fmm_backends.linalg import Solver, tall
from tests.support import errors, gaussian

pytestmark = pytest.mark.filterwarnings("error")

NATIVE = fmm.Policy(engine="native")
M, N = 1500, 70


def taken(function, *args, **kwargs):
    with fmm.enable(NATIVE) as report:
        result = function(*args, **kwargs)
    assert {x.engine for x in report.linalg} == {"native"}, report
    return result


def conditioned(condition, m=M, n=N):
    v = np.linalg.qr(gaussian(n, n, dtype="d"))[0]
    return gaussian(m, n, dtype="d") * np.geomspace(1, 1 / condition, n) @ v


def dummies(is_sorted=False):
    levels = np.random.default_rng(0).integers(21, size=M)
    return np.eye(21)[np.sort(levels) if is_sorted else levels]


G = gaussian(M, N, dtype="d")
KINDS = {
    "Gaussian": G,
    "condition 100": conditioned(100),
    "uncentred": G + 10,
    "uneven columns": conditioned(30) * np.geomspace(1e-9, 1e9, N),
    "uneven rows": G * np.geomspace(1, 1e-12, M)[:, None],
    "dummies": np.hstack([dummies()[:, 1:], G[:, :9], np.ones((M, 1))]),
    "sorted dummies": dummies(is_sorted=True),
    "centred dummies": np.hstack([(x := dummies()[:, 1:]) - x.mean(0), G[:, :9]]),
    "sparse": np.where(gaussian(M, N, seed=1) > 1, G, 0),
    "negative zero": np.vstack([[-0.0, *G[0, 1:]], G]),
}


def require_householders_bound(a, q, r):
    """docs/solves.md has the worst case. These are the sizes of Householder's usual errors."""
    u, n = np.finfo(a.dtype).eps / 2, a.shape[1]
    assert errors(q.T, q, np.eye(n, dtype=a.dtype)).max() <= (30 + n) * u
    norms = np.linalg.norm(a.astype("d"), axis=0)
    assert (np.linalg.norm(errors(q, r, a), axis=0) <= (30 + n) * u * norms).all()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("kind", KINDS)
def test_qr_keeps_the_bound_and_has_the_librarys_signs(kind, dtype):
    a = KINDS[kind].astype(dtype)
    q, r = taken(sla.qr, a, mode="economic")
    require_householders_bound(a, q, r)
    assert np.array_equal(r, np.triu(r))
    if kind != "sorted dummies":  # whose pivots are exact zeros, or noise about them
        assert np.array_equal(np.sign(r.diagonal()), np.sign(sla.qr(a, mode="r")[0].diagonal()))


@pytest.mark.parametrize("policy", ["levels=2", "paired"])
def test_a_forced_method_keeps_it_under_any_preset(policy):
    how = {"levels": 2} if policy == "levels=2" else {"kernel": "paired"}
    a = conditioned(1e3, 6000) * np.geomspace(1e-9, 1e9, N)
    with fmm.enable(fmm.Policy("fast", engine="native", **how)) as report:
        q, r = np.linalg.qr(a)
    route = (2, "plain") if policy == "levels=2" else (0, "paired")
    assert [(x.engine, x.levels, x.kernel) for x in report.linalg] == [("native", *route)]
    require_householders_bound(a, q, r)


@pytest.mark.parametrize(("dtype", "most"), [("float32", 5), ("float64", 10)])
def test_every_condition_is_either_right_or_the_librarys(dtype, most):
    engines = []
    for condition in np.logspace(0, most, 41):
        a = conditioned(condition, 400, 24).astype(dtype)
        with fmm.enable(NATIVE) as report:
            q, r = sla.qr(a, mode="economic")
        require_householders_bound(a, q, r)
        engines.append(report.linalg[0].engine)
    assert (engines[:18], engines[-5:]) == (["native"] * 18, ["framework"] * 5)


SVDS = {
    "numpy": lambda a: np.linalg.svd(a, full_matrices=False),
    "scipy": lambda a: sla.svd(a, full_matrices=False),
    "torch": lambda a: [x.numpy() for x in torch.linalg.svd(torch.from_numpy(a), False)],
}


@pytest.mark.parametrize("is_wide", [False, True])
@pytest.mark.parametrize("condition", [1.3, 1e5])
@pytest.mark.parametrize("library", SVDS)
def test_the_svd_is_the_librarys_signs_and_all(library, condition, is_wide):
    a = conditioned(condition).T if is_wide else conditioned(condition)
    (u, s, vh), theirs = taken(SVDS[library], a), SVDS[library](a)
    noise = (30 + N) * 2.0**-53
    assert abs(s - theirs[1]).max() <= noise * s[0]
    assert errors(u * s, vh, a).max() <= noise * s[0]
    for x, y in ((u, theirs[0]), (vh.T, theirs[2].T)):
        assert errors(x.T, x, np.eye(N)).max() <= noise
        assert abs(x - y).max() <= noise * s[0] / -np.diff(s).max()


@pytest.mark.parametrize("aspect", [2, 9, 16, 18, 20, 50])
@pytest.mark.parametrize("rows", [12, 64])
def test_a_wide_svd_has_torchs_signs_on_each_of_mkls_paths(rows, aspect):
    a = conditioned(10, rows * aspect, rows).T
    with fmm.enable(NATIVE) as report:
        u = SVDS["torch"](a)[0]
    is_left = aspect == 18 and torch.backends.mkl.is_available()
    assert [x.engine for x in report.linalg] == ([] if is_left else ["native"])
    assert abs(u - SVDS["torch"](a)[0]).max() < 1e-10


@pytest.mark.parametrize("lstsq", [np.linalg.lstsq, sla.lstsq])
@pytest.mark.parametrize("noise", [0, 1e-6, 1])
@pytest.mark.parametrize(("condition", "cutoff"), [(1.3, None), (1e5, None), (1e5, 3e-3)])
def test_least_squares_is_the_librarys(lstsq, noise, condition, cutoff):
    a = conditioned(condition)
    b = a @ gaussian(N, 3) + noise * gaussian(M, 3)
    b[:, 2] = 0
    (x, residuals, rank, s), theirs = taken(lstsq, a, b, cutoff), lstsq(a, b, cutoff)
    assert (rank, rank < N, residuals.shape) == (theirs[2], bool(cutoff), theirs[1].shape)
    unit = (30 + N) * 2.0**-53
    assert abs(s - theirs[3]).max() <= unit * s[0]
    scale = condition * abs(x).max() + condition**2 * noise  # the problem's own sensitivity
    assert abs(x - theirs[0]).max() <= unit * scale
    if not cutoff:
        assert abs(residuals**0.5 - theirs[1] ** 0.5).max() <= unit * s[0] * np.linalg.norm(x)


def spoilt(value, place=(5, 3)):
    a = G.copy()
    a[place] = value
    return a


REFUSED = {
    "a repeated column": (spoilt(G[:, 0], np.s_[:, 3]), tall.DEPENDENT),
    "all the dummies, centred": (dummies() - dummies().mean(0), tall.DEPENDENT),
    "condition 1e9": (conditioned(1e9), tall.DEPENDENT),
    "a zero column": (spoilt(0, np.s_[:, 3]), tall.OUT_OF_RANGE),
    "NaN": (spoilt(np.nan), tall.OUT_OF_RANGE),
    "huge": (G * 1e160, tall.OUT_OF_RANGE),
    "tiny": (G * 1e-155, tall.OUT_OF_RANGE),
    "triangular": (np.triu(G + 9 * np.eye(M, N)), tall.UNREFLECTED),
}


@pytest.mark.parametrize("kind", REFUSED)
def test_what_is_in_doubt_goes_to_the_library_after_one_gram_matrix(kind, monkeypatch):
    (a, reason), grams, add_gram = REFUSED[kind], [], Solver.add_gram
    with fmm.enable(NATIVE) as report:
        monkeypatch.setattr(Solver, "add_gram", lambda *x: grams.append(add_gram(*x)))
        ours = np.linalg.qr(a)
    assert [(x.engine, x.reason) for x in report.linalg] == [("framework", reason)]
    np.testing.assert_equal(tuple(ours), tuple(np.linalg.qr(a)))
    assert len(grams) == 1 or reason == tall.UNREFLECTED


@pytest.mark.parametrize("size", [1e-250, 1e250, np.nan])
def test_a_right_hand_side_out_of_range_goes_to_the_library(size):
    a, b = G * 1e-100, G[:, :1] ** 2 * size
    with fmm.enable(NATIVE) as report:
        ours = np.linalg.lstsq(a, b)
    assert [x.reason for x in report.linalg] == [tall.OUT_OF_RANGE]
    np.testing.assert_equal(ours, np.linalg.lstsq(a, b))


@pytest.mark.parametrize(
    "function", [torch.linalg.qr, torch.linalg.svdvals, lambda x: torch.linalg.svd(x, False)]
)
def test_gradients(function):
    a = torch.from_numpy(conditioned(5, 2 * 7, 3)).requires_grad_()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "`torch.jit.script` is")  # torch's own use of it
        assert taken(torch.autograd.gradcheck, function, a, check_forward_ad=True)


@pytest.mark.parametrize("axes", [(0, 1, 2), (2, 0, 1), (2, 1, 0), (1, 0, 2), (0, 2, 1)])
def test_numpys_r_has_its_own_layout(axes):
    shape = [(3, 60, 7)[axes.index(i)] for i in range(3)]
    a = gaussian(3 * 60, 7, dtype="d").reshape(shape).transpose(axes)
    ours, stock = taken(np.linalg.qr, a), np.linalg.qr(a)
    assert [x.strides for x in ours] == [x.strides for x in stock]
    np.testing.assert_allclose(ours.R, stock.R, 0, 1e-12)


def test_only_large_and_tall_ones_are_taken_by_default():
    a = gaussian(30000, 64, dtype="d")
    y = a @ np.arange(64.0) + gaussian(30000)
    with fmm.enable() as report:
        fits = LinearRegression().fit(a, y).coef_, PCA(svd_solver="full").fit(a).components_
        np.linalg.qr(a[:3000]), np.linalg.qr(a[:100]), np.linalg.svd(a[:1000])
    routes = [(x.operation, x.engine) for x in report.linalg]
    assert routes == [("lstsq", "native"), ("svd", "native"), ("qr", "framework")]
    assert [(x.operation, x.shape) for x in report.missed] == [
        ("qr", (100, 64)),
        ("svd", (1000, 64)),
    ]
    np.testing.assert_allclose(fits[0], LinearRegression().fit(a, y).coef_, 0, 1e-11)
    np.testing.assert_allclose(fits[1], PCA(svd_solver="full").fit(a).components_, 0, 1e-9)


def test_the_policys_options_hold():
    for options, words in (
        ({"linalg": False}, "linalg=False"),
        ({"max_workspace": 1000}, "memory"),
    ):
        with fmm.enable(fmm.Policy(engine="native", **options)) as report:
            np.linalg.qr(G)
        assert [(x.engine, words in x.reason) for x in report.linalg] == [("framework", True)]
    with fmm.enable(fmm.Policy(engine="native", verify=True)) as report:
        np.linalg.qr(G), np.linalg.svdvals(G), sla.svd(G, False), sla.lstsq(G, G[:, 0] ** 2)
    assert [x.difference < 1e-13 for x in report.linalg] == [True] * 3


def test_no_copy_of_the_matrix_is_made():
    a = conditioned(100, 80000, 64)
    for function, results in ((np.linalg.svdvals, 0), (SVDS["numpy"], a.nbytes)):
        tracemalloc.start()
        try:
            taken(function, a)
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
        assert peak < results + 1.2 * tall.BAND_BYTES
