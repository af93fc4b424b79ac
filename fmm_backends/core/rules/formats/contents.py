"""What every reader returns: tables that have passed the Brent equations, and their notes."""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from fmm_backends.core import brent
from fmm_backends.core.brent import Shape, Table
from fmm_backends.core.coded import Coded
from fmm_backends.core.rules.formats import limits
from fmm_backends.core.spot_check import SpotCheck


class Contents(NamedTuple):
    """The fields of a `Rule`. Readers make one only through the functions here."""

    u: Table
    v: Table
    w: Table
    shape: Shape
    name: str
    source: str | None = None
    licence: str | None = None


def verified(
    u: Table, v: Table, w: Table, name: str, shape: Sequence[int] | None = None
) -> Contents:
    """The rule in tables that are laid out as ours are."""
    rule = Contents(*brent.well_formed(u, v, w, shape), name)
    brent.check(_coded(rule), rule.shape)
    return rule


def _coded(rule: Contents) -> list[Coded]:
    tables = [Coded(rule.u), Coded(rule.v), Coded(rule.w)]
    limits.check_coefficients(tables, rule.shape)
    return tables


def either_way(u: Table, v: Table, w: Table, name: str) -> Contents:
    """The rule in tables whose w may index C or its transpose."""
    return best_fitting([(u + v + w, [brent.shape_of(len(u), len(v), len(w))])], name)


def best_fitting(readings: Iterable[tuple[Table, Sequence[Shape]]], name: str) -> Contents:
    """Likewise. A reading has the rows of u, v and w end to end, and the shapes that they may have.

    A rule that holds only mod 2 or approximately still fits best in its right layout, so that the
    error can say what kind of rule it is.
    """
    layouts = []
    for rows, shapes in readings:
        check = SpotCheck(Coded(rows))
        for shape, is_transposed in itertools.product(shapes, (False, True)):
            mod_prime, mod_2, squared = check.misfit(shape, is_transposed)
            misfit = mod_prime.any(), mod_2.any(), squared.sum()
            layouts.append((misfit, rows, shape, is_transposed))
        del check  # it is large
    _, rows, (m, k, n), is_transposed = min(layouts, key=lambda layout: layout[0])
    u, v, w = rows[: m * k], rows[m * k : -m * n], rows[-m * n :]
    rule = Contents(u, v, untransposed(w, m, n) if is_transposed else w, (m, k, n), name)
    brent.check(_coded(rule), rule.shape, "w fits no better with C transposed")
    return rule


def untransposed(w: Table, m: int, n: int) -> Table:
    """The rows of w in the order of C, from a format that has C[i, j] in row j·m + i."""
    if len(w) != m * n:
        raise ValueError(f"w covers {len(w)} entries of C, but a {m}×{n} matrix has {m * n}")
    return tuple(w[j * m + i] for i in range(m) for j in range(n))
