"""The way from an adapter to an engine: decide, execute, record."""

import time
from collections.abc import Hashable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

import numpy as np
from array_api_compat import array_namespace

from fmm_backends import native
from fmm_backends.core import portable
from fmm_backends.core.dtypes import Array
from fmm_backends.core.guard import Verdict
from fmm_backends.core.planner.plan import Plan, Problem, make_plan
from fmm_backends.core.policy import Policy, planned_scaling
from fmm_backends.core.routes import Engine
from fmm_backends.runtime import profile, recording, signals
from fmm_backends.runtime.decision import (
    Decision,
    FallbackError,
    decide,
    refusal,
    refuse_if_strict,
    revise,
)
from fmm_backends.runtime.execution import execute
from fmm_backends.runtime.product import Product
from fmm_backends.runtime.scope import Scope, default, unseen
from fmm_backends.runtime.tally import Measurement
from fmm_backends.runtime.verification import Stock

__all__ = ["FallbackError"]

# What adapters need to know of the engine.
borrowing_openmp, thread_limit = native.borrowing_openmp, native.thread_limit
is_unstructured = native.is_unstructured

NO_THREADS = "the system refuses to start enough threads"
TRACED = "the data checks run inside the compiled graph, which may fall back unseen"
_LEAST_TO_PEEK = 0.3  # our kernel's speed over the framework's


def multiply(product: Product, scope: Scope) -> bool:
    """False means that no input has changed, and that the framework must multiply."""
    return unseen(_multiply, product, scope)


def _multiply(product: Product, scope: Scope) -> bool:
    plan = _plan(product, scope)
    with turn(scope, plan.problem.threads or 1) if plan.engine.is_staged else nullcontext():
        stock = Stock.before(product) if plan.policy.verify else None
        began = time.perf_counter()
        decision = decide(product, plan)
        if product.caller.owns_out and decision.parts:
            decision = signals.held_back(_carry_out, decision)
        else:
            decision = _carry_out(decision)
        seconds = time.perf_counter() - began
    if not decision.parts:
        measurement = Measurement(seconds, -seconds)
    elif stock:
        measurement = stock.beside(product.out, seconds)
    else:
        measurement = Measurement(seconds, max(-seconds, recording.predicted_saving(decision)))
    scope.record(recording.route_taken(decision), measurement)
    return bool(decision.parts)


def _carry_out(decision: Decision) -> Decision:
    product, is_written = decision.product, False
    while not (decision := execute(decision)).stands:  # overturned by the result, or by memory
        is_written |= decision.room is None or len(decision.parts) > 1
        decision = revise(decision)
    if is_written and not decision.parts and product.caller.owns_out and product.is_apart:
        product.by_numpy()  # an interrupt may come before the framework has started on it
    return decision


def _plan(product: Product, scope: Scope) -> Plan:
    """For the threads that the system grants, against the framework on its own."""
    assert scope.policy is not None
    plan = plan_for(product.problem, scope.policy)
    wanted = plan.problem.threads or 1
    native.spinning.watch()
    if not plan.engine.is_staged or (granted := native.reserve_threads(wanted)) == wanted:
        return plan
    fewer = make_plan(plan.problem._replace(threads=granted), plan.policy, profile.machine())
    return replace(fewer, reason=NO_THREADS) if fewer.engine is Engine.FRAMEWORK else fewer


def turn(scope: Scope, threads: int) -> AbstractContextManager[None]:
    """Waits for the cores, if the scope's worker processes share them."""
    workers = scope.workers or default[0].workers
    return nullcontext() if workers is None else workers.turn(threads)


def plan_for(problem: Problem, policy: Policy) -> Plan:
    """The cached plan, for as many threads as the framework would use."""
    ours, stock = native.thread_counts(problem.framework.name, problem.threads)
    problem = problem._replace(threads=ours, stock_threads=stock)
    return make_plan(problem, policy, profile.machine())


def choose(
    problem: Problem, scope: Scope, memo: Hashable = None, *, peeks: bool = True
) -> Plan | None:
    """The plan to run, or None, after recording why the product is left to the framework.

    If the caller `peeks`, the plan may be one that takes the product only if it has structure.
    """
    assert scope.policy is not None
    plan = plan_for(problem, scope.policy)
    if plan.engine is not Engine.FRAMEWORK or (peeks and plan.kernel_speedup > _LEAST_TO_PEEK):
        return plan
    decline(problem, scope, plan.reason, memo)
    return None


def decline(problem: Problem, scope: Scope, reason: str, memo: Hashable = None) -> None:
    """Records that a product is left to the framework. `Scope.declined` keeps it under `memo`."""
    refuse_if_strict(problem, scope.policy, reason)
    scope.record(recording.route(problem, None, Engine.FRAMEWORK, Verdict(None), reason), memo=memo)


def multiply_portably(
    plan: Plan,
    scope: Scope,
    a: Array,
    b: Array,
    *,
    alpha: complex = 1,
    beta: complex = 0,
    bias: Array | None = None,
) -> Array | None:
    """alpha·a·b + beta·bias for array API arrays, or None, after recording why it is declined."""

    def run() -> Array | None:
        x, y, began = *_broadcast(a, b), time.perf_counter()
        reason, c = refusal(plan, alpha), None
        verdict = Verdict(None, reason) if reason else portable.examine(plan, x, y, alpha)
        if verdict.method:
            verdict, c = portable.multiply(plan, verdict, x, y)
        seconds, text = time.perf_counter() - began, verdict.text(plan)
        if c is None:
            refuse_if_strict(plan.problem, plan.policy, text)
            engine, measurement = Engine.FRAMEWORK, Measurement(seconds, -seconds)
        else:
            engine, measurement = Engine.PORTABLE, Measurement(seconds)
            if plan.policy.verify:
                measurement = Stock.of(lambda: x @ y).beside(portable.narrowed(c, a.dtype), seconds)
            c = portable.narrowed(portable.finished(c, alpha, beta, bias), a.dtype)
        scope.record(recording.route(plan.problem, plan.policy, engine, verdict, text), measurement)
        return c

    return unseen(run)


def multiply_traced(plan: Plan, scope: Scope, a: Array, b: Array, cond: portable.Cond) -> Array:
    """The same for arrays that have no values yet, and so are never declined."""
    c = unseen(lambda: portable.multiply_traced(plan, *_broadcast(a, b), cond))
    record_plan(plan.problem, plan, scope, f"{plan.reason}; {TRACED}")
    return portable.narrowed(c, a.dtype)


def record_plan(problem: Problem, plan: Plan, scope: Scope, reason: str) -> None:
    """Records a product as it is planned, since it will run out of our sight."""
    assert scope.policy is not None
    scaling, proved = planned_scaling(scope.policy), scope.policy.accuracy == "proved"
    verdict = Verdict(plan.methods[0], scaling=scaling, proved=proved)
    scope.record(recording.route(problem, scope.policy, plan.engine, verdict, reason))


def _broadcast(a: Array, b: Array) -> tuple[Array, Array]:
    xp, batch = array_namespace(a, b), np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    return xp.broadcast_to(a, (*batch, *a.shape[-2:])), xp.broadcast_to(b, (*batch, *b.shape[-2:]))
