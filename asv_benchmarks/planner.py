"""The planner's choice beside every forced one, on random shapes.

`python -m asv_benchmarks.planner --seed S` prints a sweep. A new seed gives shapes that did not
set the constants.
"""

import argparse
import itertools
import math
import random

import fmm_backends as fmm

from . import racing, timing


def draw(generator, most_flops):
    """Sides from 256 to 8192, even in their logarithms, for a product of some milliseconds up."""
    while True:
        shape = [round(2 ** generator.uniform(8, 13)) for _ in range(3)]
        if most_flops / 40 < 2 * math.prod(shape) < most_flops:
            return (
                shape,
                generator.choice(["float32", "float64"]),
                generator.choice(["numpy", "torch"]),
            )


def route(policy, work):
    with fmm.enable(policy) as report:
        work()
    (record,) = report.products
    return (
        "stock"
        if record.engine == "framework"
        else f"{record.kernel or record.engine} {record.levels}"
    )


def judge(shape, dtype, framework, rounds):
    """The planned route, the best one, and the speed of the first over the second."""
    work = timing.product(framework, *timing.operands(*shape, dtype))
    chosen, forced = route("accurate", work), {}
    for levels, kernel in itertools.product(range(4), ["plain", "paired"]):
        policy = fmm.Policy(levels=levels, kernel=kernel)
        if min(shape) >> levels >= 96:  # smaller leaves are far behind
            forced.setdefault(route(policy, work), timing.under(policy, work))
    contestants = {**forced, "stock": work}
    contestants.setdefault(chosen, timing.under("accurate", work))
    # The best is picked in one race and measured in another, or noise alone would make a winner.
    heat = racing.race(contestants, {}, rounds)
    best = max(contestants, key=lambda name: heat.speed(name, chosen).median)
    if best == chosen:
        return chosen, best, None
    final = racing.race({best: contestants[best]}, {chosen: contestants[chosen]}, 2 * rounds)
    return chosen, best, final.speed(chosen)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--shapes", type=int, default=20)
    parser.add_argument("--rounds", type=int, default=8)
    parser.add_argument("--gflop", type=float, default=30, help="of the largest product")
    args = parser.parse_args(argv)
    generator, close = random.Random(args.seed), 0
    for _ in range(args.shapes):
        shape, dtype, framework = draw(generator, args.gflop * 1e9)
        chosen, best, speed = judge(shape, dtype, framework, args.rounds)
        close += speed is None or speed.median >= 0.97
        verdict = f"{speed} of {best}" if speed else "the best"
        print(
            f"{'×'.join(map(str, shape)):<16}{dtype} {framework:<6}{chosen:<10}{verdict}",
            flush=True,
        )
    print(f"{close} of {args.shapes} are within 3% of the best forced choice.")


if __name__ == "__main__":
    main()
