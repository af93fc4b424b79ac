"""Gives equal lines equal results on the portable engine. No shape depends on the data."""

import math
from typing import NamedTuple

import numpy as np
from array_api_compat import array_namespace, device

from fmm_backends.core.dtypes import Array
from fmm_backends.core.guard.parts import Parts
from fmm_backends.core.scanner import constant, digits

_HEAD = 32  # entries, which tell most lines apart
_ODD = 0x2545F491, 0x61C88647, 0x5BD1E995


class Duplicates(NamedTuple):
    """For the rows of A and the columns of B, numbered through the batch: the first equal line.

    Unless it `is_complete`, a collision of hashes may have hidden some.
    """

    rows: Array
    columns: Array
    is_complete: Array

    @classmethod
    def of(cls, a: Parts, b: Parts) -> "Duplicates":
        rows, has_rows = _first_equal(a)
        columns, has_columns = _first_equal(tuple(part.mT for part in b))
        return cls(rows, columns, has_rows & has_columns)

    def copied(self, c: Array) -> Array:
        """`c` with each line taken from the first of its equals."""
        xp = array_namespace(c)
        for first in (self.columns, self.rows):
            c = xp.matrix_transpose(c)
            c = xp.reshape(xp.take(xp.reshape(c, (-1, c.shape[-1])), first, axis=0), c.shape)
        return c


def may_have(a: Parts, b: Parts) -> Array:
    """Whether two lines of a matrix begin alike."""
    xp, count = array_namespace(*a), min(_HEAD, a[0].shape[-1])
    heads = tuple(x[..., :count] for x in a), tuple(x[..., :count, :].mT for x in b)
    hashes = (xp.sort(_hashes(head), axis=-1) for head in heads)
    rows, columns = (xp.any(x[..., 1:] == x[..., : x.shape[-1] - 1]) for x in hashes)
    return rows | columns


def _first_equal(parts: Parts) -> tuple[Array, Array]:
    xp, (*batch, lines, k) = array_namespace(*parts), parts[0].shape
    own = xp.arange(math.prod(batch) * lines, device=device(parts[0]))
    hashes = xp.reshape(_hashes(parts), (-1,))
    hashes = hashes + xp.astype(own // lines, hashes.dtype) * _ODD[0]
    order = xp.argsort(hashes, stable=True)
    start, stop = (
        xp.searchsorted(xp.take(hashes, order), hashes, side=x) for x in ("left", "right")
    )
    first = xp.astype(xp.take(order, start), own.dtype)
    is_equal = first // lines == own // lines
    for part in parts:
        rows = xp.reshape(part, (-1, k))
        is_equal = is_equal & xp.all(xp.take(rows, first, axis=0) == rows, axis=-1)
    return xp.where(is_equal, first, own), xp.all(is_equal | (stop - start <= 2))


def _hashes(parts: Parts) -> Array:
    """In integers that wrap around, since a sum of floats may depend on where a line lies."""
    xp, total = array_namespace(*parts), 0
    weights = np.random.default_rng(0).integers(1 << 30, size=(2, parts[0].shape[-1])) * 2 + 1
    for part, each in zip(parts, weights, strict=False):
        whole, last_place = digits(part)
        exponent = xp.astype(xp.round(xp.log2(xp.where(whole > 0, last_place, 1.0))), whole.dtype)
        words = xp.where(part < 0, -whole, whole) + exponent * _ODD[1]
        words = words * constant(each, part, whole.dtype)
        total = total + xp.sum((words ^ (words >> 15)) * _ODD[2], axis=-1, dtype=whole.dtype)
    return total
