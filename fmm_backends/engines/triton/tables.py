"""A method's coefficients as the tables that staging and gathering read."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fmm_backends.core.planner.method import Method
from fmm_backends.core.planner.schedule import Terms, flatten, flipped

Numbers = NDArray[Any]


class Sums(NamedTuple):
    """Sum s has the terms `starts[s]` to `starts[s + 1]` − 1, each a weight and what it is of."""

    starts: Tensor
    terms: Tensor
    weights: Tensor

    def on(self, device: torch.device) -> list[Tensor]:
        """Copies for one launch, so that no table outlives its stream or a graph's pool."""
        return [x.to(device, non_blocking=True) for x in self]


class Group(NamedTuple):
    """So many leaves that run together, and the `targets` in C that they add to."""

    leaves: int
    a: Sums
    b: Sums
    c: Sums
    targets: Tensor


class _Entries(NamedTuple):
    """One matrix's terms in the order of their leaves. A place is a row, a column and a part."""

    leaf: Numbers
    place: Numbers
    weight: Numbers

    def among(self, first: int, count: int) -> "_Entries":
        some = slice(*np.searchsorted(self.leaf, (first, first + count)))
        return _Entries(self.leaf[some] - first, self.place[some], self.weight[some])


@lru_cache(maxsize=32)
def groups(
    method: Method, most: int, conjugate: tuple[bool, bool], dtype: torch.dtype
) -> list[Group]:
    """Of at `most` so many leaves. For the split kernel, no sum exceeds its largest block."""
    schedule, rule = flatten(method.tree), np.array(method.complex_rule, float)
    rule[:, :2, 1] *= np.where(conjugate, -1, 1)
    sides = schedule.a, flipped(schedule.b), schedule.c
    a, b, c = (_with_parts(terms, rule[:, i]) for i, terms in enumerate(sides))
    leaves = len(rule) * (len(schedule.a.start) - 1)
    for side in (a, b) if method.kernel.splitting else ():
        norms = 2 ** np.ceil(np.log2(np.bincount(side.leaf, abs(side.weight))))
        side.weight[...] /= norms[side.leaf]
        c.weight[...] *= norms[c.leaf]
    places, block = np.unique(c.place, axis=0, return_inverse=True)
    first, last = np.full(len(places), leaves), np.zeros(len(places), int)
    np.minimum.at(first, block.ravel(), c.leaf)
    np.maximum.at(last, block.ravel(), c.leaf)

    def put(x: Numbers) -> Tensor:
        return torch.tensor(x, dtype=dtype if x.dtype.kind == "f" else torch.int64, device="cpu")

    def sums(owner: Numbers, count: int, terms: Numbers, weights: Numbers) -> Sums:
        return Sums(put(np.searchsorted(owner, range(count + 1))), put(terms), put(weights))

    def group(start: int) -> Group:
        count = min(most, leaves - start)
        x, y, z = (side.among(start, count) for side in (a, b, c._replace(place=block.ravel())))
        used, owner = np.unique(z.place, return_inverse=True)
        order = np.argsort(owner, kind="stable")
        visits = first[used] >= start, last[used] < start + count
        return Group(
            count,
            sums(x.leaf, count, x.place, x.weight),
            sums(y.leaf, count, y.place, y.weight),
            sums(owner[order], len(used), z.leaf[order], z.weight[order]),
            put(np.column_stack([places[used], *visits])),
        )

    return [group(start) for start in range(0, leaves, most)]


def _with_parts(terms: Terms, rule: Numbers) -> _Entries:
    """Each real product of a complex rule runs the whole tree. It has a weight for each part."""
    count = len(terms.start) - 1
    leaf = np.repeat(np.arange(count), np.diff(terms.start))
    each = [
        (
            leaf + product * count,
            np.column_stack([terms.row, terms.col, 0 * leaf + part]),
            terms.coef * rule[product, part],
        )
        for product, part in np.argwhere(rule)
    ]
    joined = [np.concatenate(column) for column in zip(*each, strict=True)]
    order = np.argsort(joined[0], kind="stable")
    return _Entries(*(column[order] for column in joined))
