"""Searches families of operands for the worst ratio of error to the `accurate` promise.

python -m fmm_backends.experiments.stress [--families N] [--first SEED] [--engine E]
"""

import argparse
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

import fmm_backends as fmm
from fmm_backends.experiments import reference
from fmm_backends.experiments.families import Family, Matrix

_BISECTIONS = 7


class Finding(NamedTuple):
    """A product that the guard let onto the fast path."""

    ratio: float
    family: Family
    strength: float
    shape: tuple[int, int, int]
    dtype: str
    levels: int


def error_over_promise(a: Matrix, b: Matrix, c: Matrix) -> float:
    """The largest |c − a·b| / (K·u·|a|·|b|); infinite if an entry with no terms is not zero."""
    x, y = a.astype(np.float64), b.astype(np.float64)
    error = np.abs(c - x.dot(y)) if a.dtype == np.float32 else reference.product(x, y).error(c)
    promise = np.abs(x).dot(np.abs(y)) * (a.shape[1] * float(np.finfo(a.dtype).eps) / 2)
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.max(np.where(error == 0, 0, error / promise)))


def probe(family: Family, engine: str = "native") -> Iterator[Finding]:
    """Bisects the strength towards the guard's threshold, where the worst ratio is to be found."""
    rng = np.random.default_rng([family.seed, 4])
    m, n = map(int, rng.choice([64, 72, 128, 192], 2))
    k = int(rng.choice([64, 128, 256, 512, 768, 1024, 2048, 4096]))
    levels, dtype = int(rng.choice([1, 1, 2, 2, 3])), "float64" if rng.random() < 0.1 else "float32"
    policy = fmm.Policy("accurate", levels=levels, engine=engine)
    low, high, strength = 0.0, 1.0, 0.0
    for _ in range(1 + _BISECTIONS):
        a, b = family.operands(m, k, n, strength, dtype)
        with fmm.enable(policy) as report:
            c = fmm.matmul(a, b)
        (record,) = report.products
        if record.levels:
            ratio = error_over_promise(a, b, c)
            yield Finding(ratio, family, strength, (m, k, n), dtype, record.levels)
        low, high = (strength, high) if record.levels == levels else (low, strength or 0.125)
        strength = (low + high) / 2


def main() -> None:
    from rich.progress import track

    parser = argparse.ArgumentParser(description=(__doc__ or "").splitlines()[0])
    parser.add_argument("--families", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, help="the first family's seed")
    parser.add_argument("--engine", choices=["native", "portable"], default="native")
    args = parser.parse_args()
    seeds = track(range(args.first, args.first + args.families), "Searching", transient=True)
    findings = [list(probe(Family(seed), args.engine)) for seed in seeds]
    worst = sorted((max(found) for found in findings if found), reverse=True)
    print(f"{sum(map(len, findings))} fast products, of {len(worst)} families; the worst:")
    for ratio, family, strength, shape, dtype, levels in worst[:15]:
        case = f"seed {family.seed}, strength {strength:.3f}, {shape} {dtype}, {levels} levels"
        print(f"{ratio:6.3f}  {case}: {family}")


if __name__ == "__main__":
    main()
