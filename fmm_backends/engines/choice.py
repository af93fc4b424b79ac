"""Picks an engine's plan for a problem, from shapes alone."""

from dataclasses import replace
from functools import lru_cache

from fmm_backends.core.dtypes import DTYPES
from fmm_backends.core.planner.machine import Machine
from fmm_backends.core.planner.plan import Plan
from fmm_backends.core.planner.problem import Problem
from fmm_backends.core.policy import Policy
from fmm_backends.engines import table


@lru_cache(maxsize=2048)
def make_plan(problem: Problem, policy: Policy, machine: Machine) -> Plan:
    """The best offer of the first backend that can reach the arrays. `threads` must be known."""
    if problem.dtype not in DTYPES:
        return Plan.left_alone(problem, policy, f"dtype {problem.dtype} is not supported")
    names = table.serving(problem.device.kind, problem.framework.name)
    if policy.forced_engine:
        names = [policy.forced_engine]
    elif policy.splits(problem.dtype):
        names = [name for name in names if policy.kernel in table.ENGINES[name].kernels]
    obstacles: list[str] = []
    for backend in dict.fromkeys(map(table.backend, names)):
        if obstacle := backend.obstacle(problem, machine):
            obstacles.append(obstacle)
            continue
        plan = max(backend.offers(problem, policy, machine), key=lambda x: x.speedup or 0)
        return replace(plan, reason="; ".join([plan.reason, *obstacles]))
    return Plan.left_alone(problem, policy, "; ".join(obstacles))
