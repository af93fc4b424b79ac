"""What the benchmarks share. With FMM_BENCH_SMALL set, each runs once at a small size."""

import os

import fmm_backends as fmm
from fmm_backends.adapters import FRAMEWORKS
from fmm_backends.tuning import timing

SMALL = bool(os.environ.get("FMM_BENCH_SMALL"))
ROUNDS = 1 if SMALL else 5


def operands(shape, dtype):
    """Operands for a shape such as "4096x768x3072", which ends in "T" if B is stored transposed."""
    m, k, n = (96, 1024, 80) if SMALL else map(int, shape.rstrip("T").split("x"))
    a, b = timing.operands(m, k, n, dtype)
    return a, b.T.copy().T if shape.endswith("T") else b


def policy(preset, **options):
    """The preset as users have it; a small product needs forcing onto the fast path."""
    return fmm.Policy(preset, **({"levels": 1} if SMALL else {}) | options)


def checked(policy, work, levels=1):
    """`work` under a policy. It fails unless our engine ran with at least that many levels."""

    def run():
        with timing.expecting(policy, levels):
            return work()

    return run


def relative(ours, *others, rounds=ROUNDS):
    """Our time over that of the fastest of the others: lower is better."""
    seconds = timing.interleaved(dict(enumerate((ours, *others))), rounds)
    return seconds.pop(0) / min(seconds.values())


def stock(a, b, frameworks=FRAMEWORKS):
    return [timing.product(name, a, b) for name in frameworks]
