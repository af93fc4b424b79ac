"""Brings Dask operands into the form that the graph takes, and records what was planned."""

import math
from dataclasses import replace

import dask.array as da
import numpy as np
from dask.array.utils import meta_from_array

from fmm_backends import routing
from fmm_backends.adapters.dask import graph, resources
from fmm_backends.core.dtypes import DTYPES, Array, name_of
from fmm_backends.core.guard import Verdict
from fmm_backends.core.planner.plan import Plan
from fmm_backends.core.planner.problem import Problem
from fmm_backends.core.policy import Policy
from fmm_backends.engines.outcome import Done
from fmm_backends.machine import frameworks
from fmm_backends.reports import recording
from fmm_backends.scopes.scope import OFF, Scope, within, without_policy

AS_PLANNED = (
    "Dask products are shown as planned when their graphs were built. The data checks run later, "
    "in tasks, and may lower the depth or fall back with no record."
)
INSIDE = "inside each chunk"
GRAM = "a matrix times its own transpose must stay exactly symmetric"
UNVERIFIED = "verify=True does not apply to Dask products."

SYMMETRIC = Scope(None)  # has the hook keep any later scope from the chunks of a declined product

# Sums of chunks need more room than these have. The result is narrowed once, at the end.
_WIDER = {"float16": "float32", "bfloat16": "float32", "bool": "int32"}


def matmul(a: Array, b: Array, scope: Scope) -> Array:
    """The lazy product, with `numpy.matmul` semantics and the chunks that Dask would give it."""
    return without_policy(_matmul, a, b, scope)


def _matmul(a: Array, b: Array, scope: Scope) -> Array:
    x, y = a[None, :] if a.ndim == 1 else a, b[:, None] if b.ndim == 1 else b
    x, y = (z[(None,) * (max(x.ndim, y.ndim) - z.ndim)] for z in (x, y))
    dtype = np.result_type(a.dtype, b.dtype)
    problem = _problem(x, y, name_of(dtype))
    reason = refusal(x, y, problem)
    if not reason:
        x, y = _aligned(x, y)
        plan = _plan_for_chunks(problem, x, y, scope)
        if plan.is_taken:
            record(problem, plan, f"{plan.reason}; {INSIDE}", scope)
            x, y = (z.astype(plan.problem.dtype) for z in (x, y))
            c = graph.build(x, y, plan.policy, plan.problem.threads or 1).astype(dtype)
            c = c[..., 0, :] if a.ndim == 1 else c
            return c[..., 0] if b.ndim == 1 else c
        reason = f"for its chunks, {plan.reason}"
    routing.decline(problem, scope, reason)
    c = within(SYMMETRIC if may_be_transposes(x, y) else OFF, da.matmul, a, b)
    return c.astype(dtype)  # Dask widens small integers as it adds chunks


def _problem(a: Array, b: Array, dtype: str) -> Problem:
    """Unknown lengths count as zero."""
    x, y = ([0 if math.isnan(length) else length for length in z.shape] for z in (a, b))
    batch = math.prod(i if j == 1 else j for i, j in zip(x[:-2], y[:-2], strict=True))
    return Problem(x[-2], x[-1], y[-1], dtype, frameworks.NUMPY, batch)


def refusal(a: Array, b: Array, problem: Problem) -> str:
    """Why the product must be left to Dask, or "" if it need not."""
    if not {type(meta) for meta in map(meta_from_array, (a, b))} <= {np.ndarray, np.memmap}:
        return "the chunks are not plain NumPy arrays"
    if math.isnan(a.size + b.size):
        return "the chunk sizes are unknown"
    if a.size == 0 or b.size == 0:
        return "an operand is empty"
    if problem.dtype not in DTYPES:
        return f"dtype {problem.dtype} is not supported"
    is_gram = problem.m == problem.n > 1 and may_be_transposes(a, b)
    return GRAM if is_gram and DTYPES[problem.dtype].kind != "integer" else ""


def may_be_transposes(a: Array, b: Array) -> bool:
    """Whether both are made from the same sources, and just one of them by a transposition.

    Values are not known yet, but Dask names each layer of a graph after its operation.
    """
    x, y = (z.dask.dependencies for z in (a, b))
    sources = [{name for name, inputs in z.items() if not inputs} for z in (x, y)]
    turns = [name for name in x.keys() ^ y.keys() if name.startswith(("transpose", "swapaxes"))]
    return bool(sources[0] == sources[1] and len(turns) % 2)


def _aligned(a: Array, b: Array) -> tuple[Array, Array]:
    """The operands with no empty chunk, and the finer of their cuts along each shared axis.

    Dask's own way, to cut wherever either does, leaves slivers that are too thin to gain.
    """
    x, y = ([tuple(filter(None, sizes)) for sizes in z.chunks] for z in (a, b))
    for i, j in [*((axis, axis) for axis in range(a.ndim - 2)), (-1, -2)]:
        if a.shape[i] == b.shape[j]:
            x[i] = y[j] = min(x[i], y[j], key=max)
    return a.rechunk(tuple(x)), b.rechunk(tuple(y))


def _plan_for_chunks(whole: Problem, a: Array, b: Array, scope: Scope) -> Plan:
    """That of the largest."""
    assert scope.policy is not None
    (m, k), n = a.chunksize[-2:], b.chunksize[-1]
    products = math.prod(a.numblocks[-2:]) * b.numblocks[-1]
    threads = resources.share(resources.cluster(), whole.batch * products)
    problem = Problem(m, k, n, whole.dtype, frameworks.NUMPY, threads=threads)
    policy = for_tasks(scope.policy if products == 1 else scope.policy.for_parts())
    plan = routing.plan_for(problem, policy)
    if whole.dtype not in _WIDER or not plan.is_taken:
        return plan
    # What had to be beaten was NumPy's product in the narrow dtype, so the engine is settled.
    policy = replace(policy, engine=plan.engine)
    return routing.plan_for(problem._replace(dtype=_WIDER[whole.dtype]), policy)


def for_tasks(policy: Policy) -> Policy:
    """Tasks have no report to tell of a comparison."""
    return replace(policy, verify=False)


def record(problem: Problem, plan: Plan, reason: str, scope: Scope) -> None:
    """Records a product as it is planned."""
    assert scope.policy is not None
    planned = Done(None, plan.engine, Verdict.as_planned(plan), reason, None)
    scope.record(recording.route(problem, scope.policy, planned))
    scope.note(AS_PLANNED)
    if scope.policy.verify:
        scope.note(UNVERIFIED)
