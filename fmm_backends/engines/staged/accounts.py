"""Says how a decision has run, and what it is predicted to have saved."""

import math
from dataclasses import replace
from functools import lru_cache

from fmm_backends.core.dtypes import DTYPES
from fmm_backends.core.planner.machine import Machine
from fmm_backends.core.planner.method import Method
from fmm_backends.core.planner.problem import Problem
from fmm_backends.core.policy import Policy
from fmm_backends.core.routes import Reason
from fmm_backends.engines.outcome import Declined, Done
from fmm_backends.engines.staged.cost import BLAS, NATIVE, Timing
from fmm_backends.engines.staged.decision import Decision, Part
from fmm_backends.machine import profile


def outcome(decision: Decision) -> Declined | Done:
    (product, plan, refusal, parts, structure, *_), verdict = decision, decision.verdict
    if not parts:
        return Declined(verdict.text(plan), refusal)
    engine = _engine(decision)
    if plan.problem.framework.is_ours:
        return Done(product.out, engine, verdict, plan.reason)
    texts = [*structure.reasons] if structure and not refusal else [verdict.text(plan)]
    if any(parts[0].product.hollow):
        texts.append(Reason.DIAGONAL)
    if any(_is_regrouped(part, decision.temporary_bytes) for part in parts):
        texts.append(Reason.REGROUPED)
    return Done(product.out, engine, verdict, "; ".join(texts), _predicted_saving(decision, engine))


def _engine(decision: Decision) -> str:
    """That of the deepest part, whose verdict may have asked for our kernel's chains."""
    part = decision.deepest
    if part.by_numpy:
        return BLAS if decision.refusal is Reason.AS_MATMUL else "portable"
    return NATIVE if part.verdict.method and part.verdict.method.kernel.is_ours else BLAS


def _is_regrouped(part: Part, held: int) -> bool:
    """Whether `max_workspace` changes how the leaves are grouped, and so the order of the sums."""
    plan, method, most = part.plan, part.verdict.method, part.plan.policy.max_workspace
    if most is None or DTYPES[plan.problem.dtype].kind == "integer" or not part.verdict.levels:
        return False
    assert method is not None
    policies = (replace(plan.policy, max_workspace=x) for x in (max(0, most - held), None))
    x, y = (Timing(plan.problem, z, profile.machine(), plan.engine) for z in policies)
    return x.grouping(method) != y.grouping(method)


def _predicted_saving(decision: Decision, engine: str) -> float:
    plan, structure, part = decision.plan, decision.structure, decision.deepest
    if 0 in plan.problem.shape:
        return 0.0
    how: Method | float = 1.0
    if structure and structure.share:
        how = structure.share
    elif part.verdict.method and not part.by_numpy:
        how = part.verdict.method
    loops = decision.product.caller.loops
    return _saving(plan.problem, plan.policy, profile.machine(), engine, how, loops)


@lru_cache(maxsize=1024)
def _saving(
    problem: Problem,
    policy: Policy,
    machine: Machine,
    engine: str,
    how: Method | float,
    loops: bool,
) -> float:
    """`how` is the method that ran, or our share of the time of the framework's matrix product."""
    timing = Timing(problem, policy, machine, engine)
    seconds = timing.seconds(how) if isinstance(how, Method) else how * timing.stock
    rate = machine.rates["stock.numpy.einsum"] * 4 / max(4, DTYPES[problem.dtype].itemsize)
    stock = max(timing.stock, 2 * math.prod(problem.shape) / rate) if loops else timing.stock
    return problem.batch * (stock - seconds) if seconds < math.inf else 0.0
