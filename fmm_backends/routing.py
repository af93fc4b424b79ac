"""The one way from an adapter to an engine: plan, run, record."""

import time
from collections.abc import Hashable
from contextlib import nullcontext

from fmm_backends.core.dtypes import Array
from fmm_backends.core.planner.plan import Plan
from fmm_backends.core.planner.problem import Problem
from fmm_backends.core.policy import Policy
from fmm_backends.engines import host, table
from fmm_backends.engines.choice import make_plan
from fmm_backends.engines.outcome import Declined, Outcome, Queued, refuse_if_strict
from fmm_backends.engines.product import Product
from fmm_backends.machine import profile, threads
from fmm_backends.reports import recording
from fmm_backends.reports.verification import Stock
from fmm_backends.scopes.scope import Scope, quietly


def plan_for(problem: Problem, policy: Policy) -> Plan:
    """The cached plan, for as many threads as the framework would use."""
    ours, stock = threads.thread_counts(problem.framework.name, problem.threads)
    problem = problem._replace(threads=ours, stock_threads=stock)
    return make_plan(problem, policy, profile.machine())


def choose(
    problem: Problem, scope: Scope, memo: Hashable = None, *, by_shape: bool = False
) -> Plan | None:
    """The plan to run; or None, after recording why the product is left to the framework.

    Unless the caller must decide `by_shape`, it may be a plan that `needs_structure`.
    """
    assert scope.policy is not None
    plan = plan_for(problem, scope.policy)
    if plan.is_taken:
        return plan
    if plan.if_structured and not by_shape:
        return plan.if_structured
    decline(problem, scope, plan.reason, memo)
    return None


def decline(problem: Problem, scope: Scope, reason: str, memo: Hashable = None) -> None:
    """Records that a product is left to the framework. `Scope.declined` keeps it under `memo`."""
    refuse_if_strict(problem, scope.policy, reason)
    scope.record(recording.route(problem, scope.policy, Declined(reason)), memo=memo)


def multiply(product: Product, scope: Scope) -> Array | None:
    """The result. None means that no input has changed, and that the framework must multiply."""
    return quietly(_multiply, product, scope)


def _multiply(product: Product, scope: Scope) -> Array | None:
    assert scope.policy is not None
    plan = plan_for(product.problem, scope.policy)
    plan, policy = plan.if_structured or plan, scope.policy
    with scope.turn(plan.problem.threads or 1) if plan.is_on_host else nullcontext():
        verifies = policy.verify and not product.caller.cond
        may_overwrite = verifies and product.out is not None
        overwrites = may_overwrite and not (plan.is_on_host and product.is_apart)
        stock = Stock.of_product(product) if overwrites else None
        began = time.perf_counter()
        outcome = run(plan, product)
        seconds = time.perf_counter() - began
        if isinstance(outcome, Queued):
            if not verifies:
                scope.record_later(recording.once_resolved(plan.problem, policy, outcome))
                return outcome.result
            done, seconds = outcome.resolve()
            outcome = done._replace(result=outcome.result)
        if verifies and not (stock or isinstance(outcome, Declined)):
            stock = Stock.of_product(product)
    route = recording.route(plan.problem, policy, outcome)
    scope.record(route, recording.measurement(plan.problem, outcome, seconds, stock))
    return None if isinstance(outcome, Declined) else outcome.result


def run(plan: Plan, product: Product) -> Outcome:
    """With no record. A caller with no product of its own, or only a loop, is never declined."""
    outcome: Outcome = Declined(plan.reason)
    if plan.is_taken:
        outcome = table.backend(plan.engine).run(plan, product)
    if not isinstance(outcome, Declined):
        return outcome
    refuse_if_strict(plan.problem, plan.policy, outcome.reason)
    is_stuck = product.caller.loops or not product.caller.can_multiply
    return host.stand_in(plan, product, outcome) if is_stuck else outcome
