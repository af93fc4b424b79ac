"""Exact coefficients, and the Brent equations that make three tables of them a rule."""

import math
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from numbers import Rational, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmm_backends.core.coded import Coded
from fmm_backends.core.spot_check import SpotCheck
from fmm_backends.core.stock import stock_dot

Exact = int | Fraction
Table = tuple[tuple[Exact, ...], ...]
Rows = Iterable[Iterable[Any]]
Shape = tuple[int, int, int]

AXES = ((0, 1), (1, 2), (0, 2))  # the dimensions of (m, k, n) that A, B and C have
_APPROXIMATE = Fraction(1, 20)  # residuals below this come from a numerical search, not a slip
_LARGE = 10**6  # terms in all the Brent equations; above, a spot check goes first


def simplest(value: Exact) -> Exact:
    """The same number, as an int if it is whole."""
    return int(value.numerator) if value.denominator == 1 else value


def _exact(name: str, value: object) -> Exact:
    try:
        if isinstance(value, Rational):
            return simplest(Fraction(int(value.numerator), int(value.denominator)))
        if isinstance(value, str):
            if "e" not in value.lower():
                return simplest(Fraction(value))
            value = float(value)  # Fraction would expand any exponent, however large
        if isinstance(value, Real):
            number = float(value)
            if number.is_integer():
                return int(number)
            short = Fraction(number).limit_denominator(10**6)  # 0.1 means 1/10
            return short if float(short) == number else Fraction(number)
    except (ValueError, ZeroDivisionError, OverflowError):
        pass
    raise ValueError(f"{name} has the entry {value!r}; entries are finite numbers such as '1/2'")


def exact_table(name: str, rows: Rows) -> Table:
    """A non-empty rectangular table of ints and Fractions."""
    known: dict[int, Exact] = {}  # by id, since hashing a Fraction is slow
    alive = []  # or an id could be used again

    def exact(value: object) -> Exact:
        alive.append(value)
        known[id(value)] = number = _exact(name, value)
        return number

    def converted(row: Iterable[Any]) -> tuple[Exact, ...]:
        return tuple([x if type(x) is int else known.get(id(x)) or exact(x) for x in row])

    try:
        lists = [row.tolist() if isinstance(row, np.ndarray) else row for row in rows]
        if any(isinstance(row, str | dict) for row in lists):
            raise TypeError
        table = tuple(map(converted, lists))
    except TypeError:
        raise ValueError(
            f"{name} must be a table with one row per matrix entry and one column per product"
        ) from None
    lengths = sorted({len(row) for row in table})
    if len(lengths) != 1 or lengths == [0]:
        raise ValueError(f"{name} must have non-empty rows of one length, not of lengths {lengths}")
    return table


