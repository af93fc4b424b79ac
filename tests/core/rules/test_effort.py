"""No file within the limits asks for much work or memory. Work is counted, never timed."""

import json
import tracemalloc
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest

from fmm_backends.core import brent
from fmm_backends.core.rule import Rule
from fmm_backends.core.rules.catalogue import rules
from fmm_backends.core.rules.formats import limits
from tests.core.rules import writers

LARGE = rules()["found_234_20"].kron(rules()["strassen"])  # enough for a spot check to go first


@pytest.fixture
def exact_rows(monkeypatch):
    """A list that grows with each row of u whose equations are checked exactly."""
    seen, dot = [], brent.stock_dot
    monkeypatch.setattr(brent, "stock_dot", lambda a, b: seen.append(a.shape) or dot(a, b))
    return seen


@pytest.mark.parametrize(
    "save", [lambda x: writers.npz({"x": x}), lambda x: writers.npy(np.vstack(x))]
)
def test_dense_junk_is_refused_on_a_few_rows(read, exact_rows, save):
    with pytest.raises(ValueError, match=r"at least \d+ of the Brent equations fail"):
        read(save(np.ones((3, 100, 500))))
    assert 1 <= len(exact_rows) <= 3


def changed(row, change):
    u = [*LARGE.u]
    u[row] = [change(x) for x in u[row]]
    return SimpleNamespace(shape=LARGE.shape, rank=LARGE.rank, u=u, v=LARGE.v, w=LARGE.w)


@pytest.mark.parametrize("write", [writers.ours, writers.mathematica, writers.alphatensor])
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda x: -x, "only mod 2"),
        (lambda x: x * Fraction(1025, 1024), "approximate"),
        (lambda x: 2 * x, r"equations fail.*A\[3, 5\]"),
        (lambda x: x * (1 + 65521), r"equations fail.*A\[3, 5\]"),  # the spot check's own prime
    ],
)
def test_a_fault_in_the_last_row_is_found_at_once(read, exact_rows, write, change, cause):
    with pytest.raises(ValueError, match=cause):
        read(write(changed(-1, change)))
    assert len(exact_rows) <= 3


@pytest.mark.parametrize(
    "scale", [1, Fraction(1, 2), Fraction(1, 65521), 2**30, Fraction(2**70, 3)]
)
def test_only_the_exact_check_accepts(exact_rows, scale):
    rule = writers.rescaled(LARGE, [scale] * LARGE.rank)
    assert len(exact_rows) == len(rule.u)
    u = [list(row) for row in rule.u]
    u[-1][0] += Fraction(2 * 65521, 3**50)  # which no channel of the spot check can see
    with pytest.raises(ValueError, match="not a rule"):
        Rule(u, rule.v, rule.w)


TERMS = {"n": 2, "u": [], "v": [], "w": []}


@pytest.mark.parametrize(
    ("head", "piece", "cause"),
    [
        ("", "\\\n", "continued lines"),
        ("", "\r", "lines"),
        ("", "\f", "lines"),
        ("", "(**)", "comments"),
        ("", "//\n", "comments"),
        ("", "10 ", "entries in a line"),
        ('{"u": [', "[],", "lists and objects"),
        ("{", '"":0,', "fields"),
        ("", "ﷺ", "not recognised"),
        ("a", "\u0301\u0316", "not recognised"),
    ],
)
def test_a_flood_is_refused_in_memory_of_its_own_order(read, monkeypatch, head, piece, cause):
    monkeypatch.setattr(limits, "MAX_BYTES", 2**21)
    monkeypatch.setattr(limits, "MAX_PARTS", 1000)  # to scale
    content = (head + piece * (2**20 // len(piece.encode()))).encode()
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=cause):
            read(content)
        assert tracemalloc.get_traced_memory()[1] < 20 * len(content)
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "content",
    [
        "a11*b11*c11" + "/3*3" * 300,
        "{{{{" + ",".join(f"{i}-{i}" for i in range(300)) + "}}}}",
        json.dumps(TERMS | {"u_fresh": [[{"index": 0, "value": "1/3"}] * 300]}),
        writers.blocks(*[[[1] * 30] * 30] * 3, [[1] * 29]),
    ],
    ids=["exp", "triads", "reduced", "eliminated"],
)
def test_arithmetic_has_a_budget(read, monkeypatch, content):
    monkeypatch.setattr(limits, "MAX_STEPS", 1000)
    with pytest.raises(ValueError, match="more steps than the limit"):
        read(content)


def test_a_coefficient_cannot_grow_without_bound(read):
    with pytest.raises(ValueError, match="line 1: a coefficient grows past the limit of 512 bits"):
        read("a11*b11*c11" + "/3" * 400)
