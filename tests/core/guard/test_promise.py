"""`accurate` on the data that tests its estimate, and on ordinary data that it should take."""

import numpy as np
import pytest

import fmm_backends as fmm
from fmm_backends.core import guard
from fmm_backends.core.routes import Reason
from tests.support import gaussian, routed
from tools import refusals, stress
from tools.stress import error_over_promise

pytestmark = pytest.mark.filterwarnings("error")

ENGINES = pytest.mark.parametrize("engine", ["native", "blas", "portable"])


def uniform(*shape, seed=0):
    return np.random.default_rng(seed).random(shape, np.float32)


def lazy_chain(n):
    steps = uniform(n, n)
    return 0.15 * np.eye(n, dtype="f") + 0.85 * steps / steps.sum(1, keepdims=True)


DIAGONALS = {
    "less a constant": lambda n: np.eye(n, dtype="f") - np.float32(0.0015),
    "plus noise": lambda n: np.eye(n, dtype="f") + 0.01 * gaussian(n, n),
    "lazy chain": lazy_chain,
}


def diagonal_pair(kind):
    """Their product is not symmetric, even if the first is."""
    a = DIAGONALS[kind](1024)
    return a, a * (1 + uniform(1024) / 8)


@pytest.mark.parametrize("engine", ["native", "blas"])
@pytest.mark.parametrize("levels", [1, 2, 3])
@pytest.mark.parametrize("kind", DIAGONALS)
def test_a_dominant_diagonal_is_split_off_and_keeps_the_promise(engine, levels, kind):
    a, b = diagonal_pair(kind)
    c, record = routed(a, b, "accurate", levels=levels, engine=engine)
    assert (record.levels, Reason.DIAGONAL in record.reason) == (levels, True)
    assert error_over_promise(a, b, c) <= 0.5


@pytest.mark.parametrize("levels", [1, 2, 3])
@pytest.mark.parametrize("kind", DIAGONALS)
def test_one_that_is_not_split_off_is_refused_and_with_cause(levels, kind):
    a, b = diagonal_pair(kind)
    record = routed(a, b, "accurate", levels=levels, engine="portable")[1]
    assert (record.levels, record.reason) == (0, Reason.AT_RISK)
    unguarded = routed(a, b, "fast", levels=levels, engine="portable")[0]
    assert error_over_promise(a, b, unguarded) > 0.4 * levels**2


def test_the_default_policy_keeps_it_on_a_large_one():
    a = DIAGONALS["less a constant"](3072)
    b = a * np.float32(1.1)
    with fmm.enable() as report:
        c = a @ b
    assert [record.levels for record in report.products] == [0]
    assert error_over_promise(a[:256], b, c[:256]) <= 0.5


def test_a_short_search_finds_nothing_near_the_promise():
    climbs = stress.search(range(24), ["native", "blas", "portable"], "accurate", largest=1 << 17)
    findings = [finding for found in climbs for finding in found]
    assert len(findings) > 150
    assert {finding.levels for finding in findings} >= {1, 2, 3}
    assert max(findings).ratio < 0.5


@pytest.mark.parametrize("engine", ["native", "portable"])
@pytest.mark.parametrize(
    "kind",
    ["ReLU", "ReLU's gradient", "GELU", "Chebyshev", "image", "half pruned", "Dirichlet", "Cauchy"],
)
def test_ordinary_data_keeps_two_levels(engine, kind):
    rng = np.random.default_rng(1)
    a, b = (refusals.KINDS[kind](rng, 1024).astype("f") for _ in "ab")
    c, record = routed(a[:256], b[:, :320], "accurate", levels=2, engine=engine)
    assert (record.engine, record.levels) == (engine, 2)
    assert error_over_promise(a[:256], b[:, :320], c) <= 0.5


def one_signed():
    """Its lines' magnitudes vary too much for any floor but the result itself."""
    return uniform(256, 8192) ** 6, uniform(8192, 320, seed=1) ** 6


@pytest.fixture
def confirmed(monkeypatch):
    verdicts, confirm = [], guard.confirm
    monkeypatch.setattr(guard, "confirm", lambda *x: verdicts.append(confirm(*x)) or verdicts[-1])
    return verdicts


@ENGINES
def test_an_entry_that_the_result_shows_to_be_small_is_recomputed(engine, confirmed):
    a, b = one_signed()
    a[17, ::2], b[1::2, 101] = 0, 0
    c, record = routed(a, b, "accurate", levels=1, engine=engine)
    assert (len(confirmed), record.levels, record.reason) == (1, 1, Reason.REPAIRED)
    assert c[17, 101] == 0
    assert error_over_promise(a, b, c) <= 0.5


@ENGINES
def test_a_result_with_many_small_entries_is_redone_from_untouched_operands(engine, confirmed):
    a, b = one_signed()
    a[1:9, ::2], b[1::2, 1:9] = 0, 0
    memory = a.copy()
    with fmm.enable(fmm.Policy(levels=1, engine=engine)) as report:
        c = np.matmul(memory, b, out=memory[:, :320])
    assert [verdict.method for verdict in confirmed] == [None]
    assert [(x.levels, x.reason) for x in report.products] == [(0, Reason.AT_RISK)]
    assert error_over_promise(a, b, c) <= 0.5
