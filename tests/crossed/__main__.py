"""Runs the crossed test on fresh seeds for as long as asked, or repeats one case."""

import argparse
import itertools
import secrets
import sys
import time
import traceback
from collections import Counter

from tests.crossed import cases, internals, solve_calls, solves, trial
from tests.crossed.calls import FRAMEWORKS

STREAMS = {
    x: [name for name, theme in cases.THEMES.items() if x in theme.frameworks] for x in FRAMEWORKS
} | {"solves": solve_calls.CALLS}
ROUTES = [*internals.ROUTES, *internals.HIDDEN_ROUTES, *solves.ROUTES]


def _draw(stream, theme, seed):
    """A case, and what runs it."""
    if stream == "solves":
        return solves.draw(theme, seed), solves.run
    return cases.draw(stream, theme, seed), trial.run


def _runs(stream, first):
    for seed in itertools.count(first):
        yield from (_draw(stream, theme, seed) for theme in STREAMS[stream])


def fuzz(minutes, first, names):
    """Gives each stream an equal share of the time. Returns whether all was well."""
    streams = {name: _runs(name, first) for name in names}
    spent, counts, failures = dict.fromkeys(names, 0.0), Counter(), 0
    print(f"Seeds from {first}", flush=True)
    while sum(spent.values()) < 60 * minutes:
        name, began = min(spent, key=spent.get), time.monotonic()
        try:
            case, run = next(streams[name])
            counts.update((name, route) for route in run(case))
        except Exception as error:
            print(*traceback.format_exception_only(error), sep="", flush=True)
            failures += 1
        counts[name, "cases"] += 1
        spent[name] += time.monotonic() - began
    print(f"{'':18}" + "".join(f"{name:>8}" for name in names))
    for route in ["cases", *ROUTES]:
        print(f"{route:18}" + "".join(f"{counts[name, route]:8}" for name in names))
    missed = [x for x in ROUTES if not any(counts[name, x] for name in names)]
    print(f"Failures: {failures}. Routes never reached: {', '.join(missed) or 'none'}.")
    return not failures and not (missed and names == [*STREAMS])


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m tests.crossed", description=__doc__)
    parser.add_argument("--minutes", type=float, default=5)
    parser.add_argument(
        "--first", type=int, default=secrets.randbelow(10**9), help="the first seed"
    )
    parser.add_argument("--case", nargs=3, metavar=("STREAM", "THEME", "SEED"))
    parser.add_argument("--only", nargs="+", choices=STREAMS, default=[*STREAMS])
    options = parser.parse_args()
    if options.case:
        case, run = _draw(*options.case[:2], int(options.case[2]))
        print(f"{case}\npassed, by the routes {sorted(run(case))}")
    else:
        sys.exit(not fuzz(options.minutes, options.first, options.only))
