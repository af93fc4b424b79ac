"""What a report says of a product: its route, the time it saved, and how it could gain."""

import math
from dataclasses import replace
from functools import lru_cache

from fmm_backends.core.dtypes import DTYPES
from fmm_backends.core.guard import Verdict
from fmm_backends.core.planner.cost import Problem, Timing
from fmm_backends.core.planner.machine import Machine
from fmm_backends.core.planner.method import Method
from fmm_backends.core.policy import Policy
from fmm_backends.core.routes import Engine, Reason
from fmm_backends.core.rules.catalogue import rules
from fmm_backends.core.text import escaped
from fmm_backends.core.tree import Tree
from fmm_backends.runtime import profile
from fmm_backends.runtime.decision import Decision, Part
from fmm_backends.runtime.record import Route

_BALANCED = (
    'The policy "balanced" would take them. It promises each entry an error in proportion to the '
    "largest entries of its row of A and its column of B, not to its own terms."
)
_ACCURATE = 'The policy "accurate" may take them, with the same bound from an estimate. '
_ADVICE: dict[Reason | None, str] = {
    Reason.AT_RISK: "Some products ran classically for the sake of their small entries. {}",
    Reason.UNTYPICAL: "Some products ran classically, since a fast method would have given small "
    "entries the errors of large ones. Centred operands may get one. {}",
    Reason.WHOLE: "Some products ran classically to keep whole numbers exact. An integer dtype "
    "would be fast and exact. {}",
    Reason.NOT_FINITE: "Some products have NaN or Inf in an operand, which a fast rule would "
    "spread. No policy takes those; finite operands would get this one's promise.",
    Reason.OVERFLOW: "Some products have entries so large that a fast rule's sums could overflow. "
    "Operands scaled down, or a wider dtype, would get this policy's promise.",
    Reason.UNDERFLOW: "Some products have entries so small that a rule's sums could underflow. "
    "Operands scaled up, or a wider dtype, would get this policy's promise.",
}


def route(
    problem: Problem, policy: Policy | None, engine: Engine, verdict: Verdict, text: str
) -> Route:
    """In plain strings, as users store them."""
    proved = bool(verdict.is_proved or DTYPES[problem.dtype].kind == "integer")
    wants_proof = verdict.refusal is Reason.AT_RISK and bool(policy and policy.accuracy == "proved")
    advice = _ADVICE.get(verdict.refusal, "").format(_ACCURATE * wants_proof + _BALANCED)
    kernel = verdict.method.kernel.name if verdict.method and engine.is_staged else None
    how = str(engine), verdict.levels, verdict.scaling, str(text)
    return Route(
        problem.shape,
        problem.dtype,
        *how,
        problem.batch,
        proved,
        advice,
        kernel,
        rule=rule_name(verdict),
    )


def rule_name(verdict: Verdict) -> str:
    return _rule_name(verdict.method.tree) if verdict.method else ""


@lru_cache(maxsize=256)
def _rule_name(tree: Tree) -> str:
    names = dict.fromkeys(x.rule.name for x in reversed(tree.nodes()) if x.rule is not None)
    strassen = rules()["strassen"].name
    return " and ".join("Strassen" if x == strassen else escaped(x) for x in [*names][:3])


def route_taken(decision: Decision) -> Route:
    (_, plan, refusal, parts, structure, *_), verdict = decision, decision.verdict
    texts = [*structure.reasons] if structure and not refusal else [verdict.text(plan)]
    texts += [Reason.DIAGONAL] * bool(parts and any(parts[0].product.hollow))
    texts += [Reason.CRAMPED] * (
        plan.policy.max_workspace is not None and any(map(_is_cramped, parts))
    )
    return route(plan.problem, plan.policy, decision.engine, verdict, "; ".join(texts))


def _is_cramped(part: Part) -> bool:
    """Whether `max_workspace` changes how the leaves are grouped, and so the order of the sums."""
    plan, method = part.plan, part.verdict.method
    is_exact = DTYPES[plan.problem.dtype].kind == "integer"
    if is_exact or not (method and method.tree.levels):
        return False
    policies = plan.policy, replace(plan.policy, max_workspace=None)
    x, y = (Timing(plan.problem, z, profile.machine(), plan.engine) for z in policies)
    return plan.engine.is_staged and x.grouping(method) != y.grouping(method)


def predicted_saving(decision: Decision) -> float:
    """The framework's seconds less ours, by the cost model, which knows only the staged engine."""
    plan, share = decision.plan, decision.structure and decision.structure.share
    if 0 in plan.problem.shape:
        return 0.0
    is_modelled = decision.deepest.plan.engine.is_staged
    how = share or (is_modelled and decision.deepest.verdict.method) or 1.0
    loops = decision.product.caller.loops
    return _saving(plan.problem, plan.policy, profile.machine(), decision.engine, how, loops)


@lru_cache(maxsize=1024)
def _saving(
    problem: Problem,
    policy: Policy,
    machine: Machine,
    engine: Engine,
    how: Method | float,
    loops: bool,
) -> float:
    """`how` is the method that ran, or our share of the time of the framework's matrix product."""
    timing = Timing(problem, policy, machine, engine)
    seconds = timing.seconds(how) if isinstance(how, Method) else how * timing.stock
    rate = machine.rates["stock.numpy.einsum"] * 4 / max(4, DTYPES[problem.dtype].itemsize)
    stock = max(timing.stock, loops * 2 * math.prod(problem.shape) / rate)
    return problem.batch * (stock - seconds) if seconds < math.inf else 0.0
