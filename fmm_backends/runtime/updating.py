"""The engine as a subroutine of a factorisation."""

from dataclasses import replace

from fmm_backends import native
from fmm_backends.core.dtypes import DTYPES, Matrix, cached_name_of
from fmm_backends.core.guard import Verdict
from fmm_backends.core.planner import grouping
from fmm_backends.core.planner.method import Method
from fmm_backends.core.policy import Policy
from fmm_backends.core.routes import Engine, Reason
from fmm_backends.core.structure import Support
from fmm_backends.runtime import frameworks, routing
from fmm_backends.runtime.decision import decide
from fmm_backends.runtime.execution import execute
from fmm_backends.runtime.product import Caller, Product
from fmm_backends.runtime.scope import active, unseen
from fmm_backends.runtime.structured import Structure

_LEAST_PLANNED = 700  # with a shorter side, a fast method gains less than planning it costs


def update(
    c: Matrix,
    a: Matrix,
    b: Matrix,
    alpha: float,
    lower: bool = False,
    policy: Policy | None = None,
    threads: int | None = None,
) -> Verdict:
    """Adds alpha·a·b to the real matrix `c`, or only to its `lower` triangle, with no record.

    The three may be blocks of one array. Every part passes the guard of `policy`, by default the
    one in force, before any is written. If memory runs out, some parts may have been added.
    """
    policy, threads = policy or active().policy or Policy(), threads or native.thread_limit()
    product = Product(a, b, c, Caller(frameworks.OWN, threads, can_multiply=False), alpha, 1, c)
    if not product.runs_in_place or c.dtype.char not in "fd" or not c.dtype == a.dtype == b.dtype:
        raise ValueError("c must be a float block of the operands' dtype, and apart from them")
    if not (a.size and b.size and alpha):
        return Verdict(None)
    if policy.is_forced_fast or min(*a.shape, *b.shape) >= _LEAST_PLANNED:
        plan = routing.plan_for(product.problem, replace(policy, engine="auto", strict=False))
        if plan.engine is Engine.NATIVE and plan.methods[0].needs_guard:
            decision = unseen(decide, product, plan, Structure.of(plan, lower))
            if not decision.refusal:
                if not unseen(execute, decision).stands:
                    raise MemoryError(Reason.NO_ROOM)
                return decision.verdict
    (m, k), n = a.shape, b.shape[1]
    native.multiply(
        Method.classical(DTYPES[cached_name_of(c.dtype)]),
        *(a, b, c, threads),
        alpha=alpha,
        beta=1,
        bias=c,
        limit=grouping.least_limit(policy.max_workspace),
        pattern=native.Pattern(Support.full(m, k), Support.full(n, k), -1) if lower else None,
    )
    return Verdict(None)
