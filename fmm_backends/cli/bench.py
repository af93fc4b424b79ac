"""`fmm bench`: our products beside the frameworks' own."""

import argparse
import importlib.util
import itertools
import math
import sys
from collections.abc import Hashable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from rich.console import Console
from rich.progress import track
from rich.table import Table

import fmm_backends as fmm
from fmm_backends.cli.common import MISUSED, device, fail, positive
from fmm_backends.core.brent import Shape
from fmm_backends.core.dtypes import DTYPES, Matrix
from fmm_backends.core.kernels import KERNELS, PLAIN
from fmm_backends.core.planner.problem import Device
from fmm_backends.core.policy import MAX_LEVELS, PRESETS
from fmm_backends.engines.table import ENGINES
from fmm_backends.machine import library, profile
from fmm_backends.reports.record import Record
from fmm_backends.tuning import calibration, cards, racing, timing

_SIZES = (1024, 2048, 4096)
_WIDTH = 100
_LEFT_ALONE = "left alone"
_LEGEND = (
    "Speed is over the fastest framework, with its 95% interval. L is the depth. "
    "The control is a framework against itself."
)


class Row(NamedTuple):
    """One case's race, and the routes that our contestants took."""

    shape: Shape
    dtype: str
    race: racing.Race
    routes: dict[str, str]
    calls: int = 1  # in each round

    def rate(self, name: Hashable) -> float:
        """Effective GFLOPS: those that a classical product would need to be as quick.

        It goes by the ratio to the baseline within rounds, as the machine's speed swings.
        """
        flops = (
            (8 if DTYPES[self.dtype].kind == "complex" else 2) * math.prod(self.shape) * self.calls
        )
        return flops / self.race.seconds(self.race.baseline) * self.race.speed(name).median / 1e9


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("shape", nargs="*", type=positive, metavar="M K N", help="one shape")
    parser.add_argument("--sizes", nargs="+", type=positive, default=_SIZES, help="or square ones")
    parser.add_argument("--dtype", nargs="+", choices=DTYPES, default=["float32", "float64"])
    parser.add_argument("--policy", nargs="+", choices=PRESETS, default=["accurate", "fast"])
    parser.add_argument("--against", nargs="+", choices=timing.installed(), help="default: all")
    parser.add_argument(
        "--transpose", choices=["a", "b", "ab"], default="", help="stored transposed"
    )
    parser.add_argument("--on", choices=timing.installed(), default="numpy", help="whose arrays")
    parser.add_argument("--device", type=device, help="torch's tensors there, such as cuda:0")
    parser.add_argument(
        "--levels", nargs="*", type=int, default=[0], help="forced depths to time too, under fast"
    )
    parser.add_argument(
        "--engine", choices=("auto", *ENGINES), default="auto", help="for those depths"
    )
    parser.add_argument("--kernel", nargs="+", choices=KERNELS, help="likewise")
    parser.add_argument("--rounds", type=positive, help="default: until within ±3%%, or --seconds")
    parser.add_argument("--seconds", type=positive, default=30, help="for each shape and dtype")
    parser.add_argument("--phases", action="store_true", help="say where the engine's time goes")
    parser.add_argument(
        "--plot", type=Path, metavar="PNG", help="plot effective GFLOPS against size"
    )


def main(args: argparse.Namespace) -> int:
    if len(args.shape) not in (0, 3):
        return fail(f"give three sizes, M K N, or none; not {len(args.shape)}", MISUSED)
    if args.plot and not importlib.util.find_spec("matplotlib"):
        return fail("--plot needs matplotlib, which the plot extra installs", MISUSED)
    if not all(0 <= levels <= MAX_LEVELS for levels in args.levels):
        return fail(f"--levels must be from 0 to {MAX_LEVELS}", MISUSED)
    if args.device and not _has(args.device):
        return fail(f"torch has no device {_named(args.device)}")
    shapes = [tuple(args.shape)] if args.shape else [(size,) * 3 for size in args.sizes]
    cases = [(shape, dtype) for dtype in args.dtype for shape in shapes]
    console = Console(width=min(_WIDTH, Console().width) if sys.stdout.isatty() else _WIDTH)
    steps = track(cases, "Timing", console=console, transient=True, auto_refresh=False)
    rows = [_measure(shape, dtype, args) for shape, dtype in steps]
    for row in rows:
        console.print(_table(row))
    facts = ", ".join(f"{name} {value}" for name, value in library.describe().items())
    facts = f"{profile.identity()['cpu']}: {facts}"
    if args.device:
        names = (rig.name for rig in cards.rigs() if rig.place[-1] == args.device)
        facts = f"A round queues {timing.QUEUED} calls, on {next(names, _named(args.device))}."
    console.print(f"{_LEGEND}\n{facts}", highlight=False, markup=False)
    if args.phases and library.extension and not args.device:
        console.print(_phases(cases, args))
    if args.plot:
        _plot(rows, args.plot)
    return 0


