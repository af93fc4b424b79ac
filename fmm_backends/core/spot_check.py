"""Tries tables on random numbers, which takes one pass where the Brent equations take m·k.

For any b and c, a rule has Σᵣ u[ip, r]·(b·v[:, r])·(c·w[:, r]) = Σⱼ b[p, j]·c[i, j]. The two sides
differ by a combination of the residuals of that row of u, and a random one is seldom zero unless
they all are. This only says where to look: no rule is accepted on its word.
"""

import random
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmm_backends.core.coded import Coded
from fmm_backends.core.stock import stock_dot

Floats = NDArray[np.float64]

_TRIALS = 32  # mod 2, a wrong row passes one with a chance of up to 3/4
_PRIMES = (65521, 65519, 65497)  # doubles add two million products of their residues exactly
_LARGEST = 10**30  # so that nothing overflows


class Misfit(NamedTuple):
    """For each row of u: if it is wrong mod a large prime, if it is mod 2, and by how much."""

    mod_prime: Floats
    mod_2: Floats
    squared: Floats


class SpotCheck:
    """Holds the rows of u, v and w end to end, so that any shape can be tried on them."""

    def __init__(self, *tables: Coded) -> None:
        denominators = {x.denominator for table in tables for x in table.values}
        self._primes = [
            next((p for p in primes if all(d % p for d in denominators)), None)
            for primes in (_PRIMES, (2,))
        ]
        self._residues = {p: _stacked(tables, partial(_residue, p)) for p in self._primes if p}
        self._floats = _stacked(tables, lambda x: max(-_LARGEST, min(x, _LARGEST)))
        bits = random.Random(0).randbytes(2 * _TRIALS * len(self._floats))
        self._random = np.frombuffer(bits, "<u2").reshape(-1, _TRIALS).astype(np.float64)

    def misfit(self, shape: tuple[int, int, int], is_c_transposed: bool = False) -> Misfit:
        """A prime that divides a denominator finds every row wrong."""
        mod_prime, mod_2 = (
            self._residuals(shape, is_c_transposed, p).any(1) if p else np.ones(shape[0] * shape[1])
            for p in self._primes
        )
        squared = np.square(self._residuals(shape, is_c_transposed, None)).sum(1)
        return Misfit(np.asarray(mod_prime, float), np.asarray(mod_2, float), squared)

    def _residuals(
        self, shape: tuple[int, int, int], is_c_transposed: bool, prime: int | None
    ) -> Floats:
        def reduced(x: Floats) -> Floats:
            return (x.astype(np.int64) % prime).astype(np.float64) if prime else x

        m, k, n = shape
        cuts = m * k, m * k + k * n
        u, v, w = np.split(self._residues[prime] if prime else self._floats, cuts)
        _, b, c = np.split(reduced(self._random) if prime else 2 * (self._random % 2) - 1, cuts)
        products = reduced(reduced(stock_dot(v.T, b)) * reduced(stock_dot(w.T, c)))
        c = c.reshape(n, m, -1).swapaxes(0, 1) if is_c_transposed else c.reshape(m, n, -1)
        wanted = (c[:, None] * b.reshape(k, n, -1)).sum(2).reshape(m * k, -1)
        return reduced(stock_dot(u, products) - wanted)


def _stacked(tables: Sequence[Coded], function: Callable[[int | Fraction], object]) -> Floats:
    return np.concatenate([table.map(function, np.float64) for table in tables])


def _residue(prime: int, x: int | Fraction) -> int:
    return x.numerator * pow(x.denominator, -1, prime) % prime
