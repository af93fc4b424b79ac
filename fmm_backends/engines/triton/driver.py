"""Runs a plan on the tensors' device and current stream. If anything fails, torch multiplies."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial

import torch
from torch import Tensor

from fmm_backends.core import guard
from fmm_backends.core.guard import Verdict
from fmm_backends.core.kernels import Kernel, Split
from fmm_backends.core.planner.plan import Plan
from fmm_backends.core.routes import Reason
from fmm_backends.engines.cards import registry
from fmm_backends.engines.choice import make_plan
from fmm_backends.engines.outcome import Declined, Done, Outcome, Queued
from fmm_backends.engines.product import Product
from fmm_backends.engines.triton import levels, split, stream
from fmm_backends.engines.triton.backend import NAME
from fmm_backends.engines.triton.card import rig_of
from fmm_backends.engines.triton.prices import TritonPrices
from fmm_backends.machine import profile, signals

UNTESTED = "a card cannot be tested during a graph capture; run the product once before it"


def run(plan: Plan, product: Product) -> Outcome:
    device, problem = product.a.device, plan.problem
    with torch.cuda.device(device.index) if device.type == "cuda" else nullcontext():
        try:
            if not registry.known(NAME, problem):
                return _on_a_new_card(plan, product)
            if product.caller.owns_out:
                return signals.held_back(_queue, plan, product)
            return _queue(plan, product)
        except torch.OutOfMemoryError:
            return Declined(Reason.NO_ROOM)
        except Exception as error:
            card = registry.broken(rig := rig_of(problem.device), error)
            if not plan.is_forced:
                registry.remember(rig, card)
            return Declined(card.fault)


def _on_a_new_card(plan: Plan, product: Product) -> Outcome:
    rig = rig_of(plan.problem.device)
    if stream.is_capturing(product.a.device) and not registry.recall(rig):
        return Declined(UNTESTED)
    registry.meet(rig)
    plan = make_plan(plan.problem, plan.policy, profile.machine())
    return run(plan, product) if plan.is_taken else Declined(plan.reason)


def _queue(plan: Plan, product: Product) -> Outcome:
    is_captured = stream.is_capturing(device := product.a.device)
    stopwatch = None if is_captured else stream.Stopwatch(device)
    is_strict = plan.policy.strict and not is_captured
    a, b, c = _stack(product.a), _stack(product.b), _room_for_result(product, is_strict)
    if not _fits(plan.workspace, plan, product, (a, b, c)):
        return Declined(Reason.NO_ROOM)
    verdict, reason, redone = Verdict(plan.methods[0]), plan.reason, None
    if plan.methods[0].needs_guard:
        verdict = _by_levels(plan, product, a, b, c, is_captured)
        reason = verdict.text(plan)
    if verdict.method is None:
        prices = TritonPrices(plan.problem, plan.policy, profile.machine(), NAME)
        may_split = prices.classical.tests_itself and not plan.policy.strict
        if not (may_split and _fits(prices.workspace(prices.classical), plan, product, (a, b, c))):
            return Declined(reason, verdict.refusal)
        verdict = verdict._replace(method=prices.classical)
    if verdict.method and verdict.method.tests_itself:
        redone = _by_pieces(verdict.method.kernel, product, a, b, c)
        if is_strict and redone:
            return Declined(Reason.REDONE)
        if split.is_transpose(a, b) and not c.is_complex():
            reason = Reason.SYMMETRIC
    if not _meet(c, product.out):
        product.out.copy_(c.view(product.out.shape))
    if stopwatch is None:
        return Done(product.out, NAME, verdict, f"{reason}; {Reason.CAPTURED}", None)
    return Queued(product.out, partial(_resolved, plan, verdict, reason, stopwatch.stop(redone)))


def _resolved(
    plan: Plan, verdict: Verdict, reason: str, read: Callable[[], tuple[float, int]]
) -> tuple[Done, float]:
    """A tile that is redone is taken to cost what it would have cost torch."""
    seconds, redone = read()
    share = redone / (plan.problem.batch * plan.problem.m * plan.problem.n)
    saving = seconds / (1 / plan.speedup + share) - seconds if plan.speedup else 0.0
    verdict = verdict._replace(redone=share) if share else verdict
    return Done(None, NAME, verdict, reason, saving), seconds


def _by_levels(
    plan: Plan, product: Product, a: Tensor, b: Tensor, c: Tensor, is_captured: bool
) -> Verdict:
    if reason := Reason.NO_WAIT if is_captured else guard.refusal(plan, product.alpha):
        return Verdict(None, reason)
    if split.is_transpose(a, b) and not plan.has_forced_tree:  # a triangle gains more
        return Verdict(None, Reason.UNEVEN)
    x, y, z = (each.view(-1, *each.shape[-2:]) for each in (a, b, c))
    verdict = levels.multiply(plan, x, y, product.conjugate, z)
    if verdict.method:
        _finish(product, c)
    return verdict._replace(factors=None, threshold=None)  # a record holds no memory of the device


def _fits(workspace: int | None, plan: Plan, product: Product, stacks: tuple[Tensor, ...]) -> bool:
    """Whether the policy allows it beside those of the stacks that are copies."""
    if workspace is None or plan.policy.max_workspace is None:
        return workspace is not None
    copies = (x for x, y in zip(stacks, product[:3], strict=True) if not _meet(x, y))
    return workspace + sum(x.nbytes for x in copies) <= plan.policy.max_workspace


def _by_pieces(kernel: Kernel, product: Product, a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    assert isinstance(kernel, Split)
    if not c.is_complex():
        bias = None if product.bias is None else _stack(product.bias)
        alpha, beta = float(product.alpha.real), float(product.beta.real)
        return split.multiply(kernel, a, b, split.Target(c, alpha, beta, bias))
    conjugates_a, conjugates_b = product.conjugate
    redone = split.multiply_complex(kernel, a, b, 1 if conjugates_a == conjugates_b else -1, c)
    if conjugates_b:
        c.conj_physical_()
    _finish(product, c)
    return redone


def _finish(product: Product, c: Tensor) -> None:
    if product.alpha != 1:
        c.mul_(product.alpha)
    if product.bias is not None:
        c.add_(_stack(product.bias), alpha=product.beta)


def _stack(x: Tensor) -> Tensor:
    """With one batch axis at most. It is a copy only if several cannot be merged."""
    return x if x.dim() <= 3 else x.flatten(0, -3)


def _room_for_result(product: Product, may_refuse: bool) -> Tensor:
    """`out` itself, unless it is an input too, or may have to be left as it was."""
    out: Tensor = product.out
    inputs = (x for x in (product.a, product.b, product.bias) if x is not None)
    if product.caller.owns_out and (may_refuse or any(_meet(out, x) for x in inputs)):
        out = out.new_empty(out.shape)
    return _stack(out)


def _meet(x: Tensor, y: Tensor) -> bool:
    """Whether their storages overlap, as two that wrap another library's memory may."""
    if x is y:
        return True
    p, q = x.untyped_storage(), y.untyped_storage()
    return -p.nbytes() < p.data_ptr() - q.data_ptr() < q.nbytes()
