"""Unless a tree is forced, every part of the result has a root mean square error near a BLAS's."""

import zlib

import numpy as np
import pytest

import fmm_backends as fmm
from fmm_backends.core.kernels import BLAS_CHAIN, Paired, Plain
from fmm_backends.core.planner.method import Method
from fmm_backends.core.routes import Reason
from fmm_backends.engines.staged import native
from fmm_backends.experiments import reference
from tests.crossed import internals
from tests.support import gaussian, routed

M, K, N = 384, 4096, 320
STRASSEN = fmm.rules()["strassen"]


def by(method, a, b):
    native.multiply(method, a, b, c := np.empty((len(a), b.shape[1]), a.dtype), 2)
    return c


_references = {}


def exact(a, b):
    """Several cases have the same operands."""
    key = a.dtype, a.shape, b.shape, zlib.crc32(a.tobytes()), zlib.crc32(b.tobytes())
    if key not in _references:
        _references[key] = reference.product(a, b)
    return _references[key]


def over_a_blas(a, b, c, rows=None, columns=None):
    """In the worst of 64 blocks, or in the part given. Most BLASes have longer chains."""
    theirs = by(Method(fmm.Tree.leaf(), 4 if a.dtype.kind == "c" else 1, Plain(BLAS_CHAIN)), a, b)
    x, y = (np.square(exact(a, b).error(z)) for z in (c, theirs))
    if rows is not None:
        return np.sqrt(x[rows][:, columns].sum() / y[rows][:, columns].sum())
    x, y = (z.reshape(8, len(a) // 8, 8, -1).sum((1, 3)) for z in (x, y))
    return np.sqrt(x / np.maximum(y, 1e-300)).max() if y.any() else 0.0


@pytest.mark.parametrize("kernel", [Plain(), Plain(64), Paired()], ids=str)
@pytest.mark.parametrize("levels", [0, 1, 2, 3])
@pytest.mark.parametrize("k", [2048, 8192])
def test_the_planner_knows_each_methods_error_on_gaussian_data(kernel, levels, k):
    a, b = gaussian(256, k), gaussian(k, 256)
    method = Method(fmm.Tree.balanced(STRASSEN, levels), 1, kernel)
    assert over_a_blas(a, b, by(method, a, b)) == pytest.approx(method.typical_error(k), rel=0.2)


def uniform(*shape):
    return np.random.default_rng(shape).random(shape)


def mixed(x):
    return x + 2 * gaussian(len(x), 8) @ gaussian(8, K) / 8**0.5


KINDS = {
    "Gaussian": lambda x: x,
    "uniform": lambda x: uniform(*x.shape),
    "ReLU": lambda x: np.maximum(x, 0),
    "offset": lambda x: x + 1,
    "half offset": lambda x: x + 3 * (np.arange(len(x)) < len(x) // 2)[:, None],
    "low rank": mixed,
    "uneven lines": lambda x: x * np.exp(gaussian(len(x), 1)),
    "few bits": lambda x: x.astype("float16"),
}


@pytest.fixture(params=["level", "good kernel"])
def _small_products_pay(request):
    with internals.pretending(request.param):
        yield


@pytest.mark.usefixtures("_small_products_pay")
@pytest.mark.parametrize("preset", ["accurate", "proved"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    "kinds", [*((x, x) for x in KINDS), *((x, "Gaussian") for x in [*KINDS][1:])]
)
def test_ordinary_data(kinds, dtype, preset):
    a, b = (
        KINDS[x](gaussian(n, K, dtype="d")).astype(dtype)
        for x, n in zip(kinds, (M, N), strict=True)
    )
    c, record = routed(a, b.T, preset)
    assert not record.is_fast or over_a_blas(a, b.T, c) <= 4
    if preset == "accurate" and kinds[0] in ("Gaussian", "uniform", "offset", "low rank"):
        assert record.is_fast


@pytest.mark.usefixtures("_small_products_pay")
@pytest.mark.parametrize("dtype", ["float32", "complex64"])
@pytest.mark.parametrize("share", [0.5, 0.1, 0.01])
@pytest.mark.parametrize("is_sorted", [False, True])
def test_lines_beside_others_that_have_an_offset(share, is_sorted, dtype):
    a, b = gaussian(M, K, dtype=dtype), gaussian(K, N, dtype=dtype)
    rows, columns = ((np.sort(x) if is_sorted else x) < share for x in (uniform(M), uniform(N)))
    a[rows] += 3
    b[:, columns] += 3
    c, record = routed(a, b, "accurate")
    assert record.engine == "framework" or over_a_blas(a, b, c, ~rows, ~columns) <= 4
    if share == 0.5:
        assert (record.levels, record.reason in (Reason.UNTYPICAL, Reason.LOWERED)) == (0, True)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_other_presets_and_forced_trees_go_deeper(dtype, two_zen_cores):
    def levels(*args, **options):
        return fmm.plan(
            16384, 16384, 16384, dtype, fmm.Policy(*args, kernel="plain", **options)
        ).levels

    assert levels("proved") <= levels("accurate") == 2 < levels("balanced") <= levels("fast")
    assert levels("accurate", levels=3) == 3


def test_a_jitter_that_does_for_numpy_still_does_when_doubled_twice():
    with internals.pretending("level"):
        f, s = gaussian(1024, 1024) / 32, gaussian(1024, 512) / 32
        s = s @ s.T
        theirs = f @ s @ f.T
        with fmm.enable() as report:
            ours = f @ s @ f.T
    assert all(record.levels for record in report.products)
    least, stock = (np.linalg.eigvalsh(x.astype(float))[0] for x in (ours, theirs))
    assert 4 * stock < least
