"""Decides how a product is to run, from its plan and its data. Nothing is written or recorded."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from fmm_backends.core import guard
from fmm_backends.core.dtypes import DTYPES, Matrix
from fmm_backends.core.guard import Context, Verdict
from fmm_backends.core.kernels import LIBRARY
from fmm_backends.core.planner.plan import Plan
from fmm_backends.core.routes import Reason
from fmm_backends.engines.choice import make_plan
from fmm_backends.engines.outcome import refuse_if_strict
from fmm_backends.engines.product import Product
from fmm_backends.engines.staged import diagonals, duplicates, native, offers, structured
from fmm_backends.engines.staged.boxes import Box, Support
from fmm_backends.engines.staged.cost import NATIVE
from fmm_backends.engines.staged.duplicates import Copies
from fmm_backends.engines.staged.structured import Structure
from fmm_backends.machine import library, profile


class Part(NamedTuple):
    """One run of the engine, or of NumPy's product if it is `by_numpy`.

    A classical one on our kernel skips what its `pattern` allows.
    """

    product: Product
    plan: Plan
    verdict: Verdict
    pattern: native.Pattern | None = None
    by_numpy: bool = False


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
            max(self.parts, key=lambda x: x.verdict.speed_rank) if self.parts[1:] else self.parts[0]
        )

    @property
    def verdict(self) -> Verdict:
        """That of the deepest part, which is proved only if all are."""
        if not self.parts:
            return Verdict(None, self.refusal)
        proved = all(part.verdict.is_proved for part in self.parts)
        return self.deepest.verdict._replace(refusal=self.refusal, proved=proved)

    @property
    def temporary_bytes(self) -> int:
        """Those of a `result` that is not the product's own, which count against the workspace."""
        return 0 if self.result is None or self.result is self.product.out else self.result.nbytes

    @property
    def stands(self) -> bool:
        """Whether nothing has come up that `revise` must answer."""
        return self.room is None and all(part.verdict.method for part in self.parts)


def decide(product: Product, plan: Plan) -> Decision:
    """The plan must be the product's own."""
    if plan.problem.framework.is_ours:
        return _update(product, plan)
    try:
        found = guard.refusal(plan, product.alpha) or structured.find(product, plan)
        if isinstance(found, Reason) or (not found and plan.needs_structure):
            return fall_back(product, plan, found)
        if not found:
            return revise(_uncut(product, plan))
        copies = _copies(product, plan, found)
        bare, rest = _divided(product, found, copies)
        parts = tuple(_part(bare, plan, found, box) for box in found.boxes)
        return revise(Decision(product, plan, None, parts, found, bare.out, rest, copies))
    except MemoryError:
        return fall_back(product, plan, Reason.NO_ROOM)


def _update(product: Product, plan: Plan) -> Decision:
    """A factorisation knows its own structure, and adds to its matrix in place."""
    if plan.methods[0].needs_guard:
        cut = Structure.of(plan, product.lower)
        parts = tuple(_part(product, plan, cut, box) for box in cut.boxes)
        return revise(Decision(product, plan, None, parts, cut, product.out))
    m, k, n = plan.problem.shape
    pattern = native.Pattern(Support.full(m, k), Support.full(n, k), -1) if product.lower else None
    part = Part(product, plan, Verdict(plan.classical), pattern)
    return Decision(product, plan, None, (part,), None, product.out)


def _uncut(product: Product, plan: Plan) -> Decision:
    hollow = diagonals.split(product, plan)
    if not (hollow and (verdict := _examine(hollow, plan, diagonals.ROUNDINGS)).method):
        hollow, verdict = None, _examine(product, plan)
    copies = () if verdict.rounds_lines_alike and not hollow else _copies(product, plan)
    bare, rest = _divided(product, None, copies)
    part = Part(bare._replace(hollow=hollow.hollow) if hollow else bare, plan, verdict)
    return Decision(product, plan, None, (part,), None, bare.out, rest, copies)


def _copies(product: Product, plan: Plan, structure: Structure | None = None) -> Sequence[Copies]:
    is_float = DTYPES[plan.problem.dtype].kind != "integer" and product.a.size and product.b.size
    if not (is_float and plan.policy.is_entrywise and library.extension):
        return ()
    mirrors = [x.place for x in structure.mirrors] if structure else []
    return duplicates.find(product, plan.problem.threads or 1, mirrors)


