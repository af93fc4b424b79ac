import copy
import json
import logging
import pickle
import time
from concurrent.futures import ThreadPoolExecutor
from xml.etree import ElementTree

import jax.numpy as jnp
import numpy as np
import pytest
import torch

import fmm_backends as fmm
from fmm_backends.core.policy import Policy
from fmm_backends.reports.record import MAX_RECORDS, Route
from fmm_backends.reports.report import Report
from fmm_backends.reports.tally import Measurement
from fmm_backends.scopes.scope import Scope
from tests.support import gaussian, routed

FAST = Route((30, 10, 10), "float32", "native", 2, "outside", "it pays")
SMALL = Route((5, 10, 10), "int8", "framework", 0, "none", "too small", batch=2)


def listening(seconds=None):
    """A scope that is said to have taken so long."""
    report = Report()
    report._seconds = seconds
    return Scope(Policy(), (report,)), report


def test_there_is_one_record_for_each_case():
    scope, report = listening()
    for route in (SMALL, FAST, SMALL):
        scope.record(route)
    assert [(r.shape, r.calls, r.flops) for r in report.products] == [
        (SMALL.shape, 2, 2 * 2 * 2 * 500),
        (FAST.shape, 1, 2 * 3000),
    ]


def test_the_table_has_the_dearest_products_first_and_what_they_gained():
    scope, report = listening(4.0)
    scope.record(FAST._replace(proved=False, rule="Strassen"), Measurement(0.5, 0.25))
    scope.record(SMALL._replace(reason="small"), Measurement(2.0))
    assert str(report).splitlines() == [
        "shape         dtype    calls  time    route                                    reason",
        "2 of 5×10×10  int8     1      2.00 s  left alone                               small",
        "30×10×10      float32  1      0.50 s  our kernel, Strassen ×2, scaled outside  it pays",
        "Products and solves took 62% of the scope's time: 2.50 s of 4.00 s.",
        "fmm_backends took 75% of the flops of products, 75% with a fast method.",
        "Time saved: 0.25 s (predicted).",
    ]


def test_time_that_went_elsewhere_is_told_first():
    with fmm.enable(Policy("fast", levels=1)) as report:
        gaussian(8, 6) @ gaussian(6, 4)
        time.sleep(0.1 + 4 * report.products[0].seconds)
    assert str(report).startswith("Most of the time went elsewhere. Products and solves took ")
    assert "convolutions" in str(report)
    seconds = report.to_dict()["summary"]["scope_seconds"]
    assert 0.1 < seconds == report.to_dict()["summary"]["scope_seconds"]


def test_the_route_names_the_rule_and_says_proved_only_of_a_fast_method():
    other = next(x for x in fmm.rules().values() if x.shape == (3, 3, 3) and x.rank < 27)
    with fmm.enable() as report:
        for policy in (Policy("fast", tree=fmm.Tree(other)), Policy("fast", levels=2), Policy()):
            fmm.matmul(gaussian(9, 9), gaussian(9, 8), policy)
    assert f"our kernel, {other.name} ×1" in str(report)
    assert "our kernel, Strassen ×2" in str(report)
    assert "proved" not in str(report)


def test_no_more_time_is_lost_than_was_taken():
    with fmm.enable(Policy("fast", levels=1)) as report:
        gaussian(64, 1, 256) @ gaussian(64, 256, 1)
    (record,) = report.products
    assert -record.seconds <= record.saved_seconds < 0


def test_small_declined_products_share_a_line():
    scope, report = listening()
    scope.record(FAST)
    for m in range(1, 30):
        scope.record(SMALL._replace(shape=(m, 2, 2)), Measurement(1.0))
    _, _, folded, fast, *_ = str(report).splitlines()
    assert folded.split()[:6] == ["29", "small", "cases", "int8", "29", "29.00"]
    assert fast.startswith("30×10×10")
    assert len(report.products) == 30


def test_an_empty_report_says_what_it_could_not_see_and_shows_each_note_once():
    scope, report = listening()
    scope.note("A note.")
    scope.note("A note.")
    first, *rest, note = str(report).splitlines()
    assert (first, note) == ("No products were seen.", "A note.")
    assert all(word in " ".join(rest) for word in ("workers=True", "LAPACK"))
    with fmm.enable(workers=True) as report:
        pass
    assert "workers=True" not in str(report)


def test_a_notebook_gets_the_same_cells_escaped():
    scope, report = listening()
    scope.record(SMALL._replace(reason="k < 16 & <b>"))
    page = ElementTree.fromstring(f"<div>{report._repr_html_()}</div>")
    cells = ["2 of 5×10×10", "int8", "1", None, "left alone", "k < 16 & <b>"]
    assert [cell.text for cell in page.iter("td")] == cells
    assert [x.text for x in page.iter("p")][-1] == "fmm_backends took 0% of the flops."


