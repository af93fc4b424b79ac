"""Races this checkout against another build of the package: `make race COMMIT=…` runs this."""

import argparse
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

from . import racing

# Each build runs in a process of its own, and multiplies once for each line that it reads. Only
# the released interface is used.
_WORKER = """
import sys
folder, framework, policy, dtype, transposed, *shape = sys.argv[1:]
sys.path.insert(0, folder)
import importlib, numpy as np, fmm_backends as fmm

m, k, n = map(int, shape)
rng, library = np.random.default_rng(0), importlib.import_module(framework)
a, b = (rng.standard_normal(x).astype(dtype) for x in ((m, k), (k, n)))
a, b = library.asarray(a), library.asarray(np.asfortranarray(b) if transposed else b)
print(flush=True)
for _ in sys.stdin:
    with fmm.enable(policy) as report:
        c = a @ b
    print(*(f"{x.engine}, {x.levels} levels" for x in report.products), flush=True)
    del c
"""


class Build:
    def __init__(self, stack, folder, args):
        how = args.framework, args.policy, args.dtype, "b" * args.transpose, *args.shape
        command = [sys.executable, "-c", _WORKER, folder, *map(str, how)]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.process = stack.enter_context(subprocess.Popen(command, **pipes))
        self.route = self.answer()

    def answer(self):
        if not (line := self.process.stdout.readline()):
            raise SystemExit("error: a build failed to multiply")
        return line.strip()

    def __call__(self):
        print(file=self.process.stdin, flush=True)
        self.route = self.answer()


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="the folder in which it is installed")
    parser.add_argument("--shape", nargs=3, type=int, default=[4096] * 3, metavar=("M", "K", "N"))
    parser.add_argument("--dtype", default="float32")
    parser.add_argument("--framework", choices=["numpy", "torch"], default="numpy")
    parser.add_argument("--policy", default="accurate")
    parser.add_argument("--transpose", action="store_true", help="B is stored transposed")
    parser.add_argument("--rounds", type=int, help="default: until the interval is within ±3%%")
    parser.add_argument("--seconds", type=float, default=120, help="or this time is up")
    args = parser.parse_args(argv)
    if not (args.other / "fmm_backends").is_dir():
        parser.error(f"{args.other} has no fmm_backends in it")
    with ExitStack() as stack:
        other, own = (Build(stack, x, args) for x in (args.other, Path(__file__).parents[1]))
        race = racing.race({"other": other}, {"checkout": own}, args.rounds, args.seconds)
    for name, build in (("other", other), ("checkout", own)):
        print(
            f"{name:<10}{race.seconds(name):8.3f} s, first {race.first[name]:.3f} s: {build.route}"
        )
    print(f"The checkout runs at {race.speed('checkout')} over {race.rounds} rounds.")
    print(f"The other build against itself: {race.control}.")
    return 0 if race.counts else "That misses 1.00, so this race does not count."


if __name__ == "__main__":
    sys.exit(main())