def revise(decision: Decision) -> Decision:
    """One that stands: with less workspace, or with classical products for those refused."""
    product, plan, structure = decision.product, decision.plan, decision.structure
    if decision.room is not None:
        if plan.problem.framework.is_ours:  # which may have added some parts already
            return Decision(product, plan, Reason.NO_ROOM)
        limit = min(decision.room, plan.workspace // 2) >> 20 << 20
        plan = make_plan(plan.problem, replace(plan.policy, max_workspace=limit), profile.machine())
        if limit and plan.is_taken:
            return decide(product, plan)
        return fall_back(product, plan, Reason.NO_ROOM)
    if decision.stands:
        return decision
    if structure is None:
        return fall_back(product, plan, decision.parts[0].verdict.refusal)
    pairs = zip(decision.parts, structure.boxes, strict=True)
    parts = (x if x.verdict.method else _skipping(x, structure, box) for x, box in pairs)
    return decision._replace(parts=tuple(parts))


def fall_back(product: Product, plan: Plan, reason: Reason | None) -> Decision:
    """A classical product, by whoever makes it best. With no `reason`, the plan has one."""
    refuse_if_strict(plan.problem, plan.policy, reason or plan.reason)
    caller, is_complex = product.caller, product.a.dtype.kind == "c"
    is_left = not plan.classical_pays or (reason is not None and reason.is_for_framework)
    if is_left and caller.can_multiply:
        if not caller.loops:
            return Decision(product, plan, reason)
        reason = Reason.AS_MATMUL
    # Our complex products weigh a part by zero where they skip it, which would spread NaN.
    by_numpy = is_complex or reason in (Reason.NO_ROOM, Reason.AS_MATMUL)
    by_numpy = by_numpy or not plan.is_on_host or plan.needs_structure
    verdict = Verdict(plan.classical.on(LIBRARY) if by_numpy else plan.classical)
    structure = structured.mirrored(product, plan)
    is_alike = (verdict.rounds_lines_alike and not structure) or reason is Reason.NO_ROOM
    copies = () if is_alike else _copies(product, plan, structure)
    bare, rest = _divided(product, structure, copies, by_numpy)
    part = Part(bare, plan, verdict, by_numpy=by_numpy)
    return Decision(product, plan, reason, (part,), structure, bare.out, rest, copies)


def _examine(product: Product, plan: Plan, spent: int = 0, is_whole: bool = True) -> Verdict:
    method, threads = plan.methods[0], plan.problem.threads or 1
    if DTYPES[plan.problem.dtype].kind == "integer" or not product.a.size or not product.b.size:
        return Verdict(method)
    sees_result = is_whole and product.bias is None
    context = Context(partial(native.on_trial, threads), product.alpha, sees_result, spent)
    a, b = native.operands(product.a, product.b, threads, product.hollow)
    return guard.examine(plan, a, b, context)


def _divided(
    product: Product, structure: Structure | None, copies: Sequence[Copies], by_numpy: bool = False
) -> tuple[Product, Product | None]:
    """What the parts are to compute, and what is then left to do, if anything.

    A bias is added once: after the parts and the mirror, and after any copies that would spoil it.
    """
    if structure and structure.reasons:
        is_hermitian = any(x.conjugates for x in structure.mirrors)
        later = product.alpha if is_hermitian and product.alpha.imag else 1
        has_rest = product.bias is not None or later != 1
        is_rounded = product.out.itemsize == 2 and (has_rest or structure.adds)
        is_direct = product.is_apart and not is_rounded
    elif not by_numpy and not product.runs_in_place:
        later, has_rest, is_direct = product.alpha, True, False
    elif product.bias is not None and any(x.would_change(product.bias) for x in copies):
        later, has_rest, is_direct = 1, True, product.is_apart and product.out.itemsize > 2
    else:
        return product, None
    c = product.out if is_direct else product.temporary()
    bare = product._replace(out=c, alpha=product.alpha if later == 1 else 1, beta=0, bias=None)
    return bare, product._replace(alpha=later) if has_rest or not is_direct else None


def _part(product: Product, plan: Plan, structure: Structure, box: Box) -> Part:
    """It has no method if it is to be classical."""
    product = product.block(*(slice(x.start, x.stop) for x in box[:3]))
    if box.adds:
        product = product._replace(bias=product.out, beta=1)
    plan = structured.plan_of(plan, structure, box)
    if plan.engine == NATIVE and not plan.methods[0].needs_guard:
        return Part(product, plan, Verdict(None))
    verdict = _examine(product, plan, structure.roundings, is_whole=not box.lower)
    if box.lower and verdict.repairs:  # whole lines would be written
        verdict = Verdict(None)
    return Part(product, plan, verdict, _pattern(structure, box) if box.lower else None)


def _skipping(part: Part, structure: Structure, box: Box) -> Part:
    plan = offers.for_a_box(part.plan, box.shape, may_be_fast=False)
    return Part(part.product, plan, Verdict(plan.classical), _pattern(structure, box))


def _pattern(structure: Structure, box: Box) -> native.Pattern:
    a, b = structure.a.within(box.rows, box.inner), structure.b.within(box.columns, box.inner)
    return native.Pattern(a, b, -box.lower)
