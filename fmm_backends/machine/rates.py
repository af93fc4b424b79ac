"""The cost model's built-in constants."""

from collections.abc import Collection
from typing import NamedTuple

from fmm_backends.core.dtypes import DTYPES

OTHER_X86 = "other x86"
FITTED = ("skylake", "sapphire", "zen3")  # any other core is worth tuning
MEASURED_THREADS = 2.0


class _Core(NamedTuple):
    """`kernel` is our float32 rate, and `shares` each framework's over it, by bytes in a vector."""

    kernel: float
    shares: dict[int, dict[str, float]]
    stage: float
    gather: float
    scan: float
    paired: float = 0.75  # where the FMA units do the additions too
    double: float = 1.0  # the frameworks' shares in float64, over those in float32
    calls: float = 1.0  # the speed of our Python on cold caches


# The libraries' AVX2 kernels come closer to the peak, on any make.
_FITTED = {
    64: {"numpy": 0.89, "torch": 0.99, "jax": 0.82},
    32: {"numpy": 1.0, "torch": 1.0, "jax": 0.85},
}
_ON_SAPPHIRE = _FITTED | {64: {"numpy": 0.87, "torch": 1.02, "jax": 0.83}}
_ON_ZEN_3 = _FITTED | {32: {"numpy": 0.92, "torch": 0.84, "jax": 0.85}}
_ON_ZEN_5 = {"numpy": 0.95, "torch": 0.45, "jax": 1.0}
_AHEAD = {width: dict.fromkeys(shares, 1 / 0.8) for width, shares in _FITTED.items()}
_CORES = {
    "skylake": _Core(80e9, _FITTED, stage=5e9, gather=8e9, scan=7e9),
    "sapphire": _Core(140e9, _ON_SAPPHIRE, 10e9, 16e9, scan=10e9, double=1.07, calls=0.8),
    "zen3": _Core(80e9, _ON_ZEN_3, stage=9e9, gather=10e9, scan=8e9, paired=1.15, calls=0.7),
    # From one noisy virtual machine. MKL leaves its wide vectors unused.
    "zen5": _Core(
        150e9,
        {64: _ON_ZEN_5, 32: _FITTED[32]},
        stage=12e9,
        gather=13e9,
        scan=12e9,
        paired=1.10,  # 1.2 on a quiet core, and under 1 beside a busy neighbour
        double=0.91,
        calls=0.5,
    ),
    # Each guess is against us: fast arithmetic beside slow memory makes a level dear, and our
    # kernel runs at 0.8 of every framework's, as it does beside MKL's on Ice Lake.
    OTHER_X86: _Core(100e9, _AHEAD, stage=6e9, gather=8e9, scan=7e9),
}
# Elsewhere a framework may have units that we lack, and is taken to be as fast as with Apple's.
_UNKNOWN_STOCK = 400e9


def default_rates(
    vector_bytes: int, core: str | None, half_units: Collection[str]
) -> dict[str, float]:
    """The model's constants for a machine that has not been tuned, per thread.

    - `kernel.<working dtype>`: the micro-kernel's operations per second;
    - `paired`: the paired kernel's speed over that;
    - `stock.<framework>.<dtype or kind>`: a framework's, on large products;
    - `stock.numpy.einsum`: that of the loop in `numpy.einsum` on float32, for reports only;
    - `stage`, `gather`, `scan`: bytes per second that those phases and the data checks move;
    - `bandwidth`: the most that all threads together move;
    - `fault`: bytes per second of fresh memory in small pages, which torch's and JAX's results get;
    - `step`, `call`, `checks`: how many empty steps, products and guards would fit in a second;
    - `threads`: the most on which all this was measured. A core that never was has none;
    - `portable.<framework>.<device>`: from what size one level pays there. No default.

    `core` is a `Processor.core` or `OTHER_X86` if our kernel has the widest units, and else None.
    `half_units` names the half-precision dtypes that the processor multiplies directly.
    """
    figures = _CORES[core or "skylake"]
    single = figures.kernel if vector_bytes >= 32 else figures.kernel / 4
    rates = {
        "kernel.float32": single,
        "kernel.float64": single / 2,
        "kernel.int32": single / 3,
        "kernel.int64": single / 8,
        "paired": figures.paired if vector_bytes >= 32 else 0.75,
        "stage": figures.stage,
        "gather": figures.gather,
        "scan": figures.scan,
        "call": 3e3 * figures.calls,
        "checks": 1.2e3 * figures.calls,
        "bandwidth": 60e9,
        "fault": 2e9,
        "step": 40e3,
        "stock.numpy.integer": 1e9,
        "stock.numpy.float16": 0.3e9,
        "stock.numpy.einsum": 16e9,
        "stock.torch.integer": 5e9,
        "stock.jax.integer": 8e9,
    }
    if core not in (None, OTHER_X86):
        rates["threads"] = MEASURED_THREADS
    for framework in ("numpy", "torch", "jax"):
        stock = figures.shares[vector_bytes][framework] * single if core else _UNKNOWN_STOCK
        for dtype in ("float32", "float64", "complex64", "complex128", "bfloat16", "float16"):
            rate = stock * 4 / DTYPES[DTYPES[dtype].working].itemsize
            rate *= figures.double if DTYPES[dtype].working == "float64" else 1
            if dtype in half_units and framework != "numpy":
                rate *= 4
            elif DTYPES[dtype].itemsize == 2 and framework == "torch" and core:
                rate /= 3  # it emulates them, where JAX converts the operands
            rates.setdefault(f"stock.{framework}.{dtype}", rate)
    return rates
