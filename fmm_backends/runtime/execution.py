"""Does what a decision says."""

import numpy as np

from fmm_backends import native
from fmm_backends.core import guard, portable
from fmm_backends.core.dtypes import DTYPES, Matrix
from fmm_backends.core.guard import Verdict
from fmm_backends.core.planner import cost
from fmm_backends.core.routes import Engine, Reason
from fmm_backends.runtime import diagonals
from fmm_backends.runtime.decision import Decision, Part

_ALL = slice(None)


def execute(decision: Decision) -> Decision:
    """Returns it as the result has confirmed it. Unless that `stands`, no input has changed."""
    if (c := decision.result) is None:
        return decision
    try:
        parts = tuple(part._replace(verdict=run(part)) for part in decision.parts)
    except native.ShortOfMemory as short:
        return decision._replace(room=short.limit)
    decision, threads = decision._replace(parts=parts), decision.plan.problem.threads or 1
    if decision.stands:
        for mirror in decision.structure.mirrors if decision.structure else ():
            native.mirror(c[mirror.place], mirror.conjugates, threads)
        for copies in decision.copies:
            copies.make(c, threads)
        if decision.rest:
            decision.rest.finish(c)
    return decision


def run(part: Part) -> Verdict:
    """Multiplies, and returns the verdict, which a look at the result may have changed."""
    product, plan, verdict, _ = part
    if plan.engine is Engine.FRAMEWORK:
        product.by_numpy()
        return verdict
    if plan.engine is Engine.PORTABLE:
        verdict, c = portable.multiply(plan, verdict, *product.operands())
        if c is not None:
            product.finish(c)
        return verdict
    repairs = _repairs(part)  # first, as the bias may be `out` itself
    _run_staged(part, sum(values.nbytes for _, values in repairs))
    if verdict.awaits_result:  # there is no bias then
        verdict = native.before_writing(guard.confirm, plan, verdict, product.out, product.alpha)
        repairs = _repairs(part._replace(verdict=verdict))
    is_split, threads = verdict.method and any(product.hollow), plan.problem.threads or 1
    if is_split and not native.before_writing(diagonals.add, product, threads):
        return Verdict(None, Reason.OVERFLOW)
    for where, values in repairs:  # which have their diagonals' shares
        product.out[..., *where] = values
    return verdict


def _run_staged(part: Part, reserved: int = 0) -> None:
    (product, plan, verdict, pattern), method = part, part.verdict.method
    assert method is not None
    threads, limit = plan.problem.threads or 1, cost.workspace_limit(plan.problem, plan.policy)
    working = None
    if DTYPES[plan.problem.dtype].kind == "integer":
        working = native.before_writing(native.exact_working_dtype, *product[:2], method, threads)
    if plan.problem.framework.small_pages:
        native.prefer_huge_pages(product.out)
    native.multiply(
        method,
        *product[:3],
        threads,
        alpha=product.alpha,
        beta=product.beta.real,
        bias=product.bias,
        factors=verdict.factors,
        balance=verdict.balance,
        conjugate=product.conjugate,
        hollow=product.hollow,
        working=working,
        limit=limit if plan.policy.max_workspace is None else limit - reserved,
        pattern=pattern,
        leaves=product.caller.leaves,
    )


def _repairs(part: Part) -> list[tuple[tuple[slice | list[int], ...], Matrix]]:
    """The lines that the verdict wants recomputed: where in the result, and their values."""

    def values(i: slice | list[int], j: slice | list[int]) -> Matrix:
        lines = part.product.block(i, _ALL, j)
        lines = lines._replace(out=np.empty_like(lines.out, order="C"))
        if lines.a.dtype.kind == "c":
            lines.by_numpy()
        else:
            _run_staged(Part(lines, part.plan, Verdict(part.plan.classical)))
        return lines.out

    places = ((x, _ALL) if axis == -2 else (_ALL, x) for axis, x in part.verdict.repairs)
    return [(where, native.before_writing(values, *where)) for where in places]
