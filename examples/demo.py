"""Unmodified NumPy, PyTorch, JAX and transformer code, with and without a scope around it."""

import argparse
import statistics
import time

import numpy as np

import fmm_backends as fmm
from fmm_backends.experiments import workloads
from fmm_backends.tuning import racing, timing

PROGRAMS = ["change_of_basis", "covariance", "prefill"]
LONG = 4  # seconds; a run that takes longer is not repeated
ROWS = 128  # of a product that are compared with float64


def timed(work):
    time.sleep(racing.SETTLE)
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def as_float64(x):
    return np.asarray(x.double() if hasattr(x, "double") else x, np.float64)


def compare(title, work, rounds, exact=None):
    """Prints both times, and each error; or with no `exact` result, the difference."""
    print(f"\n{title}\n  running ", end="", flush=True)
    with fmm.enable() as report:
        work()  # a first call plans, compiles and maps its workspace
    pairs = []
    while len(pairs) < rounds and not any(max(pair) > LONG for pair in pairs):
        print(".", end="", flush=True)
        (stock, stock_time), (ours, our_time) = timed(work), timed(timing.under("accurate", work))
        pairs.append((stock_time, our_time))
    stock_time, our_time = map(statistics.median, zip(*pairs, strict=True))
    reference = as_float64(stock) if exact is None else exact

    def error(result):
        gap = np.abs(as_float64(result[: len(reference)]) - reference).max()
        return f"{gap / np.abs(reference).max():.1e}"

    print(f"\r  stock {stock_time:6.2f} s", "" if exact is None else f"  error {error(stock)}")
    label = "differs by" if exact is None else "error"
    print(
        f"  ours  {our_time:6.2f} s   {label} {error(ours)}   {stock_time / our_time:.2f}× as fast"
    )
    largest = max(report.products, key=lambda record: record.flops)
    print(f"  {largest.engine}, {largest.levels} levels: {largest.reason}")


def products(size, rounds):
    a, b = timing.operands(size, size, size, "float32")
    exact = a[:ROWS].astype(np.float64) @ b.astype(np.float64)
    for framework in timing.installed():
        title = f"{framework}: a @ b, {size}³ float32"
        compare(title, timing.product(framework, a, b), rounds, exact)


def program(name, rounds):
    make = workloads.PROGRAMS[name]
    print(f"\nSetting up {name}", end="\r", flush=True)
    try:
        work = make()
    except Exception as error:  # no torch or transformers, or one of many ways to be offline
        print(f"Skipping {name}: it could not be set up ({str(error).splitlines()[0]})")
        return
    compare(make.__doc__, work, rounds)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=4096)
    parser.add_argument("--programs", nargs="*", choices=workloads.PROGRAMS, default=PROGRAMS)
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    print("Errors are the largest against float64, over the largest entry of the result.")
    print("So few rounds give rough times: docs/performance.md has figures with intervals.")
    products(args.size, args.rounds)
    for name in args.programs:
        program(name, args.rounds)