def shape_of(mk: int, kn: int, mn: int, claimed: Sequence[int] | None = None) -> Shape:
    """The (m, k, n) for which A, B and C have these numbers of entries."""
    m, k, n = math.isqrt(mk * mn // kn), math.isqrt(mk * kn // mn), math.isqrt(kn * mn // mk)
    rows = f"u, v and w have {mk}, {kn} and {mn} rows"
    if (m * k, k * n, m * n) != (mk, kn, mn):
        raise ValueError(f"{rows}, but a rule of shape (m, k, n) needs m·k, k·n and m·n")
    if claimed is not None and not (isinstance(claimed, Iterable) and [*claimed] == [m, k, n]):
        raise ValueError(f"shape is {claimed!r}, but {rows}, which makes it {(m, k, n)}")
    return m, k, n


def verified(
    u: Rows, v: Rows, w: Rows, shape: Sequence[int] | None = None
) -> tuple[Table, Table, Table, Shape]:
    """The exact tables and their shape. Raises ValueError, with the cause, if they are no rule."""
    u, v, w, shape = well_formed(u, v, w, shape)
    check([Coded(u), Coded(v), Coded(w)], shape)
    return u, v, w, shape


def well_formed(
    u: Rows, v: Rows, w: Rows, shape: Sequence[int] | None
) -> tuple[Table, Table, Table, Shape]:
    """The first half of `verified`, which leaves out the equations."""
    u, v, w = exact_table("u", u), exact_table("v", v), exact_table("w", w)
    if not len(u[0]) == len(v[0]) == len(w[0]):
        raise ValueError(
            "u, v and w must each have one column per product, "
            f"not {len(u[0])}, {len(v[0])} and {len(w[0])} columns"
        )
    return u, v, w, shape_of(len(u), len(v), len(w), shape)


def _residuals(tables: Sequence[Coded], shape: Shape) -> tuple[Callable[[int], NDArray[Any]], int]:
    """How far the Brent equations of a row of u are off, in whole numbers; and what 1 is.

    Σᵣ u[ip, r]·v[qj, r]·w[st, r] must be 1 if p=q, i=s and j=t, and else 0.
    """
    _, k, n = shape
    one = math.prod(table.denominator for table in tables)
    tops = (max(1, max(table.values), -min(table.values)) for table in tables)
    largest = one * (1 + tables[0].rank * math.prod(tops))
    # Floats hold integers up to a limit exactly, in any order of summation; Python's ints hold all.
    dtype: type = object
    if largest < 2**53:
        dtype = np.float32 if largest < 2**24 else np.float64
    iu, iv, iw = (np.ascontiguousarray(table.cleared(dtype).T) for table in tables)

    def of(entry: int) -> NDArray[Any]:
        i, p = divmod(entry, k)
        used = np.flatnonzero(iu[:, entry])
        residual = stock_dot((iv[used] * iu[used, entry, None]).T, iw[used])
        residual[p * n + np.arange(n), i * n + np.arange(n)] -= one
        return residual

    return of, one


def check(
    tables: Sequence[Coded],
    shape: Shape,
    advice: str = "the rows of all three must be in row-major order",
) -> None:
    """Raises ValueError unless u, v and w meet the Brent equations exactly.

    Large tables are refused on their worst rows, if a spot check finds any, or else on the first
    that fails. `advice` ends the message for tables that are plainly wrong.
    """
    m, k, n = shape
    residual_of, one = _residuals(tables, shape)
    suspects = []
    if is_large := (m * k * n) ** 2 * tables[0].rank > _LARGE:
        suspects = sorted({int(x.argmax()) for x in SpotCheck(*tables).misfit(shape)})
    failures, worst, where, all_even = 0, 0, (0, 0, 0), one % 2 == 1
    for entry in dict.fromkeys([*suspects, *range(m * k)]):
        if failures and is_large and entry not in suspects:
            break
        residual = residual_of(entry)
        if wrong := int(np.count_nonzero(residual)):
            failures += wrong
            all_even = all_even and not np.count_nonzero(residual % 2)
            b, c = divmod(int(np.argmax(abs(residual))), m * n)
            if abs(residual[b, c]) > worst:
                worst, where = int(abs(residual[b, c])), (entry, b, c)
    if not failures:
        return

    subject = "u, v and w are not a rule for ⟨{},{},{}⟩".format(*shape)
    if all_even:
        raise ValueError(f"{subject}: they are valid only mod 2, and floating point needs more")
    if Fraction(worst, one) < _APPROXIMATE:
        raise ValueError(
            f"{subject}: they are approximate, off by up to {worst / one:.1e}; "
            "give exact coefficients such as '1/3'"
        )
    a, b, c = where
    count, which = (f"at least {failures}", "worst found") if is_large else (failures, "worst")
    raise ValueError(
        f"{subject}: {count} of the Brent equations fail, "
        f"the {which} being that for "
        f"A{list(divmod(a, k))}·B{list(divmod(b, n))} in C{list(divmod(c, n))}; {advice}"
    )
