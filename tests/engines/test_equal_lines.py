"""Equal rows of A give equal rows of C, and likewise the columns of B, on every route."""

import numpy as np
import pytest
import torch

import fmm_backends as fmm
from fmm_backends.core.routes import Reason
from fmm_backends.engines.portable import duplicates
from tests.crossed import internals
from tests.support import gaussian, routed
from tools.stress import error_over_promise

pytestmark = pytest.mark.filterwarnings("error")


def sources(count, seed=0):
    return np.random.default_rng([seed, count]).integers(count * 3 // 4, size=count)


def assert_alike(c, rows, columns):
    c = np.asarray(c)
    for x, labels in ((c, rows), (c.T, columns)):
        first = np.unique(labels, return_index=True)[1][np.unique(labels, return_inverse=True)[1]]
        assert np.array_equal(x, x[first])


@pytest.mark.parametrize("instruction_set", internals.INSTRUCTION_SETS)
@pytest.mark.parametrize("preset", ["accurate", "proved"])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    "method",
    [{"levels": 1}, {"levels": 0, "kernel": "paired"}, {"levels": 1, "engine": "portable"}],
    ids=str,
)
def test_fast_methods(method, order, preset, instruction_set):
    rows, columns = sources(131), sources(77)
    a, b = (
        np.asarray(x, order=order)
        for x in (gaussian(131, 4096)[rows], gaussian(4096, 77)[:, columns])
    )
    with internals.pretending("level", instruction_set):
        c, record = routed(a, b, preset, **method)
    assert record.is_fast
    assert_alike(c, rows, columns)
    assert error_over_promise(a, b, c) <= 1


@pytest.mark.parametrize("engine", ["native", "blas", "portable"])
def test_distances_between_repeated_rows_are_zero(engine):
    x = torch.from_numpy(gaussian(600, 1024)[rows := sources(600)])
    with fmm.enable(fmm.Policy(levels=2, engine=engine)) as report:
        g = (x @ x.T).numpy()
    distances = np.sqrt(g.diagonal() + g.diagonal()[:, None] - 2 * g)
    assert report.products[0].levels
    assert np.array_equal(distances == 0, rows == rows[:, None])
    assert np.array_equal(g, g.T)


@pytest.mark.parametrize("weights", [[0, 1, -2], [0, 0.3, 0.7], [0.3, 0.7]], ids=str)
def test_weights_of_zero_make_rows_equal_whose_columns_are_not(weights):
    w, labels = np.resize(np.float32(weights), 1024), sources(300)
    x = gaussian(1024, 300)[:, labels]
    x[w == 0] = gaussian(1024, 300, seed=1)[w == 0]
    c, record = routed(x.T * w, x, "accurate", levels=1)
    assert record.levels
    assert_alike(c, labels, np.arange(300))
    assert np.array_equal(c, c.T) == ("symmetric" in record.reason) == (weights != [0, 0.3, 0.7])
    assert error_over_promise(x.T * w, x, c) <= 1


def test_a_split_diagonal():
    a, b = 0.9 * np.eye(512, dtype="f") + 0.003 * gaussian(512, 512), gaussian(512, 200)
    c, record = routed(a, b[:, (columns := sources(200))], "accurate", levels=1)
    assert Reason.DIAGONAL in record.reason
    assert_alike(c, np.arange(512), columns)


@pytest.mark.parametrize("shape", [(90,), (100, 1), (100, 90)])
@pytest.mark.parametrize("in_place", [False, True])
def test_a_bias_is_added_after_the_copies(shape, in_place):
    rows, columns = sources(100), sources(90)
    a, b = torch.tensor(gaussian(100, 1024)[rows]), torch.tensor(gaussian(1024, 90)[:, columns])
    bias = torch.tensor(gaussian(*shape))
    with fmm.enable(fmm.Policy(levels=1)) as report:
        bare = a @ b
        c = bias.expand(100, 90).clone().addmm_(a, b) if in_place else torch.addmm(bias, a, b)
    assert {x.levels for x in report.products} == {1}
    assert_alike(bare, rows, columns)
    assert torch.equal(c, bare + bias)


def test_a_stack_that_shares_the_other_operand():
    a, b = gaussian(40, 1024), gaussian(1024, 90)[:, (columns := sources(90))]
    c, record = routed(a, b.reshape(1024, 3, 30).transpose(1, 0, 2), "accurate", levels=1)
    assert (record.levels, record.batch) == (1, 3)
    assert_alike(np.hstack(c), np.arange(40), columns)


@pytest.mark.parametrize("engine", ["auto", "portable"])
def test_under_jit(engine):
    jax = pytest.importorskip("jax")
    rows, columns = sources(50), sources(34)
    a, b = gaussian(50, 1024)[rows], gaussian(1024, 34)[:, columns]
    with fmm.enable(fmm.Policy(levels=1, engine=engine)) as report:
        c = jax.jit(jax.numpy.matmul)(a, b)
    assert report.products[0].levels == 1
    assert not np.array_equal(c, jax.numpy.matmul(a, b))
    assert_alike(c, rows, columns)


def test_the_portable_engine_declines_if_its_hashes_collide(monkeypatch):
    monkeypatch.setattr(duplicates, "_hashes", lambda parts: np.zeros(parts[0].shape[:-1], "i4"))
    _, record = routed(
        gaussian(50, 1024), gaussian(1024, 34), "accurate", levels=1, engine="portable"
    )
    assert (record.engine, record.reason) == ("framework", Reason.UNTOLD)
