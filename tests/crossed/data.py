"""The operands' values: a kind of entries, then a structure, then perhaps one spoiled entry.

The tables' functions take stacks of the rows of A and of the columns of B.
"""

import ml_dtypes
import numpy as np


def is_integer(dtype):
    return np.dtype(dtype).kind in "iub"


def _span(rng, dtype, *shape):
    """Factors that differ widely, as far as the dtype has room."""
    return 2.0 ** (rng.uniform(-1, 1, shape) * (1.5 if dtype == "float16" else 12))


def _shifted(*shares):
    """Moves each operand by a share of the way to the end of the range."""

    def shift(rng, a, b, dtype):
        room = ml_dtypes.finfo(dtype).maxexp
        return [x * 2.0 ** int(share * room) for x, share in zip((a, b), shares, strict=True)]

    return shift


def _huge(rng, a, b, dtype):
    """No classical sum overflows, even with alpha, but there is little to spare."""
    k, peak = max(1, a.shape[-1]), max(abs(x).max(initial=1) for x in (a, b))
    factor = (float(ml_dtypes.finfo(dtype).max) / (16 * k)) ** 0.5 / peak
    return a * factor, b * factor


def _disjoint(rng, a, b, dtype):
    """One entry of the result has no terms."""
    a[..., 1:2, ::2], b[..., -2:-1, 1::2] = 0, 0
    return a, b


def _graded_inside(rng, a, b, dtype):
    factors = _span(rng, dtype, a.shape[-1])
    return a * factors, b / factors


def _on_grids(each_line):
    """Whole numbers of up to eight bits, times a power of two."""

    def change(rng, x, dtype):
        grids = _span(rng, dtype, *x.shape[:-1], 1) if each_line else _span(rng, dtype)
        most = 3 if dtype == "float16" else 8
        return np.round(x * 2.0 ** rng.integers(most)) * 2.0 ** np.floor(np.log2(grids) - 2)

    return _each(change)


def _some_lines(change, shares):
    def mix(rng, x, _):
        return np.where(rng.random((*x.shape[:-1], 1)) < rng.choice(shares), change(x), x)

    return _each(mix)


def _each(change):
    return lambda rng, a, b, dtype: [change(rng, x, dtype) for x in (a, b)]


ENTRIES = {
    "Gaussian": _each(lambda rng, x, _: x),
    "positive": _each(lambda rng, x, _: abs(x.real) % 1 + 1 + (x - x.real)),
    "whole": _each(lambda rng, x, _: np.round(x * 2.0 ** rng.integers(0, 3))),
    "on a grid": _on_grids(each_line=False),
    "on grids": _on_grids(each_line=True),
    "some whole lines": _some_lines(np.round, [0.01, 0.3]),
    "offset lines": _some_lines(lambda x: x + 1.5, [0.2, 0.5]),
    "heavy tails": _each(lambda rng, x, _: x * abs(x) / 2),
    "activations": _each(lambda rng, x, _: x / (1 + np.exp(-1.7 * x.real))),
    "ReLU by Gaussian": lambda rng, a, b, _: (a * (a.real > 0), b),
    "sparse": _each(lambda rng, x, _: x * (rng.random(x.shape) < 0.4)),
    "zero lines": _each(lambda rng, x, _: x * (rng.random((*x.shape[:-1], 1)) < 0.9)),
    "graded lines": _each(lambda rng, x, dtype: x * _span(rng, dtype, *x.shape[:-1], 1)),
    "graded batch": _each(lambda rng, x, dtype: x * _span(rng, dtype, *x.shape[:-2], 1, 1)),
    "graded inside": _graded_inside,
    "disjoint": _disjoint,
    "huge": _huge,
    "tiny": _shifted(-0.44, -0.44),
    "lopsided": _shifted(0.7, -0.7),
}
BALANCED = [name for name in ENTRIES if name != "lopsided"]  # A·Aᵀ does not overflow


def _masked(keeps):
    """Zeros in A, in B or in both. `keeps` takes the places of a line and along it, from 0 to 1."""

    def mask(rng, x):
        line, inner = np.meshgrid(*(np.linspace(0, 1, n) for n in x.shape[-2:]), indexing="ij")
        kept = keeps(line, inner)[:: rng.choice([1, -1]), :: rng.choice([1, -1])]
        return np.where(kept, x, x.dtype.type(0))

    def apply(rng, a, b):
        which = rng.choice(["a", "b", "ab"])
        return mask(rng, a) if "a" in which else a, mask(rng, b) if "b" in which else b

    return apply


