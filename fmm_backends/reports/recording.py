"""What a report says of a product: its route, the time it saved, and how it could gain."""

from functools import lru_cache

from fmm_backends.core.dtypes import DTYPES
from fmm_backends.core.guard import Verdict
from fmm_backends.core.planner.problem import Problem
from fmm_backends.core.policy import Policy
from fmm_backends.core.routes import LEFT_ALONE, Reason
from fmm_backends.core.rules.catalogue import rules
from fmm_backends.core.text import escaped
from fmm_backends.core.tree import Tree
from fmm_backends.engines.outcome import Declined, Done, Queued
from fmm_backends.engines.table import ENGINES
from fmm_backends.reports.record import Route
from fmm_backends.reports.tally import Measurement, Pending
from fmm_backends.reports.verification import Stock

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


def route(problem: Problem, policy: Policy | None, outcome: Declined | Done) -> Route:
    """In plain strings, as users store them."""
    if isinstance(outcome, Declined):
        engine, verdict, kernel = LEFT_ALONE, Verdict(None, outcome.refusal), None
    else:
        engine, verdict = outcome.engine, outcome.verdict
        kernel = verdict.method.kernel.name if verdict.method else None
        kernel = kernel if kernel in ENGINES[engine].kernels else None
    instead = _BALANCED
    if verdict.refusal is Reason.AT_RISK and policy and policy.accuracy == "proved":
        instead = _ACCURATE + instead
    return Route(
        problem.shape,
        problem.dtype,
        engine,
        verdict.levels,
        verdict.scaling,
        str(outcome.reason),
        problem.batch,
        bool(verdict.is_proved or DTYPES[problem.dtype].kind == "integer"),
        _ADVICE.get(verdict.refusal, "").format(instead),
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


def measurement(
    problem: Problem, outcome: Declined | Done, seconds: float, stock: Stock | None
) -> Measurement:
    if isinstance(outcome, Declined):
        return Measurement(seconds, -seconds)
    if outcome.saving is None:
        return Measurement()
    verdict = outcome.verdict
    kept = (1 - len(verdict.rows) / (problem.m or 1)) * (
        1 - len(verdict.columns) / (problem.n or 1)
    )
    own = Measurement(seconds, max(-seconds, outcome.saving))
    figures = stock.beside(outcome.result, seconds) if stock else own
    return figures._replace(redone=verdict.redone or 1 - kept)


def once_resolved(problem: Problem, policy: Policy, queued: Queued) -> Pending:
    """It keeps no hold of the result, and waits for the device only once."""
    resolve = queued.resolve
    known: list[tuple[Route, Measurement]] = []  # `functools.cache` is slow to set up

    def entry() -> tuple[Route, Measurement]:
        if not known:
            done, seconds = resolve()
            known.append((route(problem, policy, done), measurement(problem, done, seconds, None)))
        return known[0]

    return entry
