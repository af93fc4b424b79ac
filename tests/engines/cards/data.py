"""Operands that are hard on the split kernel, as rows of A and columns of B."""

import numpy as np

from tests.support import errors


def _gaussian(rng, shape):
    return rng.standard_normal((2, *shape))


def _softmax(rng, shape):
    weights = np.exp(10 * rng.standard_normal(shape))
    return weights / weights.sum(-1, keepdims=True), rng.standard_normal(shape)


def _lost_terms(rng, shape):
    """Each chain starts large, and the rest fall just short of a last place that is kept."""
    a, b = np.full((2, *shape), 2.0**-12)
    a *= (1 - 2.0**-11) * 2.0 ** -rng.integers(3, size=(shape[0], 1))
    a[:, ::64] = b[:, ::64] = 1
    return a, b


def _halfway(rng, shape):
    """Both pieces round as far as they can, and every dropped lo·lo has one sign."""
    return (
        np.full((2, *shape), 1 + 2.0**-11 - 2.0**-23)
        + rng.integers(2, size=(2, shape[0], 1)) * 2.0**-10
    )


def _tiny_against_large(rng, shape):
    """A line's peak meets a zero, so that its tiny entries are all there is."""
    a, b = 1 + rng.random((2, *shape))
    a *= 2.0 ** -rng.uniform(20, 48, (shape[0], 1))
    a[:, 0], b[:, 0] = 1, 0
    return a, b


ORDINARY = {
    "Gaussian": _gaussian,
    "uniform": lambda rng, shape: rng.random((2, *shape)),
    "ReLU": lambda rng, shape: _gaussian(rng, shape).clip(0),
    "sparse": lambda rng, shape: _gaussian(rng, shape) * (rng.random((2, *shape)) < 0.03),
    "mask": lambda rng, shape: (rng.random(shape) < 0.5, rng.standard_normal(shape)),
    "graded lines": lambda rng, shape: (
        _gaussian(rng, shape) * 2.0 ** rng.integers(-40, 40, (2, shape[0], 1))
    ),
    "softmax": _softmax,
}
HARD = {
    "lost terms": _lost_terms,
    "halfway": _halfway,
    "tiny against large": _tiny_against_large,
    "log-normal": lambda rng, shape: np.exp(8 * _gaussian(rng, shape)),
}


def operands(kind, lines, depth):
    a, b = (ORDINARY | HARD)[kind](np.random.default_rng(depth), (lines, depth))
    return a.astype("f"), b.astype("f").T


def exact_cases(depth=192, lines=24):
    """Pairs whose classical product is sure to be exact, though that of their pieces may not be."""
    rng = np.random.default_rng(0)

    def few(values, count):
        return values * (rng.random((lines, depth)).argsort(1) < count)

    whole, ones = rng.integers(-2047, 2048, (2, lines, depth)), np.ones((lines, depth))
    pairs = {
        "one-hot": (few(ones, 1), rng.standard_normal((lines, depth))),
        "a power of two, on the right": (rng.standard_normal((lines, depth)), few(ones / 8, 1)),
        "2049²": (few(2049 * ones, 3), 2049 * ones),
        "24 bits": (few(ones, 2), 2**23 - 1 - abs(whole[0])),
        "small": (whole[0] // 8 * 256, whole[1] // 8 / 64),
        "rounding up past 2²⁴": (
            few(ones, 2),
            np.resize([2**24 - 4095, 4093, *[0] * (depth - 2)], ones.shape),
        ),
    }
    return {name: (a.astype("f"), b.astype("f").T) for name, (a, b) in pairs.items()}


def share_of_promise(a, b, c):
    """The largest error over K·u·|A||B|."""
    promise = a.shape[-1] * 2.0**-24 * (abs(a).astype(float) @ abs(b))
    return (errors(a, b, c) / np.maximum(promise, 1e-300)).max()