def _mirrored(ratio, change=lambda x: x):
    return lambda rng, a, b: (a, (np.array(ratio) * change(a)).astype(a.dtype))


def _first_mirrored(rng, a, b):
    b[(0,) * (b.ndim - 2)] = a[(0,) * (a.ndim - 2)]
    return a, b


def _weighted(rng, a, b):
    weights = rng.choice([0, -1, 0.5, *rng.uniform(-1, 1, rng.choice([0, 9]))], a.shape[-1])
    return [a, (a * weights).astype(a.dtype)][:: rng.choice([1, -1])]


def _diagonal(rng, a, b):
    """What is off it is made small, so that the range stays as it was."""
    return [
        np.where(np.eye(*x.shape[-2:]), x, x / 256).astype(x.dtype)
        if x.shape[-2] == x.shape[-1]
        else x
        for x in (a, b)
    ]


_triangular = _masked(lambda line, inner: inner <= line)

ZEROS = {
    "triangular": _triangular,
    "banded": _masked(lambda line, inner: abs(inner - line) < 0.15),
    "block diagonal": _masked(lambda line, inner: (line < 0.4) == (inner < 0.55)),
    "zero corner": _masked(lambda line, inner: (line > 0.6) | (inner > 0.6)),
}
SQUARE = {
    "symmetric": _mirrored(1),
    "symmetric, doubled": _mirrored(-2),
    "symmetric, rounded": _mirrored(1.3),
    "Hermitian": _mirrored(1, np.conj),
    "symmetric and triangular": lambda rng, a, b: [_triangular(rng, a, a)[0]] * 2,
    "first symmetric": _first_mirrored,
    "weighted": _weighted,
}
STRUCTURES = {"none": lambda rng, a, b: (a, b), "diagonal": _diagonal} | ZEROS | SQUARE

# What one entry becomes, given the largest of its operand.
SPOILS = {
    "none": None,
    "entry": lambda peak: -0.9 * peak,
    "NaN": lambda _: np.nan,
    "Inf": lambda _: np.inf,
    "-Inf": lambda _: -np.inf,
}

REPEATS = {"none": 0, "some": 0.05, "many": 0.7}  # the share of lines that are copies of others


def _repeated(rng, x, share):
    """Within a matrix, or from the first one of the batch."""
    count = x.shape[-2]
    lines = np.flatnonzero(rng.random(count) < share)
    source = x[(0,) * (x.ndim - 2)] if rng.random() < 0.5 else x
    x[..., lines, :] = source[..., rng.integers(count, size=len(lines)), :]


def draw(rng, shape, dtype):
    """Gaussian entries in double precision, or integers of a random number of bits."""
    if dtype == "bool":
        return rng.random(shape) < 0.7 / max(1, shape[-1]) ** 0.5
    if is_integer(dtype):
        most = 2 ** int(rng.choice([1, 4, 8, 12, 24, 63]))
        return rng.integers(-most * ("u" not in dtype), most, shape).astype(dtype)
    x = rng.standard_normal(shape)
    return x + 1j * rng.standard_normal(shape) if "complex" in dtype else x


def operands(rng, case):
    """A and B, in the case's dtype."""
    (m, k, n), (a_batch, b_batch) = case.shape, case.batch
    a, b = (draw(rng, shape, case.dtype) for shape in ((*a_batch, m, k), (*b_batch, n, k)))
    if not is_integer(case.dtype):
        a, b = (x.astype(case.dtype) for x in ENTRIES[case.entries](rng, a, b, case.dtype))
    for x in (a, b) if REPEATS[case.repeats] and a.size and b.size else ():
        _repeated(rng, x, REPEATS[case.repeats])
    x, y = STRUCTURES[case.structure](rng, a, b)
    a, b = x.copy(), np.resize(y, b.shape)  # which repeats or drops matrices of the batch
    if (spoil := SPOILS[case.spoil]) and (x := (a, b)[rng.integers(2)]).size:
        x[_place(rng, x)] = 1 if is_integer(x.dtype) else spoil(abs(x).max())
    return a, b.mT


def _place(rng, x):
    """Often where the structure has a zero, and often at an edge."""
    zeros = np.argwhere(x == 0)
    if len(zeros) and rng.random() < 0.7:
        return tuple(rng.choice(zeros))
    return tuple(rng.choice([0, n - 1, *rng.integers(n, size=3)]) for n in x.shape)
