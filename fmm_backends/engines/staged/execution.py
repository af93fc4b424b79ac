"""Does what a decision says."""

import numpy as np

from fmm_backends.core import guard
from fmm_backends.core.dtypes import DTYPES, Matrix
from fmm_backends.core.guard import Verdict
from fmm_backends.core.planner.workspace import workspace_limit
from fmm_backends.core.routes import Reason
from fmm_backends.engines.staged import diagonals, native
from fmm_backends.engines.staged.decision import Decision, Part

_ALL = slice(None)


def execute(decision: Decision) -> Decision:
    """Returns it as the result has confirmed it. Unless that `stands`, no input has changed."""
    if (c := decision.result) is None:
        return decision
    try:
        held = decision.temporary_bytes
        parts = tuple(part._replace(verdict=run(part, held)) for part in decision.parts)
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


def run(part: Part, held: int = 0) -> Verdict:
    """Multiplies beside `held` bytes. Returns the verdict, which the result may have changed."""
    product, plan, verdict, *_ = part
    if part.by_numpy:
        product.by_numpy()
        return verdict
    repairs = _repairs(part, held)  # first, as the bias may be `out` itself
    _run_staged(part, held + sum(values.nbytes for _, values in repairs))
    if verdict.awaits_result:  # there is no bias then
        verdict = native.before_writing(guard.confirm, plan, verdict, product.out, product.alpha)
        repairs = _repairs(part._replace(verdict=verdict), held)
    is_split, threads = verdict.method and any(product.hollow), plan.problem.threads or 1
    if is_split and not native.before_writing(diagonals.add, product, threads):
        return Verdict(None, Reason.OVERFLOW)
    for where, values in repairs:  # which have their diagonals' shares
        product.out[..., *where] = values
    return verdict


def _run_staged(part: Part, held: int) -> None:
    (product, plan, verdict, pattern, _), method = part, part.verdict.method
    assert method is not None
    threads, limit = plan.problem.threads or 1, workspace_limit(plan.problem, plan.policy)
    working, most = None, plan.policy.max_workspace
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
        limit=limit if most is None else min(limit, most - held),
        pattern=pattern,
        leaves=product.caller.leaves,
    )


def _repairs(part: Part, held: int) -> list[tuple[tuple[slice | list[int], ...], Matrix]]:
    """The lines that the verdict wants recomputed: where in the result, and their values."""

    def values(i: slice | list[int], j: slice | list[int]) -> Matrix:
        lines = part.product.block(i, _ALL, j)
        out: Matrix = np.empty_like(lines.out, order="C")
        lines = lines._replace(out=out)
        if lines.a.dtype.kind == "c":
            lines.by_numpy()
        else:
            _run_staged(Part(lines, part.plan, Verdict(part.plan.classical)), held)
        return out

    places = ((x, _ALL) if axis == -2 else (_ALL, x) for axis, x in part.verdict.repairs)
    return [(where, native.before_writing(values, *where)) for where in places]
