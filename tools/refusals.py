"""Counts the ordinary products that `accurate` turns away, and how many of them needlessly.

python -m tools.refusals [--size N] [--levels L ...]

A refusal is a result with fewer levels than were forced. It is needless if the forced depth, under
the scaling of `balanced`, stays within a quarter of the promise, and rounds no whole number that a
classical product keeps.
"""

import argparse
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

import fmm_backends as fmm
from tools.families import Matrix
from tools.stress import error_over_promise


def _gaussian(rng: Generator, n: int) -> Matrix:
    return rng.standard_normal((n, n))


def _smooth_step(x: Matrix) -> Matrix:
    return np.asarray(1 / (1 + np.exp(-x)))


def _stochastic(x: Matrix) -> Matrix:
    return np.asarray(x / x.sum(1, keepdims=True))


def _image(rng: Generator, n: int) -> Matrix:
    """Pixels from 0 to 1 in 255 steps, with the falling spectrum of a photograph."""
    waves = np.hypot(*np.meshgrid(np.fft.fftfreq(n), np.fft.fftfreq(n))) + 1 / n
    x = np.fft.ifft2(np.fft.fft2(_gaussian(rng, n)) / waves**1.3).real
    return np.asarray(np.round(255 * (x - x.min()) / np.ptp(x)) / 255)


def _kernel(function: Callable[[Matrix], Matrix]) -> Callable[[Generator, int], Matrix]:
    return lambda rng, n: function(rng.standard_normal((n, 16)) @ rng.standard_normal((16, n)) / 16)


def _angles(n: int, shift: float = 0) -> Matrix:
    return np.pi / n * np.outer(np.arange(n), np.arange(n) + shift)


def _distances(rng: Generator, n: int, dimensions: int) -> Matrix:
    x = rng.standard_normal((n, dimensions))
    return np.asarray(np.linalg.norm(x[:, None] - x, axis=-1))


def _features(rng: Generator, n: int) -> Matrix:
    """A table's columns: correlated, in units of their own, and a few of them indicators."""
    x = _gaussian(rng, n) + rng.standard_normal((n, 8)) @ rng.standard_normal((8, n)) / 3
    x = np.where(rng.random(n) < 0.2, x > 1, np.where(rng.random(n) < 0.2, np.exp(x), x))
    return np.asarray(x * 10 ** rng.uniform(-1, 2, n))


def _lags(n: int) -> Matrix:
    return np.abs(np.subtract.outer(np.arange(n), np.arange(n))) / n


def _pruned(share: float) -> Callable[[Generator, int], Matrix]:
    return lambda rng, n: (x := _gaussian(rng, n)) * (abs(x) > np.quantile(abs(x), share))


def _quantised(steps: int) -> Callable[[Generator, int], Matrix]:
    def make(rng: Generator, n: int) -> Matrix:
        step = abs(x := _gaussian(rng, n)).max(0) / steps
        return np.asarray(np.round(x / step) * step)

    return make


