"""The staged engine as a `Backend`: decide, execute, and revise until the decision stands."""

from dataclasses import replace

from fmm_backends.core.planner.machine import Machine
from fmm_backends.core.planner.plan import Plan
from fmm_backends.core.planner.problem import HOST, Problem
from fmm_backends.engines.choice import make_plan
from fmm_backends.engines.outcome import Declined, Outcome
from fmm_backends.engines.product import Product
from fmm_backends.engines.staged import accounts, native
from fmm_backends.engines.staged.decision import Decision, decide, fall_back, revise
from fmm_backends.engines.staged.execution import execute
from fmm_backends.engines.staged.offers import offers
from fmm_backends.machine import profile, signals, spinning
from fmm_backends.machine.library import NO_ENGINE

__all__ = ["obstacle", "offers", "run", "stand_in"]

NO_THREADS = "the system refuses to start enough threads"


def obstacle(problem: Problem, machine: Machine) -> str | None:
    if not machine.native:
        return NO_ENGINE
    return None if problem.device == HOST else "the native engine cannot reach these arrays"


def run(plan: Plan, product: Product) -> Outcome:
    spinning.watch()
    wanted = plan.problem.threads or 1
    if (granted := native.reserve_threads(wanted)) < wanted:  # the framework still has its own
        plan = make_plan(plan.problem._replace(threads=granted), plan.policy, profile.machine())
        if not plan.is_taken:
            return Declined(NO_THREADS)
    return _carry_out(decide(product, plan))


def stand_in(plan: Plan, product: Product, declined: Declined) -> Outcome:
    """NumPy's matrix product, for a caller that has no product of its own, or only a loop."""
    if declined.refusal is None:
        plan = replace(plan, reason=declined.reason)
    return _carry_out(fall_back(product, plan, declined.refusal))


def _carry_out(decision: Decision) -> Outcome:
    if decision.product.caller.owns_out and decision.parts:
        return accounts.outcome(signals.held_back(_until_it_stands, decision))
    return accounts.outcome(_until_it_stands(decision))


def _until_it_stands(decision: Decision) -> Decision:
    product, is_written = decision.product, False
    while not (decision := execute(decision)).stands:  # overturned by the result, or by memory
        is_written |= decision.room is None or len(decision.parts) > 1
        decision = revise(decision)
    if is_written and not decision.parts and product.caller.owns_out and product.is_apart:
        product.by_numpy()  # an interrupt may come before the framework has started on it
    return decision
