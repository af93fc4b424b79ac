"""Searches families of operands for the worst ratio of error to the `accurate` promise.

python -m tools.stress [--families N] [--first SEED] [--engine E] [--policy P]
"""

import argparse
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

import fmm_backends as fmm
from fmm_backends.core.stock import stock_dot
from fmm_backends.experiments import reference
from tools.families import Family, Knobs, Matrix, at_the_ends

_MOVES, _BISECTIONS = 8, 3
_CLOSE, _MORE_MOVES = 0.2, 40  # a climb that gets so far goes on
_LARGEST = 1 << 21  # entries in an operand
# The share of the families, the attempts on each, and the most entries in an operand.
_ROUNDS = [(1, 1, 1 << 18), (0.15, 2, _LARGEST), (0.03, 8, _LARGEST), (0.005, 16, 1 << 19)]
_KERNELS = ["paired", "split"]  # on the native engine, and on the portable one
_ENGINES = ["native", *_KERNELS, "blas", "portable"]
_DEPTHS = [64, 128, 256, 384, 512, 768, 1024, 1024, 2048, 3000, 4096, 8192, 32768]


class Finding(NamedTuple):
    """A product that the guard let onto the fast path."""

    ratio: float
    family: Family
    knobs: Knobs
    shape: tuple[int, int, int]
    dtype: str
    levels: int
    engine: str
    is_extreme: bool


def error_over_promise(a: Matrix, b: Matrix, c: Matrix, underflow: float = 0.0) -> float:
    """The largest |c − a·b| / (K·u·|a|·|b| + `underflow`); infinite if that divides by zero."""
    x, y = a.astype(np.float64), b.astype(np.float64)
    error = (
        np.abs(c - stock_dot(x, y)) if a.dtype == np.float32 else reference.product(x, y).error(c)
    )
    promise = stock_dot(np.abs(x), np.abs(y)) * (a.shape[1] * float(np.finfo(a.dtype).eps) / 2)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.where(error == 0, 0, error / (promise + underflow))
    return float(np.max(np.where(np.isnan(ratios), np.inf, ratios)))


def _on_triton(a: Matrix, b: Matrix) -> Matrix:
    """On a card, or with TRITON_INTERPRET=1 on the CPU."""
    import torch

    x, y = (torch.tensor(z, device="cuda" if torch.cuda.is_available() else "cpu") for z in (a, b))
    return np.asarray(fmm.matmul(x, y).cpu())


