"""The split kernel's theorem, on its portable twin with a model of each card."""

import array_api_strict
import jax.numpy as jnp
import numpy as np
import pytest
import torch

import fmm_backends as fmm
from fmm_backends.core.dtypes import DTYPES
from fmm_backends.core.kernels import SPLIT, UNCHAINED, Split
from fmm_backends.engines.portable import split
from tests.engines.cards import data
from tests.engines.cards.models import COVERED
from tests.support import errors, gaussian, routed

CARDS = pytest.mark.parametrize("card", COVERED)


def on_model(card, a, b, kernel=SPLIT):
    with np.errstate(all="ignore"):
        (c,), holds = split.multiply(kernel, DTYPES["float32"], (a,), (b,), COVERED[card])
    return c, holds


@CARDS
@pytest.mark.parametrize("kind", data.ORDINARY | data.HARD)
@pytest.mark.parametrize(("depth", "chain"), [(96, 64), (128, 64), (1000, 64), (2048, 1024)])
def test_every_entry_that_passes_has_the_classical_bound(card, kind, depth, chain):
    a, b = data.operands(kind, 12, depth)
    c, holds = on_model(card, a, b, kernel := Split(chain))
    terms = abs(a).astype(float) @ abs(b) * 2.0**-24
    has_tiny = kind in ("softmax", "tiny against large", "log-normal")
    count = depth if has_tiny else kernel.roundings(depth)
    assert count <= depth
    assert (errors(a, b, c) <= count * terms)[holds].all()
    assert holds.all() or kind in data.HARD or depth < 1000


def test_the_count_is_nearly_reached():
    a, b = data.operands("lost terms", 12, 128)
    c, holds = on_model("A100", a, b)
    assert holds.all()
    assert data.share_of_promise(a, b, c) * 128 > 0.65 * SPLIT.roundings(128)


@CARDS
def test_the_entries_that_fail_include_some_that_break_the_bound(card):
    a, b = data.operands("tiny against large", 24, 256)
    c, holds = on_model(card, a, b)
    assert data.share_of_promise(a, b, c) > 10
    assert 0 < holds.mean() < 1


@CARDS
@pytest.mark.parametrize("kind", ["uniform", *data.HARD])
def test_unchained_it_keeps_the_bound_of_fast(card, kind):
    a, b = data.operands(kind, 8, 2048)
    c, holds = on_model(card, a, b, UNCHAINED)
    bound = fmm.error_bound(a, b, fmm.Policy("fast", kernel="split"))
    assert holds.all()
    assert (errors(a, b, c) <= bound).all()
    assert (bound > 1.25 * fmm.error_bound(a, b, "fast")).all()


@CARDS
@pytest.mark.parametrize("name", data.exact_cases())
def test_what_a_classical_product_gets_exactly_is_exact_or_fails(card, name):
    a, b = data.exact_cases()[name]
    c, holds = on_model(card, a, b)
    assert np.array_equal(a @ b, a.astype(float) @ b)
    assert (c == a @ b)[holds].all()
    assert holds.all() == (name == "small")


@pytest.mark.parametrize("xp", [np, torch, jnp, array_api_strict], ids=lambda xp: xp.__name__)
def test_it_runs_on_any_library_and_redoes_only_what_fails(xp):
    a, b = gaussian(20, 256), gaussian(256, 30)
    a[3], a[19] = np.eye(256)[7], a[0]
    c, record = routed(xp.asarray(a), xp.asarray(b), "accurate", kernel="split")
    c = np.from_dlpack(c)
    assert (record.engine, record.kernel, record.proved) == ("portable", "split", True)
    assert record.redone == pytest.approx(0 if xp is jnp else 1 / 20)  # a graph leaves no count
    assert data.share_of_promise(a, b, c) < 0.05
    assert np.array_equal(c[[3, 19]], [b[7], c[0]])


@pytest.mark.parametrize("spoil", [np.inf, np.nan])
@pytest.mark.parametrize("row", [0, 7])
def test_a_symmetric_result_stays_so_beside_a_line_that_is_not_finite(spoil, row):
    x = torch.from_numpy(gaussian(189, 129))
    x[row, 3] = spoil
    c, record = routed(x, x.T, "accurate", kernel="split")
    assert record.redone > 0
    assert np.array_equal(c, c.T, equal_nan=True)


def test_other_dtypes_and_solves_are_planned_as_usual():
    a = gaussian(1300, 1300) + 100 * np.eye(1300, dtype="f")
    with fmm.enable(fmm.Policy(kernel="split", engine="native")) as report:
        np.linalg.inv(a[:800, :800])
    assert [x.engine for x in report.linalg] == ["native"]
    assert fmm.plan(64, 64, 64, "float64", fmm.Policy(kernel="split")).reason == "too small to gain"


def test_strict_refuses_a_redone_entry():
    with pytest.raises(fmm.FallbackError, match="test failed"):
        routed(np.eye(256, dtype="f"), gaussian(256, 8), "accurate", kernel="split", strict=True)
