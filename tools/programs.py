"""Times ordinary programs with and without a scope.

python -m tools.programs [NAME ...] [--rounds N] [--seconds S] [--plot FILE]
"""

import argparse
import statistics
from importlib import import_module
from pathlib import Path

import numpy as np

import fmm_backends as fmm
from fmm_backends.tuning import racing, timing
from tools.workloads import PROGRAMS, SPECIAL, Program


def shares(program: Program) -> tuple[float, float]:
    """Of its time in a scope: that in products and solves, and that in those which we took."""
    with fmm.enable() as report:
        program()
    records, whole = report.products + report.linalg, report.to_dict()["summary"]["scope_seconds"]
    taken = [record for record in records if record.engine != "framework"]
    return sum(x.seconds or 0 for x in records) / whole, sum(x.seconds or 0 for x in taken) / whole


def plot(speeds: dict[str, racing.Ratio], path: Path) -> None:
    """Each program's speed, with its interval."""
    names = sorted(speeds, key=lambda name: speeds[name].median)
    medians, lows, highs = np.transpose([speeds[name] for name in names])
    figure = import_module("matplotlib.figure").Figure((7, 0.9 + 0.24 * len(names)), layout="tight")
    axes = figure.subplots()
    axes.errorbar(medians, names, xerr=[medians - lows, highs - medians], fmt="o", capsize=2)
    axes.axvline(1, color="gray", linewidth=1)
    axes.set_xlabel("Speed in a scope over that without one, with its 95% interval")
    axes.grid(axis="x", alpha=0.3)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=(__doc__ or "").splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(PROGRAMS)}")
    parser.add_argument("--rounds", type=int, help="default: until the interval is tight")
    parser.add_argument("--seconds", type=float, default=60, help="for each program, at most")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="of the float programs")
    args, speeds = parser.parse_args(), {}
    if unknown := {*args.names} - PROGRAMS.keys():
        parser.error(f"there is no program {min(unknown)!r}; choose from {', '.join(PROGRAMS)}")
    for name in args.names or PROGRAMS:
        program = PROGRAMS[name]()
        ours = {"ours": timing.under("accurate", program)}
        race = racing.race({"stock": program}, ours, args.rounds, args.seconds)
        speeds[name] = race.speed("ours")
        stock, (seen, taken) = race.seconds("stock"), shares(program)
        figures = f"{stock:6.2f} s  {race.speed('ours')}  {seen:4.0%} seen, {taken:4.0%} taken"
        print(f"{name:<18}{figures}; stock against itself {race.control}", flush=True)
    if floats := {name: speed for name, speed in speeds.items() if name not in SPECIAL}:
        mean = statistics.geometric_mean(speed.median for speed in floats.values())
        print(f"Geometric mean of {len(floats)} float32 and float64 programs: {mean:.2f}×")
        if args.plot:
            plot(floats, args.plot)


if __name__ == "__main__":
    main()