KINDS: dict[str, Callable[[Generator, int], Matrix]] = {
    "Gaussian": _gaussian,
    "uniform": lambda rng, n: rng.random((n, n)),
    "Laplace": lambda rng, n: rng.laplace(size=(n, n)),
    "Student's t": lambda rng, n: rng.standard_t(4, (n, n)),
    "log-normal": lambda rng, n: rng.lognormal(size=(n, n)),
    "orthogonal": lambda rng, n: np.linalg.qr(_gaussian(rng, n))[0],
    "low rank": _kernel(lambda x: x),
    "ReLU": lambda rng, n: np.maximum(_gaussian(rng, n), 0),
    "ReLU's gradient": lambda rng, n: _gaussian(rng, n) * (_gaussian(rng, n) > 0),
    "GELU": lambda rng, n: (x := _gaussian(rng, n)) * _smooth_step(1.7 * x),
    "gated": lambda rng, n: (x := _gaussian(rng, n)) * _smooth_step(x) * _gaussian(rng, n),
    "tanh": lambda rng, n: np.tanh(2 * _gaussian(rng, n)),
    "dropout": lambda rng, n: _gaussian(rng, n) * (rng.random((n, n)) > 0.1),
    "softmax": lambda rng, n: _stochastic(np.exp(_gaussian(rng, n))),
    "outlier features": lambda rng, n: _gaussian(rng, n) * (1 + 30 * (rng.random(n) < 0.005)),
    "DFT": lambda rng, n: np.cos(2 * _angles(n)),
    "Chebyshev": lambda rng, n: np.cos(_angles(n, 0.5)),
    "image": _image,
    "counts": lambda rng, n: rng.poisson(1, (n, n)),
    "log counts": lambda rng, n: np.log1p(rng.poisson(rng.lognormal(size=n), (n, n))),
    "adjacency": lambda rng, n: rng.random((n, n)) < 0.05,
    "half pruned": _pruned(0.5),
    "mostly pruned": _pruned(0.8),
    "8 bits": _quantised(127),
    "4 bits": _quantised(7),
    "Dirichlet": lambda rng, n: rng.dirichlet(np.ones(n), n),
    "sparse Dirichlet": lambda rng, n: rng.dirichlet(np.full(n, 0.2), n),
    "polynomial kernel": _kernel(lambda x: (x + 1) ** 3),
    "exponential kernel": _kernel(np.exp),
    "Gaussian kernel": lambda rng, n: np.exp(-(_distances(rng, n, 10) ** 2) / 10),
    "kernel and nugget": lambda rng, n: np.exp(-_distances(rng, n, 3)) + np.eye(n),
    "distances": lambda rng, n: _distances(rng, n, 3),
    "covariance": lambda rng, n: np.cov(rng.standard_normal((n, 2 * n))),
    "correlation": lambda rng, n: np.corrcoef(_features(rng, n).T),
    "precision": lambda rng, n: np.linalg.inv(np.cov(rng.standard_normal((n, 2 * n)))),
    "near identity": lambda rng, n: np.eye(n) + 0.1 * _gaussian(rng, n) / n**0.5,
    "lazy chain": lambda rng, n: 0.9 * np.eye(n) + 0.1 * rng.dirichlet(np.ones(n), n),
    "table": _features,
    "random walks": lambda rng, n: np.cumsum(_gaussian(rng, n), 1),
    "autoregressive": lambda rng, n: np.exp(-5 * _lags(n)),
    "power spectra": lambda rng, n: rng.exponential(size=(n, n)) / (1 + np.arange(n)),
    "sharp softmax": lambda rng, n: _stochastic(np.exp(2 * _gaussian(rng, n))),
    "wide GELU": lambda rng, n: (x := 3 * _gaussian(rng, n)) * _smooth_step(1.7 * x),
    "sigmoid's gradient": lambda rng, n: _gaussian(rng, n) / np.cosh(_gaussian(rng, n)) ** 2,
    "Cauchy": lambda rng, n: 1 / np.add.outer(*rng.uniform(0.1, 2, (2, n))),
}


def refusal(a: Matrix, b: Matrix, levels: int) -> str:
    """One of "none", "needed" and "needless"."""
    with fmm.enable(fmm.Policy("accurate", levels=levels)) as report:
        fmm.matmul(a, b)
    if report.products[0].levels == levels:
        return "none"
    c = fmm.matmul(a, b, fmm.Policy("balanced", levels=levels))
    is_whole = (a == np.round(a)).all() and (b == np.round(b)).all()
    return "needless" if error_over_promise(a, b, c) <= (0 if is_whole else 0.25) else "needed"


def main() -> None:
    parser = argparse.ArgumentParser(description=(__doc__ or "").splitlines()[0])
    parser.add_argument("--size", type=int, default=1024)
    parser.add_argument("--levels", type=int, nargs="+", default=[1, 2])
    args, rng = parser.parse_args(), np.random.default_rng(0)
    found: dict[int, dict[str, str]] = {levels: {} for levels in args.levels}
    for name, kind in KINDS.items():
        x, y, dense = (make(rng, args.size).astype("f") for make in (kind, kind, _gaussian))
        pairs = {"X·Y": (x, y), "Xᵀ·Y": (x.T, y), "X·G": (x, dense), "G·X": (dense, x)}
        for form, pair in pairs.items():
            for levels, outcomes in found.items():
                outcomes[f"{name} {form}"] = refusal(*pair, levels)
    for levels, outcomes in found.items():
        refused = [case for case, outcome in outcomes.items() if outcome != "none"]
        needless = [case for case in refused if outcomes[case] == "needless"]
        counts = f"{len(refused)} of {len(outcomes)} refused, {len(needless)} needlessly"
        print(f"{levels} levels: {counts}")
        print(*needless, sep="; ")


if __name__ == "__main__":
    main()
