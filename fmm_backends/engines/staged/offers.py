"""The staged engine's plans: for a product, and for the boxes of one that has structure."""

from dataclasses import replace

from fmm_backends.core.brent import Shape
from fmm_backends.core.dtypes import DTYPES
from fmm_backends.core.planner.machine import Machine
from fmm_backends.core.planner.method import Method
from fmm_backends.core.planner.plan import Plan
from fmm_backends.core.planner.problem import Problem
from fmm_backends.core.policy import Policy
from fmm_backends.engines.choice import make_plan
from fmm_backends.engines.staged.cost import BLAS, NATIVE, Timing
from fmm_backends.machine import profile

_WORTH_A_LOOK, _SHORTEST_STRUCTURED = 5e-3, 64  # seconds for the framework; entries in a side
_LEAST_TO_LOOK = 0.3  # our kernel's speed over the framework's
_LEAST_PLANNED_UPDATE = 700  # with a shorter side, a fast method gains less than planning costs


def offers(problem: Problem, policy: Policy, machine: Machine) -> list[Plan]:
    if problem.framework.is_ours:
        return [_for_an_update(problem, policy, machine)]
    plans = (Timing(problem, policy, machine, name).offer() for name in _engines(problem, policy))
    return [_ready_for_structure(plan, machine) for plan in plans]


def _engines(problem: Problem, policy: Policy) -> list[str]:
    """Unless the policy says otherwise, a forced tree gets our kernel, which fixes its bits.

    So does `proved`, which must know the order of the additions. No BLAS wraps integers around.
    """
    if DTYPES[problem.dtype].kind == "integer":
        return [NATIVE]
    if policy.forced_engine:
        return [policy.forced_engine]
    return [NATIVE] if policy.has_forced_tree or policy.accuracy == "proved" else [NATIVE, BLAS]


def _classical(problem: Problem, policy: Policy, reason: str, speedup: float | None = None) -> Plan:
    methods = (Method.classical(DTYPES[problem.dtype]),)
    return Plan(problem, policy, NATIVE, reason, methods, speedup=speedup)


def _for_an_update(problem: Problem, policy: Policy, machine: Machine) -> Plan:
    """A factorisation has no framework to leave its products to."""
    if policy.is_forced_fast or min(problem.shape) >= _LEAST_PLANNED_UPDATE:
        plan = Timing(problem, policy, machine, NATIVE).offer()
        if plan.is_taken and plan.methods[0].needs_guard:
            return _ready_for_structure(plan, machine)
    return _classical(problem, policy, "no fast method would pay")


def _ready_for_structure(plan: Plan, machine: Machine) -> Plan:
    """Structure is looked for if that costs little, or to keep a symmetric result so."""
    problem = plan.problem
    if DTYPES[problem.dtype].kind == "integer" or 0 in problem.shape:
        return plan
    timing = Timing(problem, plan.policy, machine, NATIVE)
    is_large = timing.stock > _WORTH_A_LOOK or plan.has_forced_tree
    is_large = is_large and min(problem.shape) >= _SHORTEST_STRUCTURED
    if not (is_large or plan.methods[0].needs_guard or plan.engine == BLAS):
        return plan
    if plan.is_taken or plan.policy.max_workspace is not None:
        seconds = timing.seconds(timing.classical)
    else:
        seconds = timing.at_least(timing.classical)  # within a few percent, and far quicker
    speedup = max(timing.stock / seconds, 1e-9)
    if plan.is_taken:
        return replace(plan, kernel_speedup=speedup)
    if speedup <= _LEAST_TO_LOOK or plan.is_forced:
        return plan
    standby = _classical(problem, plan.policy, plan.reason, 1.0)
    return replace(
        plan, if_structured=replace(standby, kernel_speedup=speedup, needs_structure=True)
    )


def for_a_box(plan: Plan, shape: Shape, may_be_fast: bool = True) -> Plan:
    """The whole's methods, as deep as suits a box. Scaled promises are the whole operands'."""
    if may_be_fast and shape == plan.problem.shape:
        return plan
    problem, policy = plan.problem._replace(m=shape[0], k=shape[1], n=shape[2]), plan.policy
    if may_be_fast and (own := make_plan(problem, policy, profile.machine())).is_taken:
        methods = [
            x if x.kernel.is_ours and own.kernel else x.on(own.classical.kernel)
            for x in plan.methods
        ]
        if methods := [x for x in methods if x.tree.levels <= own.levels and x.needs_guard]:
            return replace(own, policy=policy.for_parts(), methods=tuple(methods))
    return _classical(problem, policy, plan.reason, plan.kernel_speedup)


def for_a_triangle(plan: Plan, shape: Shape) -> Plan:
    """Half of a dense product has no levels, but may have a fast kernel."""
    own, machine = for_a_box(plan, shape, may_be_fast=False), profile.machine()
    methods = tuple(x for x in plan.methods if x.kernel.is_fast and not x.tree.levels)
    timing = Timing(own.problem, plan.policy, machine, NATIVE)
    if not (methods and (plan.is_forced or timing.pays_on_a_triangle(methods[0]))):
        return own
    speedup = plan.kernel_speedup * timing.gain_of(methods[0].kernel)
    return replace(own, policy=plan.policy.for_parts(), methods=methods, speedup=speedup)


def for_parts(plan: Plan) -> Plan:
    """With a promise that a mirror keeps: a scaled one would not be symmetric."""
    return replace(plan, policy=plan.policy.for_parts())
