"""What the benchmarks share. With FMM_BENCH_SMALL set, each runs once at a small size.

They run against every release, so they use the public API alone. `racing`, `timing` and
`workloads` are links to files of this checkout that keep to it too.
"""

import importlib.util
import math
import os
import sys

import numpy as np

import fmm_backends as fmm

from . import racing, timing

SMALL = bool(os.environ.get("FMM_BENCH_SMALL"))
ROUNDS = 1 if SMALL else None  # until the interval is tight, or the time is up
IS_EARLY = fmm.__version__ == "0.1.0"  # as the first two releases both say


def needs(*modules, **options):
    """Skips the benchmark, from its `setup`, if a library or an option of `Policy` is missing."""
    if not all(map(importlib.util.find_spec, modules)):
        raise NotImplementedError(f"it needs {', '.join(modules)}")
    try:
        fmm.Policy(**options)
    except (TypeError, ValueError) as error:
        raise NotImplementedError(f"this release lacks it: {error}") from None


def operands(shape, dtype):
    """Operands for a shape such as "4096x768x3072", which ends in "T" if B is stored transposed."""
    m, k, n = (96, 1024, 80) if SMALL else map(int, shape.rstrip("T").split("x"))
    a, b = timing.operands(m, k, n, dtype)
    return a, b.T.copy().T if shape.endswith("T") else b


def policy(preset, **options):
    """The preset as users have it; a small product needs forcing onto the fast path."""
    return fmm.Policy(preset, **({"levels": 1, "engine": "native"} if SMALL else {}) | options)


def checked(policy, work, levels=1):
    """`work` under a policy. It fails unless our engine ran with at least that many levels.

    An early release is timed whatever it does, as its users would have had it.
    """

    def run():
        with timing.expecting(policy, levels):
            return work()

    return timing.under(policy, work) if IS_EARLY else run


def relative(ours, *others, seconds=90, rounds=None):
    """Our time over that of the fastest of the others: lower is better.

    asv keeps one number, so our speed is printed with its interval. A race that does not count is
    run again, and after that is NaN, which asv shows as missing.
    """
    for _ in range(2):
        race = racing.race(dict(enumerate(others)), {"ours": ours}, ROUNDS or rounds, seconds)
        control = f"stock against itself {race.control}"
        print(f"speed {race.speed('ours')}, {race.rounds} rounds; {control}", file=sys.stderr)
        if race.counts:
            return race.speed(race.baseline, over="ours").median
    return math.nan


def stock(a, b, frameworks=timing.FRAMEWORKS):
    return [timing.product(name, a, b) for name in frameworks if name in timing.installed()]


def largest_error(a, b, c):
    """In sixteen rows of the product, in units of u·|A||B|."""
    rows, wide = slice(None, None, len(a) // 16), np.longdouble if a.itemsize == 8 else float
    error = abs(c[rows] - np.einsum("ik,kj", a[rows].astype(wide), b))
    return float(np.max(error / (abs(a[rows]) @ abs(b))) / (np.finfo(a.dtype).eps / 2))
