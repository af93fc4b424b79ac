"""Gives equal rows of A equal rows of C, and likewise the columns of B.

A classical product does so by itself, and people find duplicates, break ties and take distances by
it. Any other route computes every line, and then copies each from the first of its equals. The two
have the same terms, so the copy keeps the promise.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fmm_backends.core.dtypes import Matrix
from fmm_backends.engines.product import Product
from fmm_backends.engines.staged import native


class Copies(NamedTuple):
    """With its `axes` in that order, line i of the result is to be line `first[i]`.

    The lines are numbered through the batch. They may cross its `shared` axes, which are the last.
    """

    axes: tuple[int, ...]
    shared: int
    first: Matrix

    def make(self, c: Matrix, threads: int) -> None:
        native.copy_lines(c.transpose(self.axes), self.first, threads)

    def would_change(self, bias: Matrix) -> bool:
        """Whether the lines that are copied might have other biases than their sources."""
        x, span = bias.transpose(self.axes), slice(-2 - self.shared, -1)
        return any(n > 1 and step for n, step in zip(x.shape[span], x.strides[span], strict=True))


def find(product: Product, threads: int, mirrors: Sequence[tuple[int, ...]] = ()) -> list[Copies]:
    """Those that are needed. At the places in `mirrors`, they keep the result symmetric."""
    a, b, last = product.a, product.b, product.a.ndim - 1
    sides = []
    for x, other, matrix in ((a, b, (last - 1, last)), (b, a, (last, last - 1))):
        shared = [i for i in range(last - 1) if not (other.strides[i] or mirrors)]
        axes = (*(i for i in range(last - 1) if i not in shared), *shared, *matrix)
        lines = x.transpose(axes)
        group = math.prod(lines.shape[-2 - len(shared) : -1])
        sides.append(Copies(axes, len(shared), native.first_equal(lines, group)))
    for place in mirrors:
        _merge(*(side.first.reshape(a.shape[:-1])[place] for side in sides))
    return [side for side in sides if (side.first != np.arange(side.first.size)).any()]


def are_alike(x: Matrix, y: Matrix) -> bool:
    """Whether two matrices have their equal rows in the same places."""
    return np.array_equal(native.first_equal(x, len(x)), native.first_equal(y, len(y)))


def _merge(rows: Matrix, columns: Matrix) -> None:
    """Makes lines equal in both that are so in either. Weights of zero can set the two apart."""
    start = rows[0]
    links, first = (rows - start, columns - start), np.minimum(rows, columns) - start
    while not all(np.array_equal(first, first[link]) for link in links):
        for link in links:
            np.minimum.at(first, link, first.copy())
            first = first[link]
    rows[:] = columns[:] = first + start
