"""Heavy calls that we only time, and what the printed report makes of a scope's time."""

import json
import pickle
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg as sla
import torch

import fmm_backends as fmm
from fmm_backends.reports.record import Route
from fmm_backends.reports.tally import Measurement
from fmm_backends.scopes.scope import Scope
from tests.support import gaussian

X = gaussian(40, 40, dtype="d") / 40
S, T = X + X.T, torch.from_numpy(X + X.T)

CALLS = {
    "eigh": [
        np.linalg.eigh,
        np.linalg.eigvalsh,
        sla.eigh,
        sla.eigvalsh,
        lambda x: sla.eigh(x, x @ x),
    ],
    "eig": [np.linalg.eig, np.linalg.eigvals, sla.eig, sla.eigvals],
    "svd": [np.linalg.svd, np.linalg.svdvals, sla.svd, sla.svdvals],
    "qr": [np.linalg.qr, lambda x: np.linalg.qr(x, mode="raw"), sla.qr],
    "expm": [sla.expm],
    "lu": [sla.lu],
}
_tl = torch.linalg
IN_TORCH = {
    "eigh": [_tl.eigh, _tl.eigvalsh],
    "eig": [_tl.eig, _tl.eigvals],
    "svd": [_tl.svd, _tl.svdvals],
    "qr": [_tl.qr],
    "expm": [_tl.matrix_exp, torch.matrix_exp],
    "lu": [_tl.lu],
}


@pytest.mark.parametrize(
    ("operation", "call", "x"),
    [
        (operation, call, x)
        for table, x in ((CALLS, S), (IN_TORCH, T))
        for operation, calls in table.items()
        for call in calls
    ],
)
def test_each_is_counted_and_timed_and_is_the_librarys_own(operation, call, x):
    with fmm.enable() as report:
        results = [call(x) for _ in range(3)]
    (missed,) = report.missed
    assert (missed.operation, missed.shape, missed.dtype) == (operation, (40, 40), "float64")
    assert (missed.calls, report.linalg) == (3, [])
    assert 0 < missed.seconds < report.to_dict()["summary"]["scope_seconds"]
    ours, theirs = (y if isinstance(y, tuple) else [y] for y in (results[-1], call(x)))
    assert all(map(np.array_equal, ours, theirs))


def test_they_are_stored_and_nested_like_the_rest():
    with fmm.enable() as outer, fmm.enable(fmm.Policy(linalg=False)) as inner:
        np.linalg.eigh(np.stack([S] * 3))
    assert outer.missed == inner.missed == pickle.loads(pickle.dumps(outer)).missed
    (row,) = json.loads(json.dumps(outer.to_dict()))["missed"]
    assert [row[x] for x in ("operation", "shape", "batch", "calls")] == ["eigh", [40, 40], 3, 1]


def test_the_products_inside_torchs_exponential_are_still_routed():
    with fmm.enable(fmm.Policy("fast", levels=1)) as report:
        torch.linalg.matrix_exp(T)
    assert any(record.levels for record in report.products)
    seconds = sum(x.seconds for x in report.products + report.missed)
    assert seconds < report.to_dict()["summary"]["scope_seconds"]


def test_one_that_fills_the_scope_is_named_first_and_needs_no_advice():
    x = gaussian(500, 500)
    with fmm.enable() as report:
        np.linalg.eigh(x)
    assert "eigh 500×500: " in str(report).splitlines()[0]
    assert not any(x in str(report) for x in ("workers=True", "No products", "elsewhere"))


def test_workers_are_advised_only_if_the_thread_has_waited():
    with fmm.enable() as busy:
        began = time.thread_time()
        while time.thread_time() < began + 0.2:
            pass
    with fmm.enable() as idle, ThreadPoolExecutor(1) as pool:
        pool.submit(time.sleep, 0.05).result()
    had_a_core = busy.to_dict()["summary"]["scope_seconds"] < 0.39
    assert ("workers=True" in str(idle), "workers=True" in str(busy) and had_a_core) == (
        True,
        False,
    )


def test_verify_runs_a_product_that_is_left_alone_once():
    a = gaussian(64, 64) * np.nan
    with (
        fmm.enable(fmm.Policy(levels=1, verify=True)) as report,
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setattr("fmm_backends.reports.verification.Stock.of", None)
        a @ a
    assert [(x.engine, x.stock_seconds) for x in report.products] == [("framework", None)]


def test_a_large_thin_product_is_bound_by_memory():
    assert fmm.plan(4000, 4000, 1, "float64").reason == "bound by memory"
    assert fmm.plan(40, 40, 1, "float64").reason == "too small to gain"


def test_the_printed_report_fits_100_columns_and_loses_nothing():
    scope = Scope(fmm.Policy(), (report := fmm.Report(),))
    reason = "; ".join(["a dominant diagonal is split off"] * 5)
    route = Route((123456,) * 3, "complex128", "native", 3, "outside-inside", reason, 10**6)
    scope.record(route._replace(kernel="paired", rule="x" * 120), Measurement(99.0, 1.0, 2.0, 1e-7))
    scope.record(route._replace(operation="solve_triangular"), Measurement(1.0))
    scope.note("A note. " * 40)
    assert max(map(len, str(report).splitlines())) <= 100
    assert " ".join(str(report).split()).count(reason) == 2
