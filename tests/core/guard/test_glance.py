"""The guard's first try, beside the search that it spares."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fmm_backends as fmm
from fmm_backends import native
from fmm_backends.core import guard
from fmm_backends.core.guard import glance
from fmm_backends.core.guard.budget import Variant
from fmm_backends.core.guard.search import Candidate
from fmm_backends.core.planner.machine import Machine
from fmm_backends.core.planner.plan import Problem, make_plan
from fmm_backends.core.routes import Reason
from fmm_backends.core.scanner import Cut
from fmm_backends.experiments.families import Family, Knobs
from fmm_backends.native.scanner import NativeScanner
from fmm_backends.runtime import frameworks
from fmm_backends.runtime.decision import decide
from fmm_backends.runtime.rates import default_rates
from tests.support import gaussian, product_of


def plan_of(a, b, preset="accurate", **options):
    return fmm.plan(*a.shape, b.shape[1], a.dtype, fmm.Policy(preset, **options))


def glanced(plan, a, b, **context):
    (x,), (y,) = native.operands(a, b, 1)
    return glance.glance(plan, x, y, guard.Context(**context))


@settings(max_examples=150)
@given(
    st.integers(0, 10**6),
    st.tuples(st.integers(8, 40), st.integers(16, 3000), st.integers(8, 40)),
    st.sampled_from(["float32", "float64"]),
    st.sampled_from([(0, "paired"), (1, "plain"), (1, "paired"), (3, "plain"), (2, "paired")]),
)
def test_its_noise_is_the_searchs_and_its_floor_is_one(seed, shape, dtype, how):
    a, b = Family(seed).operands(shape, Knobs(), dtype)
    plan = plan_of(a, b, "proved", levels=how[0], kernel=how[1])
    method, scanners = plan.methods[0], native.operands(a, b, 1)
    cut = Cut.of(-(-shape[1] // method.tree.grid[1]))
    x, y = (z[0].summary(cut, method.kernel.by_segment(*cut, True), 1.0) for z in scanners)
    if not (floor := glance.plain_floor(x, y, plan, cut)) > 0:
        return
    assert floor <= (abs(a).astype(float) @ abs(b).astype(float)).min()
    with np.errstate(all="ignore"):
        candidate = Candidate.unscaled(plan, guard.Context(), *scanners)
        theirs = shape[1] * candidate.threshold(method, Variant(method.kernel))
    ours = glance.ScalarNoise(x, y, method, cut, float(np.finfo(dtype).eps)).bound(method.kernel)
    assert ours == pytest.approx(float(theirs), rel=1e-4)


@pytest.mark.parametrize(
    ("k", "levels", "kernel", "proved"),
    [
        (1024, 0, "paired", True),
        (512, 0, "paired", False),
        (2048, 2, "plain", False),
        (2048, 2, "paired", False),
    ],
)
def test_gaussian_data_passes(k, levels, kernel, proved):
    a, b = gaussian(256, k), gaussian(k, 200)
    verdict = glanced(plan := plan_of(a, b, levels=levels, kernel=kernel), a, b)
    assert (verdict.method, verdict.proved, verdict.factors) == (plan.methods[0], proved, None)


@pytest.mark.parametrize("k", [2048, 3000, 3200, 4096])
def test_the_planner_chooses_no_depth_that_gaussian_data_must_be_searched_for(k):
    problem = Problem(k, k, k, "float32", frameworks.NUMPY, threads=2)
    machine = Machine(True, (8, 64), default_rates(64, "sapphire", half_units=[]))
    levels = make_plan(problem, fmm.Policy(), machine).levels
    a, b = gaussian(k, k), gaussian(k, k, seed=1)
    assert levels
    assert glanced(plan_of(a, b, levels=levels), a, b)


def spoiled(value, where):
    a = gaussian(256, 1024)
    a[where] = value
    return a


@pytest.mark.parametrize(
    ("a", "context"),
    [
        (spoiled(np.nan, (77, 5)), {}),
        (spoiled(np.inf, (77, 5)), {}),
        (spoiled(0, 77), {}),
        (spoiled(1e-3, 77), {}),
        (1e-12 * gaussian(256, 1024), {}),
        (1e12 * gaussian(256, 1024), {}),
        (gaussian(256, 1024), {"alpha": 1e30}),
        (gaussian(256, 1024), {"spent": 1000}),
    ],
)
def test_anything_unusual_is_left_to_the_search(a, context):
    b = gaussian(1024, 200)
    assert glanced(plan_of(a, b, levels=0, kernel="paired"), a, b, **context) is None


def test_a_short_product_of_uneven_lines_is_refused_from_a_few_of_them(monkeypatch):
    a, b, lines = gaussian(1024, 1024) ** 3, gaussian(1024, 1024, seed=1), []
    forced = plan_of(a, b, levels=0, kernel="paired")
    assert glanced(forced, a, b) is None
    totals = NativeScanner.totals
    monkeypatch.setattr(
        NativeScanner, "totals", lambda x, *how: lines.append(x.shape[0]) or totals(x, *how)
    )
    unforced = replace(forced, policy=fmm.Policy(), classical_pays=False)
    assert decide(product_of(a, b), unforced).refusal is Reason.AT_RISK
    assert lines == [8, 8]