def _named(where: Device) -> str:
    return where.kind if where.number is None else f"{where.kind}:{where.number}"


def _has(where: Device) -> bool:
    if "torch" not in timing.installed():
        return False
    backend = getattr(importlib.import_module("torch"), where.kind, None)
    return (where.number or 0) < getattr(backend, "device_count", lambda: 0)()


def _operands(shape: Shape, dtype: str, args: argparse.Namespace) -> list[Matrix]:
    pair = zip("ab", timing.operands(*shape, dtype), strict=True)
    return [np.asfortranarray(x) if name in args.transpose else x for name, x in pair]


def _policies(args: argparse.Namespace) -> dict[str, fmm.Policy]:
    policies, kernels = {}, args.kernel or (["auto"] if args.device else ENGINES["native"].kernels)
    for levels, kernel in itertools.product(args.levels, kernels):
        name = "1 level" if levels == 1 else f"{levels} levels"
        if kernel not in ("auto", PLAIN.name):
            name += f", {kernel}"
        policies[name] = fmm.Policy("fast", levels=levels, engine=args.engine, kernel=kernel)
    return policies | {name: fmm.Policy(name) for name in args.policy}


def _measure(shape: Shape, dtype: str, args: argparse.Namespace) -> Row:
    a, b = _operands(shape, dtype, args)
    policies, routes = _policies(args), {}
    if args.device:
        x, y = (timing.to_framework("torch", z).to(_named(args.device)) for z in (a, b))
        work = timing.queued(lambda: x @ y, _named(args.device))
        stock = {"torch": work}
    else:
        stock = {name: timing.product(name, a, b) for name in args.against or timing.installed()}
        work = timing.product(args.on, a, b)

    def multiply(name: str) -> object:
        with fmm.enable(policies[name]) as report:
            c = work()
        routes[name] = ", ".join(map(_route, report.products))
        return c

    ours = {name: partial(multiply, name) for name in policies}
    race = racing.race(stock, ours, args.rounds, args.seconds)
    return Row(shape, dtype, race, routes, timing.QUEUED if args.device else 1)


def _table(row: Row) -> Table:
    race = row.race
    title = f"{'×'.join(map(str, row.shape))} {row.dtype}, {race.rounds} rounds"
    caption = f"control {race.control}" + ("" if race.counts else ", so this run does not count")
    columns = "", "speed", "GFLOPS", "seconds", "first call", "route"
    table = Table(
        *columns, title=title, caption=caption, title_justify="left", caption_justify="left"
    )
    for name in race.first:
        speed = "" if name == race.baseline else str(race.speed(name))
        times = f"{race.seconds(name):.3g}", f"{race.first[name]:.3g}"
        table.add_row(name, speed, f"{row.rate(name):.1f}", *times, row.routes.get(name, ""))
    return table


def _phases(cases: list[tuple[Shape, str]], args: argparse.Namespace) -> Table:
    columns = "m×k×n", "dtype", "policy", "L", "stage", "multiply", "gather", "workspace"
    table = Table(*columns)
    for shape, dtype in cases:
        a, b = _operands(shape, dtype, args)
        for name, policy in _policies(args).items():
            plan = fmm.plan(*shape, dtype, policy)
            if plan.kernel and plan.is_on_host:
                seconds = np.median([calibration.time_phases(plan, a, b) for _ in range(3)], axis=0)
                shares = (f"{x:.1%}" for x in seconds / seconds.sum())
                cells = "×".join(map(str, shape)), dtype, name, str(plan.levels)
                table.add_row(*cells, *shares, f"{plan.workspace >> 20} MiB")
    return table


def _plot(rows: list[Row], path: Path) -> None:
    from fmm_backends.experiments.base import Curve, Panel, Result
    from fmm_backends.experiments.plots import draw

    panels = []
    for dtype in dict.fromkeys(row.dtype for row in rows):
        own = [row for row in rows if row.dtype == dtype]
        curves = []
        for name in own[0].race.first:
            ran = [row for row in own if row.race.counts and row.routes.get(name) != _LEFT_ALONE]
            sizes = [math.prod(row.shape) ** (1 / 3) for row in ran]
            notes = [row.routes.get(str(name), "").rpartition(" ")[2] for row in ran]
            notes = notes if name in PRESETS else []
            curves.append(Curve(str(name), sizes, [row.rate(name) for row in ran], notes=notes))
        panels.append(Panel(dtype, "size", "effective GFLOPS", curves, log=False))
    title = "L is the depth, and products that are left alone are not drawn."
    draw(Result(f"{profile.identity()['cpu']}. {title}", (), panels=panels), path)


def _route(record: Record) -> str:
    if not record.is_taken:
        return _LEFT_ALONE
    if record.kernel in (None, PLAIN.name):
        return f"{record.engine} L={record.levels}"
    return f"{record.engine}, {record.kernel} L={record.levels}"
