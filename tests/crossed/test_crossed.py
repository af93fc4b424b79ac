"""The crossed test on fixed seeds, and tests that its traps are set."""

import itertools
import platform

import numpy as np
import pytest
import torch

from tests.crossed import cases, internals, solve_calls, solves, trial
from tests.crossed.cases import THEMES
from tests.crossed.memory import CANARY, LAYOUTS, POISON, Memory, poisoned

SEEDS = {"pieces": 14, "mirrored pieces": 14, "device levels": 9}  # the interpreter is slow


def routes_taken(some_cases, run=trial.run):
    """Runs every case, so that one failure hides no other."""
    routes, failures = set(), []
    for case in some_cases:
        try:
            routes |= run(case)
        except Exception as error:
            failures.append(error)
    if failures:
        raise ExceptionGroup(f"{len(failures)} cases fail, among them these", failures[:3])
    return routes


@pytest.mark.parametrize(
    ("framework", "theme"),
    [(x, name) for name, theme in THEMES.items() for x in theme.frameworks if x != "jax"],
)
def test_every_route_is_reached_and_right(framework, theme):
    drawn = (cases.draw(framework, theme, seed) for seed in range(SEEDS.get(theme, 70)))
    assert routes_taken(drawn) >= set(THEMES[theme].routes.split(", "))


@pytest.mark.parametrize(
    ("themes", "routes"),
    [
        ("any dtypes range", {"native", "classical", "scaled", "integer"}),
        ("zeros symmetric batches", {"zero blocks", "one triangle", "batched"}),
        ("planned guarded limited", {"planned native", "estimated", "framework"}),
        ("highest diagonal", {"estimated", "at risk", "diagonal split"}),
    ],
)
def test_jax_is_right_on_fewer_cases_as_it_compiles_each_shape(themes, routes):
    drawn = (cases.draw("jax", theme, seed) for theme in themes.split() for seed in range(16))
    assert routes_taken(drawn) >= routes


@pytest.mark.parametrize(("engine", "count"), [("blas", 24), ("portable", 12)])
def test_jax_is_right_on_the_other_engines(engine, count):
    drawn = (cases.draw("jax", "engines", seed) for seed in itertools.count())
    forced = (x for x in drawn if x.engine == engine and x.tree != "planned")
    # The cases depend on the processor's instruction sets, and a whole lot may be refused.
    assert any(engine in routes_taken(itertools.islice(forced, count)) for _ in range(3))


@pytest.mark.parametrize(
    ("library", "call"), [(x, y) for x, calls in solve_calls.CALLS.items() for y in calls]
)
def test_each_factorisation_and_solve_is_taken_and_is_as_its_librarys(library, call):
    drawn = (x for seed in itertools.count() if (x := solves.draw(library, seed)).call == call)
    count = 8 if library == "jax" else 40
    assert "solves" in routes_taken(itertools.islice(drawn, count), solves.run)


@pytest.mark.parametrize("seed", [547724328, 547724422])
def test_a_solve_that_jax_gets_back_has_xlas_nans(seed):
    case = solves.draw("jax", seed)
    assert ("triangular" in case.call, solves.run(case)) == (True, {"solves, unusual"})


def test_every_route_of_a_solve_is_reached():
    seeds = [*range(1000, 1200), 2414, 3674, 3872]  # the last few get the paired kernel
    assert routes_taken((solves.draw("numpy", x) for x in seeds), solves.run) == {*solves.ROUTES}


def test_some_theme_answers_for_each_route():
    answered = {x for theme in THEMES.values() for x in theme.routes.split(", ")}
    assert answered == {*internals.ROUTES, *internals.HIDDEN_ROUTES}


def test_the_workspace_is_poisoned_for_the_next_product():
    shares = []
    internals.visit_workspace(lambda workspace: workspace.fill(0))
    with poisoned():
        internals.visit_workspace(lambda workspace: shares.append((workspace == POISON).mean()))
    assert shares[0] > 0.99  # the second visit stages a little of its own


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc can poison allocations")
@pytest.mark.parametrize("xp", [np, torch], ids=lambda xp: xp.__name__)
def test_what_a_library_allocates_is_poisoned(xp):
    with poisoned():
        fresh = xp.empty((100, 100))
    assert xp.isnan(fresh).all()


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_write_beside_the_result_is_noticed(layout):
    memory = Memory()
    whole = memory.allocate((2, 5, 7), "float32", layout, CANARY)
    memory.snapshot()
    whole[0] = 1
    assert memory.is_intact(whole[0])
    whole[1, 2, 3] = 1
    assert not memory.is_intact(whole[0])