def test_memory_is_bounded_and_no_call_is_lost():
    scope, report = listening()
    routes = [FAST._replace(shape=(m, 2, 2)) for m in range(1, 3 * MAX_RECORDS)]
    for route in routes:
        scope.record(route, memo=route.shape)
    assert len(report.products) == MAX_RECORDS + 1
    assert sum(record.calls for record in report.products) == len(routes)
    assert sum(record.flops for record in report.products) == pytest.approx(
        sum(route.flops for route in routes), rel=0.05
    )
    assert "other shapes" in str(report)


def test_comparisons_keep_the_worst_difference_and_the_total_times():
    scope, report = listening()
    scope.record(FAST, Measurement(1.0, 1.0, 2.0, 3e-6))
    scope.record(FAST, Measurement(0.5, -0.25, 0.25, 1e-6))
    (record,) = report.products
    assert (record.difference, record.seconds, record.stock_seconds) == (3e-6, 1.5, 2.25)
    assert "3.0e-06" in str(report)
    assert "Time saved: 0.75 s (measured)" in str(report)


def test_threads_lose_no_call():
    scope, report = listening()
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(scope.record, [FAST] * 2000))
    assert [record.calls for record in report.products] == [2000]


@pytest.mark.parametrize("xp", [np, torch], ids=lambda xp: xp.__name__)
def test_each_record_has_its_seconds_however_it_was_declined(xp):
    a, b = (xp.asarray(gaussian(16, 16, seed=seed)) for seed in (0, 1))
    with fmm.enable() as report:
        a @ b
        (first,) = report.products
        a @ b  # the hook remembers this one
        assert report.products[0].seconds > first.seconds > 0
        fmm.matmul(a[:3], b)
        with fmm.enable(Policy("fast", levels=1)):
            a @ b, (a * np.nan) @ b
    assert [record.seconds > 0 for record in report.products] == [True] * 4


def test_a_product_inside_xla_has_no_seconds():
    with fmm.enable() as report:
        jnp.ones((3, 11)) @ jnp.ones((11, 7))
    assert [(record.engine, record.seconds) for record in report.products] == [("framework", None)]


GAINS = {
    "integers": lambda x: (
        np.rint(x[:512, :512]).astype(int) @ np.rint(x[:512, 512:1024]).astype(int)
    ),
    "half precision": lambda x: (
        x[:512, :512].astype("float16") @ x[:512, 512:1024].astype("float16")
    ),
    "symmetry": lambda x: (2 * x) @ x.T,
    "zero blocks": lambda x: np.triu(x) @ np.triu(x[::-1]),
    "einsum": lambda x: np.einsum("ij,jk", x[:512, :512], x[:512, 512:1024]),
}


@pytest.mark.parametrize("name", GAINS)
def test_every_kind_of_gain_counts(name):
    with fmm.enable() as report:
        GAINS[name](gaussian(2048, 2048))
    summary = report.to_dict()["summary"]
    assert (summary["share_taken"], summary["saving"]) == (1, "predicted")
    assert summary["saved_seconds"] > 0
    assert "took 100% of the flops" in str(report)


def test_a_refusal_names_a_policy_that_does_take_the_product():
    a, b = np.kron(np.eye(2) + 1e-6, gaussian(64, 64)).astype("float32"), gaussian(128, 128)
    b = np.kron(np.eye(2) + 1e-6, b[:64, :64]).astype("float32")
    with fmm.enable(Policy("accurate", levels=1)) as report:
        a @ b
    (record,) = report.products
    assert record.levels == 0
    assert '"balanced" would take them. It promises' in record.advice
    assert record.advice in " ".join(str(report).split())
    assert (routed(a, b, "balanced", levels=1)[1].levels, routed(a, b)[1].advice) == (1, "")
    assert "No policy takes" in routed(a * np.inf, b, levels=1)[1].advice


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_a_copy_is_a_snapshot(clone):
    scope, report = listening()
    scope.record(FAST, Measurement(1.0, 0.5))
    scope.note("A note.")
    twin, before = clone(report), (report.products, str(report))
    scope.record(FAST)
    assert (twin.products, str(twin)) == before


def test_to_dict_is_plain_data():
    with fmm.enable(Policy("accurate", levels=1, verify=True)) as report:
        gaussian(32, 512) @ gaussian(512, 16), jnp.ones((8, 5)) @ jnp.ones((5, 3))
    data = report.to_dict()
    assert json.loads(json.dumps(data, allow_nan=False)) == data
    assert [x["shape"] for x in data["products"]] == [[32, 512, 16], [8, 5, 3]]
    assert data["summary"]["flops"] == sum(record.flops for record in report.products)


def test_each_route_is_one_debug_line(caplog):
    a, b = gaussian(8, 6), gaussian(6, 4)
    routed(a, b, levels=1)
    assert not caplog.records
    with caplog.at_level(logging.DEBUG, "fmm_backends"):
        routed(a, b, levels=1)
        fmm.matmul(a, b)
    assert caplog.messages == [
        "1 of 8x6x4 float32: engine native, levels 1, scaling none: forced by the policy",
        "1 of 8x6x4 float32: engine framework, levels 0, scaling none: too small to gain",
    ]
