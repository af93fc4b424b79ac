"""Ordinary programs, unmodified, with and without a scope around them."""

import argparse
import importlib
import statistics
import time

import numpy as np

import fmm_backends as fmm
from fmm_backends.tuning import racing, timing
from tools import workloads

PROGRAMS = ["kernel_ridge", "newton", "change_of_basis", "covariance", "path_counts"]


def timed(work):
    time.sleep(racing.SETTLE)
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def as_float64(x):
    return np.asarray(x.double() if hasattr(x, "double") else x, np.float64)


def network_on_a_gpu():
    """A float32 network's forward and backward passes, in torch on the GPU."""
    torch, side = importlib.import_module("torch"), 4096
    model = torch.nn.Sequential(*(torch.nn.Linear(side, side) for _ in range(4))).cuda()
    x = torch.randn(2 * side, side, device="cuda")
    return lambda: torch.autograd.grad(model(x).square().sum(), model[0].weight)[0][0].cpu()


def compare(work, rounds):
    """Prints both times and how far the results differ, and returns the first call's report."""
    with fmm.enable() as report:
        work()  # a first call plans, compiles and maps its workspace
    pairs = []
    for _ in range(rounds):
        (stock, stock_time), (ours, our_time) = timed(work), timed(timing.under("accurate", work))
        pairs.append((stock_time, our_time))
    stock_time, our_time = map(statistics.median, zip(*pairs, strict=True))
    gap = np.abs(as_float64(ours) - as_float64(stock)).max() / np.abs(as_float64(stock)).max()
    print(
        f"  {stock_time:.2f} s, and {our_time:.2f} s in a scope: {stock_time / our_time:.1f}× as "
        f"fast. The results differ by {gap:.0e}.\n"
    )
    return report


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--programs", nargs="*", choices=workloads.PROGRAMS, default=PROGRAMS)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--shrink", type=int, default=1, help="divides every size")
    parser.add_argument("--size", type=int, help="also one product of this side in each framework")
    args, reports = parser.parse_args(), []
    for name in args.programs:
        print(workloads.PROGRAMS[name].__doc__, flush=True)
        reports.append(compare(workloads.PROGRAMS[name](args.shrink), args.rounds))
    for framework in timing.installed() if args.size else ():
        print(f"{framework}: a @ b, {args.size}³ float32", flush=True)
        work = timing.product(framework, *timing.operands(*[args.size] * 3, "float32"))
        reports.append(compare(work, args.rounds))
    if "torch" in timing.installed() and importlib.import_module("torch").cuda.is_available():
        print(network_on_a_gpu.__doc__, flush=True)
        compare(network_on_a_gpu(), args.rounds)
    for report in reports[:1]:
        print(f"The report of the first:\n{report}\n")
    print("So few rounds give rough times. docs/performance.md has figures with intervals.")
