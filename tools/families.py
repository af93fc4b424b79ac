"""A generator of awkward operands: a kind of entries, bent by distortions, plus other parts.

Matrices are made as lines × inner, so that one recipe serves A and the transpose of B. Both
operands of a pair draw on one `shared` stream, which lets their lines point the same way.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from fmm_backends.experiments.regular import REGULAR, Matrix, Shape

__all__ = ["Family", "Knobs", "Matrix", "at_the_ends"]


def _coordinates(shape: Shape) -> tuple[Matrix, Matrix]:
    return np.arange(shape[0])[:, None] / shape[0], np.arange(shape[1]) / shape[1]


def _tiled_signs(own: Generator, shared: Generator, shape: Shape) -> Matrix:
    """Blocks that are equal up to sign, so that a rule's block sums add up in phase."""
    parts = int(shared.choice([2, 4, 8]))
    i, k = ((x * parts).astype(int) for x in _coordinates(shape))
    pattern = shared.choice([-1, 1], -(-shape[1] // parts))[
        np.arange(shape[1]) % (shape[1] // parts)
    ]
    sizes = own.uniform(0.5, 1, shape if shared.random() < 0.5 else (shape[0], 1))
    return np.asarray(own.choice([-1, 1], (parts, parts))[i, k] * pattern * sizes)


def _low_rank(own: Generator, shared: Generator, shape: Shape) -> Matrix:
    rank = int(shared.choice([1, 2, 8]))
    return own.standard_normal((shape[0], rank)) @ shared.standard_normal((rank, shape[1]))


def _waves(own: Generator, shared: Generator, shape: Shape) -> Matrix:
    i, k = _coordinates(shape)
    return np.asarray(np.cos(shared.uniform(1, 60) * k * (1 + own.random() * i) + own.random()))


def _smooth(own: Generator, shared: Generator, shape: Shape) -> Matrix:
    i, k = _coordinates(shape)
    return np.asarray(1 / (own.uniform(0.01, 2) + i + k))


def _kronecker(own: Generator, shared: Generator, shape: Shape) -> Matrix:
    """Every block is a multiple of the same one, or every block of entries is."""
    parts = int(shared.choice([2, 4, 8, 16]))
    kind = KINDS[str(shared.choice(["gaussian", "uniform", "low rank", "constant lines"]))]
    small = kind(own, shared, (-(-shape[0] // parts), -(-shape[1] // parts)))
    factors = own.choice([-1, 1, own.uniform(0.5, 1)], (parts, parts))
    pair = (factors, small) if shared.random() < 0.7 else (small, factors)
    return np.kron(*pair)[: shape[0], : shape[1]]


def _geometric(own: Generator, shared: Generator, shape: Shape) -> Matrix:
    """Lines that rise or fall at one rate. If one operand's do each, all terms are equal."""
    rate = shared.uniform(0, 3) * own.choice([-1, 1])
    return np.asarray(own.uniform(1, 2, (shape[0], 1)) * np.exp(rate * _coordinates(shape)[1]))


def _quantised(own: Generator, shared: Generator, shape: Shape) -> Matrix:
    steps = np.round(own.uniform(0.5, 6) * own.standard_normal(shape) + shared.choice([0, 5]))
    return np.asarray(steps * own.uniform(1, 2, (shape[0], 1)))


KINDS: dict[str, Callable[[Generator, Generator, Shape], Matrix]] = {
    "gaussian": lambda own, _, shape: own.standard_normal(shape),
    "uniform": lambda own, _, shape: own.random(shape),
    "constant": lambda own, _, shape: np.full(shape, own.uniform(1, 2)),
    "nearly constant": lambda own, _, shape: own.uniform(1, 2) + 1e-6 * own.random(shape),
    "constant lines": lambda own, _, shape: own.uniform(1, 2, (shape[0], 1)) + np.zeros(shape),
    "two values": lambda own, _, shape: own.choice(own.uniform(0.1, 2, 2), shape),
    "rectified": lambda own, _, shape: np.maximum(own.standard_normal(shape), 0),
    "heavy-tailed": lambda own, _, shape: own.standard_t(own.uniform(1, 4), shape),
    "log-normal": lambda own, _, shape: own.lognormal(0, own.uniform(0.5, 3), shape),
    "tiled signs": _tiled_signs,
    "low rank": _low_rank,
    "waves": _waves,
    "smooth": _smooth,
    "Kronecker": _kronecker,
    "geometric": _geometric,
    "quantised": _quantised,
}

# A distortion gives each entry's factor. `small` runs from 1, for no effect, towards 0.
Distortion = Callable[[Generator, Generator, Shape, float], Matrix]


def _faded(mask: Callable[[Generator, Generator, Matrix, Matrix], Matrix]) -> Distortion:
    """The entries under a mask, a function of their coordinates in [0, 1), become small."""
    return lambda own, shared, shape, small: np.where(
        mask(own, shared, *_coordinates(shape)), small, 1.0
    )


def _thinned(share: float) -> Distortion:
    """The first of the lines, at least one, become sparse."""

    def distortion(own: Generator, shared: Generator, shape: Shape, small: float) -> Matrix:
        return np.asarray((own.random(shape) < small**0.5) | (_coordinates(shape)[0] > share))

    return distortion


def _one_bad_entry(own: Generator, shared: Generator, shape: Shape, small: float) -> Matrix:
    """One line is small on a random half of the indices; its twin may be on the other half."""
    factors = np.ones(shape)
    factors[own.integers(shape[0]), shared.integers(2, size=shape[1]) == own.integers(2)] = small
    return factors


def _checkered(own: Generator, shared: Generator, i: Matrix, k: Matrix) -> Matrix:
    parts = shared.choice([2, 3, 4, 16])
    return np.asarray(((i * parts).astype(int) + (k * parts).astype(int)) % 2 == 1)


DISTORTIONS: dict[str, Distortion] = {
    "graded lines": lambda own, _, shape, small: small ** own.random((shape[0], 1)),
    "graded inner": lambda own, _, shape, small: small ** own.random(shape[1]),
    "decaying": lambda own, _, shape, small: small ** (4 * abs(np.subtract(*_coordinates(shape)))),
    "sparse": _thinned(1.0),
    "half sparse": _thinned(0.49),
    "few sparse": _thinned(0.04),
    "one bad entry": _one_bad_entry,
    "triangular": _faded(lambda own, shared, i, k: k > i),
    "banded": _faded(lambda own, shared, i, k: abs(k - i) > own.choice([0.001, 0.02, 0.2])),
    "checkered": _faded(_checkered),
    "corner": _faded(lambda own, shared, i, k: (i < own.random()) & (k < own.random())),
    "shared spike": _faded(lambda own, shared, i, k: k != k[shared.integers(len(k) // 8)]),
    "faded indices": _faded(
        lambda own, shared, i, k: np.arange(len(k)) % shared.integers(2, 9) > 0
    ),
    "spiked half": _faded(lambda own, shared, i, k: (i < 0.5) & (k != k[shared.integers(len(k))])),
}


def _diagonal(own: Generator, shared: Generator, shape: Shape) -> Matrix:
    where = np.arange(shape[0])[:, None] * shape[1] // shape[0]
    return np.asarray(np.arange(shape[1]) == where, float)


def _spikes(own: Generator, shared: Generator, shape: Shape) -> Matrix:
    """A few inner indices, evenly spaced or not, at which many lines are large."""
    count, k = int(shared.choice([1, 2, 4, 8, 16])), shape[1]
    even = shared.integers(4) + np.arange(count) * (k // count)
    x, where = (
        np.zeros(shape),
        even % k if shared.random() < 0.7 else shared.integers(k, size=count),
    )
    x[:, where] = own.uniform(0.5, 1, (shape[0], count))
    return np.asarray(x * (own.random((shape[0], 1)) < shared.choice([0.03, 0.5, 1])))


# What may be added to an operand, at any weight.
PARTS: dict[str, Callable[[Generator, Generator, Shape], Matrix]] = {
    "diagonal": _diagonal,
    "spikes": _spikes,
    "sparse": lambda own, _, shape: own.random(shape) * (own.random(shape) < own.uniform(0, 0.03)),
    "constant": lambda own, _, shape: np.ones(shape),
    "noise": KINDS["gaussian"],
    "low rank": _low_rank,
}


class Knobs(NamedTuple):
    """A family's parameters, each from 0 to 1.

    Attributes:
        strength: at 0 nothing is distorted; at 1, small entries are below roundoff.
        first, second: the weights of the added parts, from far below the entries to far above.
        size: a factor of up to two on the entries, which moves their sums among the binades.
    """

    strength: float = 0.0
    first: float = 0.0
    second: float = 0.0
    size: float = 0.0


class Family(NamedTuple):
    """A recipe for a pair of operands, drawn from `seed`."""

    seed: int

    def operands(self, shape: tuple[int, int, int], knobs: Knobs, dtype: str) -> list[Matrix]:
        """A and B."""
        (m, k, n), small = shape, (float(np.finfo(dtype).eps) / 16) ** knobs.strength
        sides = []
        for side, lines in enumerate((m, n)):
            recipe, parts = self._recipe(side), self._parts(side, (lines, k))
            if recipe.kind in REGULAR:
                own, _ = self._streams(side, 4)
                x = REGULAR[recipe.kind](own, (lines, k), knobs.strength, knobs.size)
            else:
                x = self._entries(side, (lines, k)) * (1 + knobs.size)
            for bend in recipe.bends:
                x = x * DISTORTIONS[bend](*self._streams(side, 2), (lines, k), small)
            for part, knob in zip(parts, (knobs.first, knobs.second), strict=False):
                x = x + part * 10 ** (9 * knob - 4)
            sides.append(x.astype(dtype))
        return [sides[0], sides[1].T]

    def _streams(self, side: int, use: int) -> tuple[Generator, Generator]:
        return np.random.default_rng([self.seed, side, use]), np.random.default_rng([self.seed, 3])

    def _recipe(self, side: int) -> "_Recipe":
        alike, regular = np.random.default_rng(self.seed).random(2) < (0.6, 0.4)
        rng = np.random.default_rng([self.seed, 0 if alike and not regular else side, 1])
        kind, foreign = map(str, rng.choice(list(KINDS), 2))
        bends = [*map(str, rng.choice(list(DISTORTIONS), rng.choice([0, 0, 1, 1, 2])))]
        parts = [*map(str, rng.choice(list(PARTS), rng.choice([0, 1, 1, 2]), replace=False))]
        if regular and rng.random() < 0.9:
            is_plain = rng.random() < 0.8  # most additions would spoil the pattern
            extras = ([], []) if is_plain else (bends, parts)
            return _Recipe(str(rng.choice(list(REGULAR))), "", *extras)
        return _Recipe(kind, foreign if rng.random() < 0.2 else "", bends, parts)

    @lru_cache(maxsize=2)  # noqa: B019, as a family is only a number
    def _entries(self, side: int, shape: Shape) -> Matrix:
        recipe = self._recipe(side)
        x = KINDS[recipe.kind](*self._streams(side, 4), shape)
        if recipe.foreign:  # at the same place in every block, where a rule adds them together
            step = shape[0] // 8
            x[step::step] = KINDS[recipe.foreign](*self._streams(side, 5), shape)[step::step]
        return x

    @lru_cache(maxsize=2)  # noqa: B019
    def _parts(self, side: int, shape: Shape) -> list[Matrix]:
        sign = np.random.default_rng([self.seed, 6]).choice([-1, 1])
        names = self._recipe(side).parts
        return [sign * PARTS[name](*self._streams(side, 7), shape) for name in names]

    def __str__(self) -> str:
        return " × ".join(f"({self._recipe(side)})" for side in (0, 1))


def at_the_ends(a: Matrix, b: Matrix, seed: int) -> list[Matrix]:
    """The same under powers of two that take lines and inner indices to the ends of the range."""
    rng, most = np.random.default_rng([seed, 8]), np.finfo(a.dtype).maxexp

    def exponents(count: int, reach: float) -> Matrix:
        usual, odd = (rng.uniform(-reach, reach, 2) * most).astype(int)
        return np.asarray(np.where(rng.random(count) < rng.choice([0, 0.02, 0.5]), odd, usual))

    wide = rng.permutation([1.0, rng.choice([0, 0.5, 1])])
    rows, columns = exponents(a.shape[0], wide[0]), exponents(b.shape[1], wide[1])
    inner = exponents(a.shape[1], rng.choice([0, 0.05, 0.5]))
    with np.errstate(over="ignore", under="ignore"):
        return [np.ldexp(a, rows[:, None] + inner), np.ldexp(b, columns - inner[:, None])]


class _Recipe(NamedTuple):
    kind: str
    foreign: str  # another kind, for a few lines
    bends: list[str]
    parts: list[str]

    def __str__(self) -> str:
        entries = [self.kind, *[f"some {self.foreign}"] * bool(self.foreign), *self.bends]
        return " + ".join([", ".join(entries), *self.parts])
