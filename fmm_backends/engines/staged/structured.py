"""Weighs a product's zero blocks and symmetry against its plan, and cuts it into boxes."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from fmm_backends.core import guard
from fmm_backends.core.brent import Shape
from fmm_backends.core.dtypes import DTYPES
from fmm_backends.core.guard import ranges
from fmm_backends.core.planner.plan import Plan
from fmm_backends.core.routes import Reason
from fmm_backends.engines.product import Product, is_same_view
from fmm_backends.engines.staged import native, offers, recognition
from fmm_backends.engines.staged.boxes import Box, Splitter, Support, share_of_work
from fmm_backends.engines.staged.cost import NATIVE
from fmm_backends.engines.staged.recognition import Mirror
from fmm_backends.machine import library

_MOST_WORK = 0.8  # fewer zeros than that leaves are not worth the cuts
_OVERHEAD = 0.04  # the passes that find and finish the structure, over a classical product
_OWN_ROUTINE = 0.55  # its share of a full product's time, with its copy of the triangle
_LEAST_FAST_SIDE = 1024  # below it, a box's levels gain less than the cut costs
_LEAST_ZEROS_SIDE = 128


class Structure(NamedTuple):
    """The boxes of a product whose lines have supports `a` and `b`, and what was found in it.

    `share` is the boxes' predicted share of the framework's time, if the product was cut.
    """

    boxes: list[Box]
    a: Support
    b: Support
    reasons: tuple[Reason, ...] = ()
    mirrors: tuple[Mirror, ...] = ()
    share: float | None = None

    @classmethod
    def of(cls, plan: Plan, lower: bool, supports: tuple[Support, ...] = ()) -> "Structure":
        m, k, n = plan.problem.shape
        a, b = supports or (Support.full(m, k), Support.full(n, k))
        shortest = max(2, min(m, n) // 2) if plan.has_forced_tree else _LEAST_FAST_SIDE
        splitter = Splitter(a, b, partial(_gains, plan), shortest)
        return cls(splitter.boxes(Box(range(m), range(k), range(n), lower)), a, b)

    @property
    def adds(self) -> bool:
        return any(box.adds for box in self.boxes)

    def is_triangle(self, box: Box) -> bool:
        """Whether it is half of a dense product, which has no levels but may have a fast kernel."""
        return box.lower and self.a.core(box.rows) == self.b.core(box.columns) == box.inner

    @property
    def roundings(self) -> int:
        """Those between a term and its mirror image."""
        return 0 if all(x.is_exact for x in self.mirrors) else recognition.MIRROR_ROUNDINGS


def find(product: Product, plan: Plan) -> Structure | Reason | None:
    """The structure that is worth using, or why the framework must multiply, or neither."""
    a, b, threads = product.a, product.b, plan.problem.threads or 1
    if not plan.kernel_speedup or not (a.size and b.size) or recognition.is_ruled_out(a, b):
        return None
    x, y = recognition.corners(a), recognition.corners(b.mT)
    mirrors, work = tuple(recognition.mirrors(plan, product, x, y)), 1.0
    supports: tuple[Support, ...] = ()
    if _skips_zeros(plan) and not (x.all() and y.all()):
        supports = recognition.support(a, x, threads), recognition.support(b.mT, y, threads)
        work = share_of_work(*supports, a.shape[-1])
    if not mirrors and work > _MOST_WORK:
        return None
    is_lower = len(mirrors) == plan.problem.batch
    cut = Structure.of(plan, is_lower, supports)._replace(mirrors=mirrors)
    m, k, n = map(range, plan.problem.shape)
    uncut = [Box(m, k, n, dense=True)]
    # A framework's half-cost routine is for one buffer, of a type that BLAS has.
    is_gram = plan.problem.framework.has_gram and a.itemsize > 2 and is_same_view(a, b.mT)
    if cut.boxes != uncut and _pays(plan, time := _time(plan, cut, work), work, is_gram):
        found = {Reason.SYMMETRIC: is_lower, Reason.ZEROS: work <= _MOST_WORK}
        reasons = tuple(x for x in found if found[x]) or (Reason.MIRRORED,)
        cut = cut._replace(reasons=reasons, share=time / _OWN_ROUTINE if is_gram else time)
    elif is_gram:
        return Reason.GRAM
    elif mirrors and not plan.needs_structure:
        cut = cut._replace(boxes=uncut, reasons=(Reason.MIRRORED,))
    else:
        return None
    # A zero block may be skipped only against finite data. Finding the mirrors may have shown that.
    most, gain = max(x.peak for x in mirrors) if is_lower else math.inf, abs(product.alpha)
    peak = np.array(most, DTYPES[plan.problem.dtype].working)
    if most < math.inf and ranges.fits(plan, peak, peak, None, gain):
        return cut
    return guard.range_refusal(plan, *native.operands(a, b, threads), gain) or cut


def mirrored(product: Product, plan: Plan) -> Structure | None:
    """The exact symmetry of a classical product. A BLAS may round the two triangles apart."""
    a, b = product.a, product.b
    is_float = a.dtype.kind not in "iub" and a.size and b.size and library.extension
    if not is_float or recognition.is_ruled_out(a, b):
        return None
    found = recognition.mirrors(plan, product, recognition.corners(a), recognition.corners(b.mT))
    mirrors, full = tuple(x for x in found if x.is_exact), Support.full(0, 0)
    return Structure([], full, full, (Reason.MIRRORED,), mirrors) if mirrors else None


def plan_of(plan: Plan, cut: Structure, box: Box) -> Plan:
    if any(x.is_weighted for x in cut.mirrors):
        plan = offers.for_parts(plan)
    if cut.is_triangle(box):
        return offers.for_a_triangle(plan, box.shape)
    return offers.for_a_box(plan, box.shape, box.dense)


def _skips_zeros(plan: Plan) -> bool:
    """A forced tree runs on the whole product, unless the guard would refuse that."""
    is_free = not plan.has_forced_tree or plan.policy.is_entrywise
    return is_free and min(plan.problem.shape) >= _LEAST_ZEROS_SIDE


def _gains(plan: Plan, shape: Shape) -> bool:
    least = 1 if plan.has_forced_tree else _LEAST_FAST_SIDE
    return (
        min(shape[0], 2 * shape[1], shape[2]) >= least and offers.for_a_box(plan, shape).levels > 0
    )


def _time(plan: Plan, cut: Structure, work: float) -> float:
    """The boxes' predicted time, over that of the framework's full product."""
    total = math.prod(plan.problem.shape)
    dense = [x for x in cut.boxes if x.dense or cut.is_triangle(x)]
    rest = work / (1 + any(x.lower for x in cut.boxes)) - sum(x.terms for x in dense) / total
    time = (_OVERHEAD + max(rest, 0.0)) / plan.kernel_speedup
    return time + sum(x.terms / total / (plan_of(plan, cut, x).speedup or 1) for x in dense)


def _pays(plan: Plan, time: float, work: float, is_gram: bool) -> bool:
    """Whether the boxes beat both the framework and the plan for the whole, where that can run."""
    if is_gram:
        return time < _OWN_ROUTINE
    if plan.is_forced:
        return plan.engine == NATIVE
    is_refused = work <= _MOST_WORK and plan.policy.is_entrywise
    return time < 1 / max(1.0, plan.kernel_speedup if is_refused else plan.speedup or 1)
