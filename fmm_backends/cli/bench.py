"""`python -m fmm_backends bench`: our products beside the frameworks' own."""

import argparse
import importlib.util
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
from rich.console import Console
from rich.progress import track
from rich.table import Table

import fmm_backends as fmm
from fmm_backends import native
from fmm_backends.cli.common import MISUSED, fail, positive
from fmm_backends.core.dtypes import DTYPES
from fmm_backends.core.policy import PRESETS
from fmm_backends.tuning import profile, timing

_SIZES = (1024, 2048, 4096)
_KERNEL = "0 levels"


class Row(NamedTuple):
    """Median seconds of the frameworks and of our contestants, and the routes that ours took."""

    shape: tuple[int, int, int]
    dtype: str
    stock: dict[str, float]
    ours: dict[str, float]
    routes: dict[str, str]

    def rate(self, seconds: float) -> float:
        """Effective GFLOPS: those that a classical product would need to be as quick."""
        m, k, n = self.shape
        return (8 if DTYPES[self.dtype].kind == "complex" else 2) * m * k * n / seconds / 1e9


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("shape", nargs="*", type=positive, metavar="M K N", help="one shape")
    parser.add_argument("--sizes", nargs="+", type=positive, default=_SIZES, help="or square ones")
    parser.add_argument("--dtype", nargs="+", choices=DTYPES, default=["float32", "float64"])
    parser.add_argument("--policy", nargs="+", choices=PRESETS, default=["accurate", "fast"])
    parser.add_argument("--against", nargs="+", choices=timing.installed(), help="default: all")
    parser.add_argument(
        "--transpose", choices=["a", "b", "ab"], default="", help="stored transposed"
    )
    parser.add_argument("--rounds", type=positive, default=5)
    parser.add_argument(
        "--plot", type=Path, metavar="PNG", help="plot effective GFLOPS against size"
    )


def main(args: argparse.Namespace) -> int:
    if len(args.shape) not in (0, 3):
        return fail(f"give three sizes, M K N, or none; not {len(args.shape)}", MISUSED)
    if args.plot and not importlib.util.find_spec("matplotlib"):
        return fail("--plot needs matplotlib, which the plot extra installs", MISUSED)
    shapes = [tuple(args.shape)] if args.shape else [(size,) * 3 for size in args.sizes]
    cases = [(shape, dtype) for dtype in args.dtype for shape in shapes]
    console = Console(width=None if sys.stdout.isatty() else 160)
    steps = track(cases, "Timing", console=console, transient=True, auto_refresh=False)
    rows = [_measure(shape, dtype, args) for shape, dtype in steps]
    console.print(_table(rows))
    if args.plot:
        _plot(rows, args.plot)
    return 0


def _measure(shape: tuple[int, int, int], dtype: str, args: argparse.Namespace) -> Row:
    a, b = timing.operands(*shape, dtype)
    a, b = (
        np.asfortranarray(x) if name in args.transpose else x
        for name, x in zip("ab", (a, b), strict=True)
    )
    stock = {name: timing.product(name, a, b) for name in args.against or timing.installed()}
    policies = {
        _KERNEL: fmm.Policy("fast", levels=0),
        **{name: fmm.Policy(name) for name in args.policy},
    }
    routes = {}

    def contestant(name: str) -> timing.Contestant:
        def multiply() -> object:
            with fmm.enable(policies[name]) as report:
                c = fmm.matmul(a, b)
            (record,) = report.products
            routes[name] = "NumPy" if record.engine == "framework" else f"L={record.levels}"
            return c

        return multiply

    seconds = timing.interleaved(
        {**stock, **{name: contestant(name) for name in policies}}, args.rounds
    )
    return Row(
        shape, dtype, {x: seconds[x] for x in stock}, {x: seconds[x] for x in policies}, routes
    )


def _table(rows: list[Row]) -> Table:
    facts = ", ".join(f"{name} {value}" for name, value in native.describe().items())
    caption = "Frameworks in GFLOPS; ours as speed over the fastest of them.\n"
    caption += f"{profile.identity()['cpu']}: {facts}"
    table = Table("m×k×n", "dtype", *rows[0].stock, *rows[0].ours, caption=caption)
    for row in rows:
        best = min(row.stock.values())
        stock = (f"{row.rate(seconds):.1f}" for seconds in row.stock.values())
        ours = (
            f"{best / seconds:.2f}×" + ("" if name == _KERNEL else f" ({row.routes[name]})")
            for name, seconds in row.ours.items()
        )
        table.add_row("×".join(map(str, row.shape)), row.dtype, *stock, *ours)
    return table


def _plot(rows: list[Row], path: Path) -> None:
    from fmm_backends.experiments.base import Curve, Panel, Result
    from fmm_backends.experiments.plots import draw

    panels = []
    for dtype in dict.fromkeys(row.dtype for row in rows):
        own = [row for row in rows if row.dtype == dtype]
        sizes = [float(np.prod(row.shape, dtype=float)) ** (1 / 3) for row in own]
        curves = [
            Curve(name, sizes, [row.rate({**row.stock, **row.ours}[name]) for row in own])
            for name in (*own[0].stock, *own[0].ours)
        ]
        panels.append(Panel(dtype, "size", "effective GFLOPS", curves, log=False))
    draw(Result(profile.identity()["cpu"], (), panels=panels), path)
