"""Runs a tree: stages a group of leaves, multiplies them as a stack, gathers, and goes on.

The guard is the CPU's, in its form that never branches on the data. So the host waits once, for
all its answers together.
"""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from fmm_backends.core import guard
from fmm_backends.core.guard import Verdict
from fmm_backends.core.planner.method import Method
from fmm_backends.core.planner.plan import Plan
from fmm_backends.core.planner.workspace import temporaries_fit
from fmm_backends.core.routes import Reason
from fmm_backends.core.scaling import Factors
from fmm_backends.core.scanner import moments_of
from fmm_backends.core.summation import ceil_div
from fmm_backends.engines.portable import duplicates, symmetry
from fmm_backends.engines.portable.product import by_chains
from fmm_backends.engines.triton import launching, split, tables
from fmm_backends.engines.triton.kernels import blocks
from fmm_backends.engines.triton.prices import leaf_bytes, padded
from fmm_backends.engines.triton.scanner import DeviceScanner

Conjugate = tuple[bool, bool]

_TRIED_AT_ONCE = 256  # leaves of a trial


def multiply(plan: Plan, a: Tensor, b: Tensor, conjugate: Conjugate, c: Tensor) -> Verdict:
    """c = a·b, unless the verdict is a refusal.

    A rule gives equal lines and mirror images unequal bits, which are then copied. Where there is
    no room to find those, operands that may have any are refused.
    """
    x, y = _parts(a), _parts(b)
    scanners = [*map(DeviceScanner, x)], [DeviceScanner(part.mT) for part in y]
    provisos = guard.provisos(plan, *scanners, guard.Context(_on_trial), plan.methods)
    has_room, found = temporaries_fit(plan.problem, plan.policy), None
    common = {} if has_room else {Reason.UNEVEN: ~symmetry.may_mirror(x, y)}
    if plan.policy.is_entrywise:
        found = duplicates.Duplicates.of(x, y) if has_room else None
        common[Reason.UNTOLD] = found.is_complete if found else ~duplicates.may_have(x, y)
    verdict = _first_to_stand([(x.verdict, x.conditions | common) for x in provisos])
    if verdict.method:
        most = max(1, plan.workspace // leaf_bytes(plan.problem, verdict.method))
        _multiply(verdict.method, verdict.factors, a, b, conjugate, c, most)
        if has_room:
            x, y = (
                (z[0], -z[1]) if flips else z for z, flips in zip((x, y), conjugate, strict=True)
            )
            alike = symmetry.symmetrised(c, x, y)
            c.copy_(found.copied(alike) if found else alike)
    return verdict


def _first_to_stand(provisos: list[tuple[Verdict, dict[Reason, Tensor]]]) -> Verdict:
    """This is the one wait."""
    answers = iter(torch.stack([x for _, each in provisos for x in each.values()]).tolist())
    for verdict, conditions in provisos:
        if not (faults := [x for x, holds in zip(conditions, answers, strict=False) if not holds]):
            return verdict
    return Verdict(None, faults[0])


def _on_trial(
    method: Method, a: Sequence[Tensor], b: Sequence[Tensor], _: Tensor | None
) -> Sequence[Tensor]:
    if not method.needs_guard:
        return by_chains(method, a, b)
    x, y = (torch.complex(*z) if len(z) > 1 else z[0] for z in (a, b))
    c = x.new_empty((*x.shape[:-1], y.shape[-1]))
    _multiply(method, None, x, y, (False, False), c, _TRIED_AT_ONCE)
    return _parts(c)


def _parts(x: Tensor) -> tuple[Tensor, ...]:
    return torch.view_as_real(x).unbind(-1) if x.is_complex() else (x,)


def _multiply(
    method: Method,
    factors: Factors | None,
    a: Tensor,
    b: Tensor,
    conjugate: Conjugate,
    c: Tensor,
    most: int,
) -> None:
    """With at `most` so many leaves at once."""
    (batch, *whole), real = (*a.shape, b.shape[-1]), _parts(c)[0]
    factors = factors or Factors(*(real.new_ones(batch, side) for side in whole))
    groups = tables.groups(method, most, conjugate, real.dtype)
    (m, k, n), count = map(ceil_div, whole, method.tree.grid), groups[0].leaves
    splits = bool(method.kernel.splitting)
    x = _Staging(a, factors.for_a(), (m, k), count, splits)
    y = _Staging(b.mT, factors.for_b(), (n, k), count, splits)
    products, units = real.new_empty(count, m, n), torch.stack([x.units, y.units], -1)
    for i, group in itertools.product(range(batch), groups):
        s, t, out = x.leaves(i, group.a), y.leaves(i, group.b), products[: group.leaves]
        if splits:
            split.multiply_untested(s, t, out)
        else:
            torch.bmm(s, t.mT, out=out)
        _gather(group, out, units[i], real[i], factors.rows[i], factors.columns[i])


class _Staging:
    """A stack of lines under a `scale`, and room for `count` sums of its blocks of `shape`.

    If it `splits` them, each matrix is also divided by the one of its `units` that takes its
    largest entry into [2¹⁴, 2¹⁵).
    """

    def __init__(
        self,
        x: Tensor,
        scale: tuple[Tensor, Tensor],
        shape: tuple[int, int],
        count: int,
        splits: bool,
    ) -> None:
        self._real, self._shape, self._splits = _parts(x)[0], shape, splits
        self._scale = scale[0].contiguous(), scale[1].contiguous()
        self._room = self._real.new_empty(count, *padded(*shape) if splits else shape)
        self.units = self._real.new_ones(len(x))
        if splits:
            lines, _ = moments_of([*map(DeviceScanner, _parts(x))], self._scale)
            exponents = (lines.peak.amax(-1).view(torch.int32) >> 23).clamp(15, 254)
            self.units = ((exponents - 14) << 23).view(torch.float32)

    def leaves(self, matrix: int, sums: tables.Sums) -> Tensor:
        x, count, (height, pitch) = self._real[matrix], len(sums.starts) - 1, self._room.shape[1:]
        out = self._room[:count].view(torch.float16 if self._splits else x.dtype)
        factors = *(z[matrix] for z in self._scale), 1 / self.units[matrix]
        source = x, *x.stride(), *x.shape, *factors, *sums.on(x.device), count, *self._shape
        block = launching.block_for(x.device, height, pitch)
        programs = count * ceil_div(height, block[0]) * ceil_div(pitch, block[1])
        launching.launch(blocks.stage, programs, *source, out, height, pitch, *block, self._splits)
        return out


def _gather(
    group: tables.Group, products: Tensor, units: Tensor, c: Tensor, rows: Tensor, columns: Tensor
) -> None:
    (m, n), targets = products.shape[1:], group.targets.to(c.device, non_blocking=True)
    source = products, m, n, units, *group.c.on(c.device), targets, len(targets)
    target = c, *c.stride(), *c.shape, rows.contiguous(), columns.contiguous()
    block = launching.block_for(c.device, m, n)
    programs = len(targets) * ceil_div(m, block[0]) * ceil_div(n, block[1])
    launching.launch(blocks.gather, programs, *source, *target, *block)
