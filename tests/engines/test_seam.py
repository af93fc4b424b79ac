"""An engine that the package has never heard of needs a module and a row of the table."""

import pickle

import array_api_strict as xp
import numpy as np
import pytest

import fmm_backends as fmm
from fmm_backends.core import kernels
from fmm_backends.engines import choice, table
from tests.engines import queueing
from tests.support import errors, gaussian

pytestmark = pytest.mark.filterwarnings("error")

A, B = gaussian(12, 700), gaussian(700, 9)


@pytest.fixture(autouse=True)
def _added(monkeypatch):
    rows = dict(table.ENGINES)
    table.ENGINES.clear()
    table.ENGINES.update({queueing.NAME: queueing.ROW} | rows)
    monkeypatch.setitem(kernels.KERNELS, "pieces", queueing.Pieces())
    choice.make_plan.cache_clear()
    queueing.may_work.set()
    yield
    queueing.may_work.set()
    del table.ENGINES[queueing.NAME]
    choice.make_plan.cache_clear()


def multiply(a=A, b=B):
    return fmm.matmul(*(xp.asarray(x, device=queueing.DEVICE) for x in (a, b)))


def read(c):
    return np.from_dlpack(c.to_device(queueing.HOST))


def test_the_host_waits_only_when_the_report_is_read():
    queueing.may_work.clear()
    with fmm.enable() as outer, fmm.enable() as inner:
        results = [multiply() for _ in range(3)]
    assert all(np.isnan(read(c)).all() for c in results)
    queueing.may_work.set()
    for report in (inner, outer, pickle.loads(pickle.dumps(outer))):
        (x,) = report.products
        assert (x.engine, x.kernel, x.reason, x.calls) == ("queueing", "pieces", "done later", 3)
        assert (x.seconds, x.saved_seconds) == (3 * queueing.SECONDS, 6 * queueing.SECONDS)
    assert "a thread" in str(outer)
    assert all(np.isfinite(read(c)).all() for c in results)


def test_verify_waits_and_compares():
    with fmm.enable(fmm.Policy(verify=True)) as report:
        assert np.isfinite(read(multiply())).all()
    assert 0 < report.products[0].difference < 1e-5


@pytest.mark.parametrize(
    ("a", "b", "reason"),
    [(A.astype("d"), B.astype("d"), "one float32"), (A[:, :8], B[:8], "out of memory")],
)
def test_what_it_declines_goes_to_the_framework(a, b, reason):
    with fmm.enable() as report:
        c = multiply(a, b)
    assert np.array_equal(read(c), a @ b)
    assert [(x.engine, reason in x.reason) for x in report.products] == [("framework", True)]
    with fmm.enable(fmm.Policy(strict=True)), pytest.raises(fmm.FallbackError, match=reason):
        multiply(a, b)


def test_a_policy_may_name_it_and_the_others_keep_their_arrays():
    with fmm.enable(fmm.Policy(engine="queueing")) as report:
        multiply()
        A @ B
    assert sorted((x.engine, x.reason) for x in report.products) == [
        ("framework", "it is on another device"),
        ("queueing", "done later"),
    ]
    plan = fmm.plan(64, 64, 64, "float32", fmm.Policy(levels=1))
    assert (plan.engine, plan.reason) == ("native", "forced by the policy")


@pytest.mark.parametrize("depth", [1, 64, 700])
def test_the_error_model_covers_pieces_and_chopped_sums(depth):
    """On positive data every chop errs the same way, and the plain kernel's count is too low."""
    kernel, plain = queueing.Pieces(), kernels.Plain(64)
    a, b = np.full((200, depth), 1.0, "f"), np.full((depth, 200), 1.0, "f")
    a += abs(gaussian(200, depth)) / 2**10
    b += abs(gaussian(depth, 200)) / 2**10
    worst = (errors(a, b, kernel.multiply(a, b)) / (a @ b)).max() * 2**24
    assert worst <= kernel.roundings(depth)
    assert worst <= max(kernel.by_segment(depth, 16, True).weights)
    assert worst > (plain.roundings(depth) if depth == 1 else 16)
    assert not kernel.has_estimate