def climb(
    family: Family,
    engine: str = "native",
    preset: str = "accurate",
    attempt: int = 0,
    largest: int = _LARGEST,
) -> Iterator[Finding]:
    """Climbs towards the worst ratio, at a depth and a shape of up to `largest` entries a side.

    Each `attempt` draws those afresh.

    A move that the guard turns away is bisected, since the worst lies just inside acceptance.
    """
    rng = np.random.default_rng([family.seed, 4, attempt])
    k = int(rng.choice([k for k in _DEPTHS if 64 * k <= largest]))
    m, n = map(int, rng.choice([x for x in (64, 72, 128, 192, 512) if x * k <= largest], 2))
    if rng.random() < 0.3 and attempt:
        m = n = k = min(k, 1024, math.isqrt(largest))
    if "diagonal" in str(family) and k * k <= largest and family.seed % 2:
        m, n = k, k if attempt % 2 else n  # where it is split off
    levels = int(rng.choice([1, 1, 2, 2, 3, 4]))
    dtype = "float64" if rng.random() < 0.1 and max(m, n) * k < 1 << 18 else "float32"
    if engine in ("split", "triton"):  # whose test is at its weakest with no levels
        levels, dtype = max(levels - 2, 0), "float32"
    if engine in _KERNELS:
        policy = fmm.Policy(preset, levels=levels - (engine == "paired"), kernel=engine)
    else:
        policy = fmm.Policy(preset, levels=levels, engine=engine)
    is_extreme = dtype == "float32" and rng.random() < 0.2  # float64 then holds every term
    underflow = is_extreme * 4 * k * float(np.finfo(dtype).smallest_subnormal)

    def run(point: Matrix) -> Finding | None:
        knobs = Knobs(*point.tolist())
        a, b = family.operands((m, k, n), knobs, dtype)
        if is_extreme:
            a, b = at_the_ends(a, b, family.seed + attempt)
        with fmm.enable(policy) as report, np.errstate(all="ignore"):
            c = _on_triton(a, b) if engine == "triton" else fmm.matmul(a, b)
        (record,) = report.products
        is_fast = record.kernel == engine if engine == "paired" else record.levels
        if not (record.redone < 1 if record.kernel == "split" else is_fast):
            return None
        ratio = error_over_promise(a, b, c, underflow)
        route = record.levels, engine if engine in _KERNELS else record.engine
        return Finding(ratio, family, knobs, (m, k, n), dtype, *route, is_extreme)

    starts = [np.zeros(len(Knobs._fields)), *rng.random((2, len(Knobs._fields))) * [0.1, 1, 1, 1]]
    best = next(filter(None, map(run, starts)), None)
    for move in range(_MOVES + _MORE_MOVES if best else 0):
        assert best
        if move >= _MOVES and best.ratio < _CLOSE:
            return
        near = np.array(best.knobs)
        step = rng.normal(0, 0.1 if move < _MOVES else rng.choice([0.03, 0.3]), len(near))
        if move < len(near):  # first each knob by itself, far
            step = (1 - near) * (np.arange(len(near)) == move) * rng.uniform(0.5, 1)
        far = point = np.clip(near + step, 0, 1)
        for _ in range(1 + _BISECTIONS * (1 + (move < len(near)))):
            if found := run(point):
                yield found
                best = max(best, found)
            if found and found.levels >= best.levels and point is far:
                break
            near, far = (point, far) if found and found.levels >= best.levels else (near, point)
            point = (near + far) / 2


def search(
    seeds: range, engines: Sequence[str], preset: str, largest: int = _LARGEST
) -> Iterator[list[Finding]]:
    """Climbs each family once at a small size, and then the worst of them again and again."""
    worst = dict.fromkeys(seeds, 0.0)
    attempts = itertools.count()
    for share, repeats, size in _ROUNDS:
        chosen = sorted(worst, key=lambda seed: -worst[seed])[: round(share * len(seeds))]
        for attempt, seed in itertools.product(itertools.islice(attempts, repeats), chosen):
            engine = engines[(seed + attempt) % len(engines)]
            found = list(climb(Family(seed), engine, preset, attempt, min(size, largest)))
            worst[seed] = max([worst[seed], *(x.ratio for x in found)])
            yield found


def main() -> None:
    from rich.progress import track

    parser = argparse.ArgumentParser(description=(__doc__ or "").splitlines()[0])
    parser.add_argument("--families", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, help="the first family's seed")
    parser.add_argument(
        "--engine", nargs="+", choices=[*_ENGINES, "triton"], default=_ENGINES, help="by turns"
    )
    parser.add_argument("--policy", choices=["accurate", "proved"], default="accurate")
    args = parser.parse_args()
    climbs = search(range(args.first, args.first + args.families), args.engine, args.policy)
    total = sum(round(share * args.families) * repeats for share, repeats, _ in _ROUNDS)
    findings = list(track(climbs, "Searching", total, transient=True))
    worst = sorted((max(found) for found in findings if found), reverse=True)
    print(f"{sum(map(len, findings))} fast products, in {len(worst)} climbs; the worst:")
    for ratio, family, knobs, shape, dtype, levels, engine, is_extreme in worst[:15]:
        case = f"seed {family.seed}, {shape} {dtype}, {levels} levels, {engine}"
        case += ", at the ends of the range" * is_extreme
        print(f"{ratio:6.3f}  {case}: {family} at {np.round(knobs, 3)}")


if __name__ == "__main__":
    main()
