"""Decides how a product is to run, from its plan and its data. Nothing is written or recorded."""

import cmath
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from fmm_backends import native
from fmm_backends.core import guard, portable
from fmm_backends.core.dtypes import DTYPES, Matrix
from fmm_backends.core.guard import Context, Verdict
from fmm_backends.core.kernels import LIBRARY
from fmm_backends.core.planner.plan import Plan, Problem, make_plan
from fmm_backends.core.policy import Policy
from fmm_backends.core.routes import Engine, Reason
from fmm_backends.core.structure import Box
from fmm_backends.runtime import diagonals, duplicates, profile, structured
from fmm_backends.runtime.duplicates import Copies
from fmm_backends.runtime.product import Product
from fmm_backends.runtime.structured import Structure


class FallbackError(RuntimeError):
    """Under `Policy(strict=True)`, a product could not run as planned.

    Examples
    --------
    >>> import numpy as np, fmm_backends as fmm
    >>> try:
    ...     fmm.matmul(np.ones((2, 2)), np.ones((2, 2)), fmm.Policy(strict=True))
    ... except fmm.FallbackError as error:
    ...     print(str(error).rpartition(": ")[2])
    too small to gain
    """


class Part(NamedTuple):
    """One run of an engine, or of NumPy's product if the plan has none.

    A classical one on our kernel skips what its `pattern` allows.
    """

    product: Product
    plan: Plan
    verdict: Verdict
    pattern: native.Pattern | None = None


class Decision(NamedTuple):
    """All that is to be done about `product`. With no parts, the framework multiplies.

    Attributes:
        refusal: why the plan does not run, if the data or the circumstances forbid it.
        result: where the parts write. If there is a `rest`, that then takes it to `product.out`.
        copies: the lines of `result` that are then to be copied from equal ones.
        room: set by `execute` if memory was short, to the bytes that might be had.
    """

    product: Product
    plan: Plan
    refusal: Reason | None = None
    parts: tuple[Part, ...] = ()
    structure: Structure | None = None
    result: Matrix | None = None
    rest: Product | None = None
    copies: Sequence[Copies] = ()
    room: int | None = None

    @property
    def deepest(self) -> Part:
        return (
            max(self.parts, key=lambda x: x.verdict.boldness) if self.parts[1:] else self.parts[0]
        )

    @property
    def verdict(self) -> Verdict:
        """That of the deepest part, which is proved only if all are."""
        if not self.parts:
            return Verdict(None, self.refusal)
        proved = all(part.verdict.is_proved for part in self.parts)
        return self.deepest.verdict._replace(refusal=self.refusal, proved=proved)

    @property
    def engine(self) -> Engine:
        """That of the deepest part, whose verdict may have asked for our kernel's chains."""
        if not self.parts:
            return Engine.FRAMEWORK
        planned, method = (part := self.deepest).plan.engine, part.verdict.method
        if planned is Engine.FRAMEWORK:
            return Engine.BLAS if self.refusal is Reason.AS_MATMUL else Engine.PORTABLE
        return Engine.NATIVE if planned.is_staged and method and method.kernel.name else planned

    @property
    def stands(self) -> bool:
        """Whether nothing has come up that `revise` must answer."""
        return self.room is None and all(part.verdict.method for part in self.parts)


def decide(product: Product, plan: Plan, structure: Structure | None = None) -> Decision:
    """The plan must be the product's own. Unless it is given, the `structure` is looked for."""
    try:
        found = structure or refusal(plan, product.alpha) or structured.find(product, plan)
        if isinstance(found, Reason) or (not found and plan.engine is Engine.FRAMEWORK):
            return _fall_back(product, plan, found)
        if not found:
            return revise(_uncut(product, plan))
        copies = () if structure else _copies(product, plan, found)
        bare, tighter, rest = _divided(product, plan, found, copies)
        parts = tuple(_part(bare, tighter, found, box) for box in found.boxes)
        return revise(Decision(product, plan, None, parts, found, bare.out, rest, copies))
    except MemoryError:
        return _fall_back(product, plan, Reason.NO_ROOM)


