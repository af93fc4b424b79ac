"""Keeps the copies that a call needs within the workspace, by cutting its result into slabs."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import reduce

from fmm_backends import routing
from fmm_backends.core.dtypes import DTYPES
from fmm_backends.core.planner.problem import Problem
from fmm_backends.core.planner.workspace import least_limit, workspace_limit
from fmm_backends.core.policy import Policy
from fmm_backends.engines import host
from fmm_backends.reports.record import added, route_of
from fmm_backends.reports.report import Report
from fmm_backends.reports.tally import Measurement
from fmm_backends.scopes.scope import Scope

Slab = dict[str, slice]  # by label

UNALIKE = "slabs on NumPy's product could round equal lines or mirror images apart"


def leaving_room(scope: Scope, problem: Problem, size: int) -> Scope | None:
    """The scope for a product beside `size` bytes of copies, if they fit."""
    assert scope.policy is not None
    if not size:
        return scope
    room = workspace_limit(problem, scope.policy) - size
    return None if room < 0 else replace(scope, policy=replace(scope.policy, max_workspace=room))


def budget(policy: Policy) -> int:
    """The bytes for one slab's copies, which leaves as many for the engine."""
    return least_limit(policy) // 2


def cut(
    sizes: Mapping[str, int],
    labels: list[str],
    copies: Callable[[Mapping[str, int]], int],
    most: int,
) -> dict[str, int] | None:
    """A slab's sizes, if halving `labels` brings its `copies` down to `most` bytes.

    Each time it takes the label that saves the most, and the outermost of equals.
    """
    slab = dict(sizes)
    while (size := copies(slab)) > most:
        halved = [slab | {x: (slab[x] + 1) // 2} for x in labels if slab[x] > 1]
        slab = min(halved, key=lambda x: round(8 * copies(x) / size), default=slab)
        if copies(slab) >= size:
            return None
    return slab


def each(sizes: Mapping[str, int], slab: Mapping[str, int]) -> Iterator[Slab]:
    starts = itertools.product(*(range(0, sizes[x], slab[x]) for x in sizes))
    return (
        {x: slice(i, i + slab[x]) for x, i in zip(sizes, first, strict=True)} for first in starts
    )


def as_one(problem: Problem, scope: Scope, runs: Iterable[Callable[[Scope], object]]) -> bool:
    """Runs each slab in a scope of its own, and records them as one product.

    Only our classical product rounds equal lines alike in different slabs, or the two triangles of
    a square result. If a slab needs it and does not get it, this declines and returns False.
    """
    assert scope.policy is not None
    policy, report = scope.policy.for_parts(), Report()
    is_float = DTYPES[problem.dtype].kind != "integer"
    if needs_ours := is_float and (problem.m == problem.n or scope.policy.is_entrywise):
        policy = replace(policy, engine=host.ENGINE, kernel="plain", levels=0, tree=None)
    inner = Scope(replace(policy, max_workspace=budget(policy)), (report,), scope.workers)
    for run in runs:
        run(inner)
        if needs_ours and any(x.engine != host.ENGINE for x in report.products):
            routing.decline(problem, scope, UNALIKE)
            return False
    records = report.products
    deepest = max(records, key=lambda x: (x.levels, x.is_fast, x.is_taken))
    proved = all(x.proved for x in records)
    route = route_of(deepest)._replace(shape=problem.shape, batch=problem.batch, proved=proved)
    scope.record(route, Measurement.of(reduce(added, records)))
    return True
