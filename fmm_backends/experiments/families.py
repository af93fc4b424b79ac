"""A generator of awkward operands: a kind of entries, bent by a few distortions.

Matrices are made as lines × inner, so that one recipe serves A and the transpose of B. Both
operands of a pair draw on one `shared` stream, which lets their lines point the same way.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

Matrix = NDArray[Any]
Shape = tuple[int, int]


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
    "spiked half": _faded(lambda own, shared, i, k: (i < 0.5) & (k != k[shared.integers(len(k))])),
}


class Family(NamedTuple):
    """A recipe for a pair of operands, drawn from `seed`, with one knob left: its strength."""

    seed: int

    def operands(
        self, m: int, k: int, n: int, strength: float, dtype: str
    ) -> tuple[Matrix, Matrix]:
        """A and B. At strength 0 nothing is distorted; at 1, small entries are below roundoff."""
        small = (float(np.finfo(dtype).eps) / 16) ** strength
        a, b = (self._lines(side, (lines, k), small) for side, lines in enumerate((m, n)))
        return a.astype(dtype), b.T.astype(dtype)

    def _recipe(self, side: int) -> tuple[str, str | None, list[str]]:
        """A kind, perhaps another kind for a few lines, and the distortions."""
        alike = np.random.default_rng(self.seed).random() < 0.5
        rng = np.random.default_rng([self.seed, 0 if alike else side, 1])
        kind, foreign = map(str, rng.choice(list(KINDS), 2))
        bends = map(str, rng.choice(list(DISTORTIONS), rng.choice([0, 1, 1, 1, 2])))
        return kind, foreign if rng.random() < 0.3 else None, list(bends)

    def _lines(self, side: int, shape: Shape, small: float) -> Matrix:
        kind, foreign, bends = self._recipe(side)
        own = np.random.default_rng([self.seed, side, 2])

        def shared() -> Generator:
            return np.random.default_rng([self.seed, 3])

        x = KINDS[kind](own, shared(), shape)
        if foreign:  # at the same place in every block, where a rule adds them to the first line
            step = shape[0] // 8
            x[step::step] = KINDS[foreign](own, shared(), shape)[step::step]
        for bend in bends:
            x = x * DISTORTIONS[bend](own, shared(), shape, small)
        return x

    def __str__(self) -> str:
        recipes = (self._recipe(side) for side in (0, 1))
        return " × ".join(
            ", ".join([kind, *([f"some {foreign}"] if foreign else []), *bends])
            for kind, foreign, bends in recipes
        )