def _uncut(product: Product, plan: Plan) -> Decision:
    hollow = diagonals.split(product, plan)
    if not (hollow and (verdict := _examine(hollow, plan, diagonals.ROUNDINGS)).method):
        hollow, verdict = None, _examine(product, plan)
    copies = () if verdict.rounds_lines_alike and not hollow else _copies(product, plan)
    bare, tighter, rest = _divided(product, plan, None, copies)
    part = Part(bare._replace(hollow=hollow.hollow) if hollow else bare, tighter, verdict)
    return Decision(product, plan, None, (part,), None, bare.out, rest, copies)


def _copies(product: Product, plan: Plan, structure: Structure | None = None) -> Sequence[Copies]:
    """The portable engine makes its own."""
    is_float = DTYPES[plan.problem.dtype].kind != "integer" and product.a.size and product.b.size
    if not (is_float and plan.policy.is_entrywise and native.extension):
        return ()
    if plan.engine is Engine.PORTABLE:
        return ()
    mirrors = [x.place for x in structure.mirrors] if structure else []
    return duplicates.find(product, plan.problem.threads or 1, mirrors)


def revise(decision: Decision) -> Decision:
    """One that stands: with less workspace, or with classical products for those refused."""
    product, plan, structure = decision.product, decision.plan, decision.structure
    if decision.room is not None:
        limit = min(decision.room, plan.workspace // 2) >> 20 << 20
        plan = make_plan(plan.problem, replace(plan.policy, max_workspace=limit), profile.machine())
        if limit and plan.engine is not Engine.FRAMEWORK:
            return decide(product, plan)
        return _fall_back(product, plan, Reason.NO_ROOM)
    if decision.stands:
        return decision
    if structure is None:
        return _fall_back(product, plan, decision.parts[0].verdict.refusal)
    pairs = zip(decision.parts, structure.boxes, strict=True)
    parts = (x if x.verdict.method else _skipping(x, structure, box) for x, box in pairs)
    return decision._replace(parts=tuple(parts))


def refuse_if_strict(problem: Problem, policy: Policy | None, reason: str) -> None:
    if policy is not None and policy.strict:
        raise FallbackError(
            f"the {problem.m}×{problem.k}×{problem.n} {problem.dtype} product would fall back to "
            f"a classical one, which strict=True forbids: {reason}"
        )


def refusal(plan: Plan, alpha: complex) -> Reason | None:
    """Why the plan cannot run, whatever the operands hold."""
    if DTYPES[plan.problem.dtype].kind == "integer":
        return None
    if not rounds_as_usual():
        return Reason.ROUNDING
    is_odd = alpha == 0 or not cmath.isfinite(alpha)
    return Reason.ODD_ALPHA if is_odd and plan.methods[0].needs_guard else None


def rounds_as_usual(one: float = 1.0, tiny: float = 2.0**-60, lost: float = 2.0**-1030) -> bool:
    """Whether this thread rounds to nearest, and flushes subnormal results only with operands.

    Directed rounding asks for enclosures, which differences spoil. Flushing results alone would
    drop entries as they are staged.
    """
    return one + tiny == one - tiny and lost * one / tiny == lost / tiny


def _fall_back(product: Product, plan: Plan, reason: Reason | None) -> Decision:
    """A classical product, by whoever makes it best. With no `reason`, the plan has one."""
    refuse_if_strict(plan.problem, plan.policy, reason or plan.reason)
    caller, is_complex = product.caller, product.a.dtype.kind == "c"
    is_left = not plan.classical_pays or (reason is not None and reason.is_for_framework)
    if is_left and caller.can_multiply:
        if not caller.loops:
            return Decision(product, plan, reason)
        reason = Reason.AS_MATMUL
    # Our complex products weigh a part by zero where they skip it, which would spread NaN.
    if is_complex or not plan.engine.is_staged or reason in (Reason.NO_ROOM, Reason.AS_MATMUL):
        plan = replace(plan, engine=Engine.FRAMEWORK, methods=(plan.classical.on(LIBRARY),))
    structure = structured.mirrored(product, plan)
    verdict = Verdict(plan.classical)
    is_alike = (verdict.rounds_lines_alike and not structure) or reason is Reason.NO_ROOM
    copies = () if is_alike else _copies(product, plan, structure)
    bare, tighter, rest = _divided(product, plan, structure, copies)
    part = Part(bare, tighter, verdict)
    return Decision(product, plan, reason, (part,), structure, bare.out, rest, copies)


def _examine(product: Product, plan: Plan, spent: int = 0, is_whole: bool = True) -> Verdict:
    method, threads = plan.methods[0], plan.problem.threads or 1
    if plan.engine is Engine.PORTABLE:
        return portable.examine(plan, *product.operands(), product.alpha)
    if DTYPES[plan.problem.dtype].kind == "integer" or not product.a.size or not product.b.size:
        return Verdict(method)
    sees_result = is_whole and product.bias is None
    context = Context(partial(native.on_trial, threads), product.alpha, sees_result, spent)
    a, b = native.operands(product.a, product.b, threads, product.hollow)
    return guard.examine(plan, a, b, context)


def _divided(
    product: Product, plan: Plan, structure: Structure | None, copies: Sequence[Copies]
) -> tuple[Product, Plan, Product | None]:
    """What the parts are to compute, their plan, and what is then left to do, if anything.

    A bias is added once: after the parts and the mirror, and after any copies that would spoil it.
    """
    if structure and structure.reasons:
        is_hermitian = any(x.conjugates for x in structure.mirrors)
        later = product.alpha if is_hermitian and product.alpha.imag else 1
        has_rest = product.bias is not None or later != 1
        is_rounded = product.out.itemsize == 2 and (has_rest or structure.adds)
        is_direct = product.is_apart and not is_rounded
    elif plan.engine.is_staged and not product.runs_in_place:
        later, has_rest, is_direct = product.alpha, True, False
    elif product.bias is not None and any(x.would_change(product.bias) for x in copies):
        later, has_rest, is_direct = 1, True, product.is_apart and product.out.itemsize > 2
    else:
        return product, plan, None
    c = product.out if is_direct else product.temporary()
    if not is_direct and (most := plan.policy.max_workspace) is not None:
        plan = replace(plan, policy=replace(plan.policy, max_workspace=max(0, most - c.nbytes)))
    bare = product._replace(out=c, alpha=product.alpha if later == 1 else 1, beta=0, bias=None)
    return bare, plan, product._replace(alpha=later) if has_rest or not is_direct else None


def _part(product: Product, plan: Plan, structure: Structure, box: Box) -> Part:
    """It has no method if it is to be classical."""
    product = product.block(*(slice(x.start, x.stop) for x in box[:3]))
    if box.adds:
        product = product._replace(bias=product.out, beta=1)
    plan = structured.plan_of(plan, structure, box)
    if plan.engine is Engine.NATIVE and not plan.methods[0].needs_guard:
        return Part(product, plan, Verdict(None))
    verdict = _examine(product, plan, structure.roundings, is_whole=not box.lower)
    if box.lower and verdict.repairs:  # whole lines would be written
        verdict = Verdict(None)
    return Part(product, plan, verdict, _pattern(structure, box) if box.lower else None)


def _skipping(part: Part, structure: Structure, box: Box) -> Part:
    plan = structured.plan_for(part.plan, box.shape, may_be_fast=False)
    return Part(part.product, plan, Verdict(plan.classical), _pattern(structure, box))


def _pattern(structure: Structure, box: Box) -> native.Pattern:
    a, b = structure.a.within(box.rows, box.inner), structure.b.within(box.columns, box.inner)
    return native.Pattern(a, b, -box.lower)
