"""`accurate` on terms that differ, or seem to, and yet all round the same way."""

import numpy as np
import pytest

import fmm_backends as fmm
from fmm_backends.core import guard
from fmm_backends.core.guard.budget import Variant
from fmm_backends.core.guard.operand import spread
from fmm_backends.core.guard.repetition import checksum, repetition
from fmm_backends.core.guard.trial import Trial
from tests.support import candidate_of, gaussian, routed
from tools.stress import error_over_promise

pytestmark = pytest.mark.filterwarnings("error")

ENGINES = pytest.mark.parametrize("engine", ["native", "portable"])
RNG = np.random.default_rng(0)
K = 512
GRADING = np.geomspace(1, 9, K)


def lines(low=0.0, high=1.0, count=64):
    return RNG.uniform(low, high, (count, 1))


def whole(below):
    return RNG.integers(1, below, (64, K))


def normal():
    return RNG.standard_normal((64, K))


def unscaled(a, b, engine):
    plan = fmm.plan(*a.shape, b.shape[1], a.dtype, fmm.Policy(levels=1))
    candidate = candidate_of(plan, a, b, engine)
    return candidate.a, candidate.b


MASK, SHUFFLED = RNG.random((64, K)) < 0.9, RNG.permutation(GRADING)
# The lines of A and of B, and the least and the most that their share may be.
PAIRS = {
    "distinct": (normal(), normal(), 0, 0.1),
    "one repeats": (np.sign(normal()), normal(), 0, 0.1),
    "both repeat": (np.sign(normal()), np.sign(normal()), 1, 1),
    "tiny": (normal() * 1e-7 ** (RNG.random(K) < 0.8), normal(), 0.5, 1),
    "ramp and mask": (lines(3e4, 4e4) + np.arange(K), MASK, 0.9, 1),
    "ramps of any slope": (1 + lines() * np.arange(K) / K, lines(1, 2) + np.arange(K) / K, 1, 1),
    "whole numbers with an offset": (whole(30000) + lines(), MASK, 0.9, 1),
    "fixed point and constants": (whole(1000) / 64, lines(1, 2) + np.zeros(K), 1, 1),
    "few bits that vary": (normal().astype("e"), normal().astype("e"), 0, 0.2),
    "ramp and noise": (lines(3e4, 4e4) + np.arange(K), normal(), 0, 0.1),
}


@ENGINES
@pytest.mark.parametrize("kind", PAIRS)
def test_terms_that_round_alike_are_noticed(engine, kind):
    x, y, least, most = PAIRS[kind]
    with np.errstate(all="ignore"):
        a, b = unscaled(x.astype("f"), y.astype("f").T, engine)
        assert least <= repetition(a, b, checksum(a, b)) <= most


def test_any_entry_moves_the_sample_and_the_layout_does_not():
    a, b = gaussian(70, 1001), gaussian(1001, 90)
    before = checksum(*unscaled(a, b, "native"))
    assert checksum(*unscaled(np.asfortranarray(a), np.asfortranarray(b), "native")) == before
    b[1000, 89] = np.nextafter(b[1000, 89], np.float32(9))
    assert checksum(*unscaled(a, b, "native")) != before


def ramp_and_mask(m, n, k=3072):
    rng = np.random.default_rng(0)
    a = 31400 + (2 * rng.integers(2000, size=(m, 1)) + 1) / 256 + np.arange(k)  # none is whole
    ones = np.where(rng.random(n) < 0.7, k, 208)
    return a.astype("f"), (rng.random((k, n)).argsort(0) < ones).astype("f")


@ENGINES
def test_a_ramp_times_a_mask_keeps_the_promise(engine):
    a, b = ramp_and_mask(512, 256)
    c, record = routed(a, b, "accurate", levels=2, engine=engine)
    assert (record.engine, record.levels > 0) == (engine, True)
    assert error_over_promise(a, b, c) < 0.5


@ENGINES
@pytest.mark.parametrize("piece", [3, 256])
def test_lines_that_differ_only_at_a_few_fixed_indices_keep_the_promise(engine, piece):
    rng, k = np.random.default_rng(0), 1024
    a, b = (rng.uniform(1, 1.02, (512, 2))[:, np.arange(k) // piece % 2] for _ in "ab")
    for x in (a, b):
        x[:, spread(16, k)] *= rng.uniform(0.9, 1.1, (512, 16))
    a, b = a.astype("f"), b.astype("f").T
    c, record = routed(a, b, "accurate", levels=3, engine=engine)
    assert (record.engine, record.levels > 0) == (engine, True)
    assert error_over_promise(a, b, c) < 0.5


@pytest.mark.parametrize("engine", ["native", "portable"])
@pytest.mark.parametrize(("k", "levels"), [(512, 2), (2048, 4), (1001, 3)])
@pytest.mark.parametrize("total", [1.37, 1.9, 2.11])
def test_a_constant_leaf_keeps_the_promise(engine, k, levels, total):
    """No line repeats, but the two blocks on the diagonal add up to a constant."""
    a, b = np.random.default_rng(k).random((2, 128, k), np.float32)
    half = -(-k >> levels) << levels - 1  # with the padding
    for x in (a, b):
        x[64:, half:] = np.float32(total) - x[:64, : k - half]
    plan = fmm.plan(128, k, 128, "float32", fmm.Policy(levels=levels))
    candidate, method = candidate_of(plan, a, b.T), plan.methods[0]
    trial = Trial(candidate.a, candidate.b, guard.Verdict(method), 0, candidate.context.multiply)
    assert trial.is_within(k * candidate.threshold(method, Variant(method.kernel), 1.0))
    c, _ = routed(a, b.T, "accurate", levels=levels, engine=engine)
    assert error_over_promise(a, b.T, c) <= 0.5


def graded(grading):
    steps = np.linspace(1, 2, 64)[:, None]
    return steps * grading, steps[::-1] / grading


REGULAR_TERMS = {
    "gradings cancel": graded(GRADING),
    "shuffled gradings cancel": graded(SHUFFLED),
    "few bits that end alike": (16 * whole(200) + 1, 16 * whole(200) + 1),
}


@ENGINES
@pytest.mark.parametrize("kind", REGULAR_TERMS)
def test_terms_that_are_regular_though_no_line_is_keep_the_promise(engine, kind):
    a, b = (x.astype("f") for x in REGULAR_TERMS[kind])
    found = [routed(a, b.T, "accurate", levels=levels, engine=engine) for levels in (1, 2, 3)]
    assert max(error_over_promise(a, b.T, c) for c, _ in found) <= 0.5
    is_refused = (engine, kind) == ("portable", "gradings cancel")
    assert any(record.levels for _, record in found) != is_refused


def test_an_estimate_that_the_trial_belies_is_replaced_by_the_worst_case(monkeypatch):
    a, b = gaussian(256, 2048), gaussian(2048, 192)
    plan = fmm.plan(256, 2048, 192, "float32", fmm.Policy(levels=2))
    usual = candidate_of(plan, a, b).verdict(method := plan.methods[0])
    monkeypatch.setattr(Trial, "is_within", lambda *_: False)
    belied = candidate_of(plan, a, b).verdict(method)
    assert usual.method.kernel.chain == 128 > belied.method.kernel.chain
