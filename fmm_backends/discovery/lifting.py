"""From a rule mod 2 to a rule over the integers, by giving each of its ones a sign.

A Brent equation with t terms ±1 and right side d needs (t − d)/2 of them to be negative. The
parity of that count is linear in the sign bits: this is Hensel's step from mod 2 to mod 4, kept to
the ones that are there, so that nnz, Q and E stay as they are. Parity settles the equations with
up to three terms. For longer ones, a few solutions are tried.
"""

import itertools
import random
from collections import defaultdict

from fmm_backends.core.brent import Shape
from fmm_backends.core.rule import Rule
from fmm_backends.discovery.schemes import Scheme, ones

_ATTEMPTS = 32

# Sets of sign bits are integer masks. Bit 0 is no sign but the constant 1.
_Equation = tuple[list[int], int]  # the sign bits of each term, and how many terms are negative


def lift(scheme: Scheme, shape: Shape) -> Rule | None:
    """A rule over {−1, 0, 1} that equals the scheme mod 2, or None if none was found."""
    bits = (1 << position for position in itertools.count(1))
    signed = [[{entry: next(bits) for entry in ones(x)} for x in product] for product in scheme]
    signs = _solve(_equations(signed), next(bits).bit_length())
    if signs is None:
        return None

    m, k, n = shape
    u, v, w = ([[0] * len(scheme) for _ in range(size)] for size in (m * k, k * n, m * n))
    for r, product in enumerate(signed):
        for factor, table, strides in zip(
            product, (u, v, w), ((k, 1), (n, 1), (1, n)), strict=True
        ):
            for (row, column), bit in factor.items():
                table[row * strides[0] + column * strides[1]][r] = -1 if signs & bit else 1
    return Rule(u, v, w, shape=shape)


def _equations(signed: list[list[dict[tuple[int, int], int]]]) -> list[_Equation]:
    terms = defaultdict(list)
    for product in signed:
        for (a, x), (b, y), (c, z) in itertools.product(*(factor.items() for factor in product)):
            terms[a, b, c].append(x | y | z)
    return [(masks, len(masks) // 2) for masks in terms.values()]  # d = t mod 2, as the rule holds


def _solve(equations: list[_Equation], width: int) -> int | None:
    """The mask of the negative entries."""
    echelon: dict[int, int] = {}  # by highest bit
    for masks, negatives in equations:
        row = sum(masks) | negatives & 1  # the terms come from different products: no bit repeats
        while row.bit_length() in echelon:
            row ^= echelon[row.bit_length()]
        if row == 1:
            return None
        if row:
            echelon[row.bit_length()] = row

    generator = random.Random(0)
    signs = 1
    for _ in range(_ATTEMPTS):
        for length in sorted(echelon):
            signs ^= _parity(echelon[length] & signs) << (length - 1)
        if all(sum(_parity(x & signs) for x in masks) == count for masks, count in equations):
            return signs
        signs = generator.getrandbits(width) | 1
    return None


def _parity(mask: int) -> int:
    return mask.bit_count() & 1
