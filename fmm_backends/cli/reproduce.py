"""`fmm reproduce`: the paper's experiments, as tables and plots."""

import argparse
import csv
import importlib.util
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn
from rich.table import Column, Table

import fmm_backends as fmm
from fmm_backends.core.text import escaped
from fmm_backends.engines import host
from fmm_backends.experiments import non_uniform, quantities, scaled, stationary
from fmm_backends.experiments.base import Result, Setup

EXPERIMENTS = {
    "table_1": quantities.table_1,
    "errors_423": stationary.errors_423,
    "non_uniform": non_uniform.non_uniform,
    "trade_off": quantities.trade_off,
    "scaling_error": scaled.scaling_error,
    "scaling_cost": scaled.scaling_cost,
}


def configure(parser: argparse.ArgumentParser) -> None:
    """Adds the command's options."""
    parser.add_argument(
        "--only", nargs="+", choices=EXPERIMENTS, metavar="NAME", help=", ".join(EXPERIMENTS)
    )
    parser.add_argument(
        "--output",
        type=Path,
        default=Path("reproduction"),
        metavar="FOLDER",
        help="where NAME.csv and NAME.png go (default: ./reproduction)",
    )
    parser.add_argument(
        "--rules",
        type=_folder,
        metavar="FOLDER",
        help="rule files, among which to look for the paper's rules that the catalogue lacks",
    )
    parser.add_argument(
        "--engine", choices=(host.ENGINE, "portable"), help="default: native, if it is installed"
    )
    sizes = parser.add_mutually_exclusive_group()
    for size, summary in (("quick", "tiny sizes: seconds"), ("full", "the paper's sizes: hours")):
        sizes.add_argument(f"--{size}", dest="size", action="store_const", const=size, help=summary)


def main(args: argparse.Namespace) -> int:
    """Runs the experiments in turn, printing and saving each result as it comes."""
    console = Console(markup=False, emoji=False, highlight=False)
    installed = fmm.plan(8, 8, 8, "float64", fmm.Policy("fast", levels=1)).engine
    if args.engine == host.ENGINE and installed != host.ENGINE:
        raise SystemExit("--engine is native, but the compiled engine is not installed")
    try:
        args.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise SystemExit(f"--output must be a folder that can be written: {error}") from error
    can_plot = importlib.util.find_spec("matplotlib") is not None
    if not can_plot:
        console.print("No plots without matplotlib: pip install 'fmm_backends[plot]'")
    rules = list(_read(args.rules, console)) if args.rules else []

    columns = (*Progress.get_default_columns()[:-1], TimeElapsedColumn())
    with Progress(*columns, console=console, refresh_per_second=1) as progress, fmm.disable():

        def track(steps: Sequence[Any]) -> Iterator[Any]:
            for step in steps:
                yield step
                progress.advance(progress.task_ids[-1], 1 / len(steps))

        setup = Setup(args.size or "default", args.engine or installed, rules, track)
        for name in args.only or EXPERIMENTS:
            task = progress.add_task(name, total=1)
            result = EXPERIMENTS[name](setup)
            progress.update(task, completed=1)
            console.print(_table(result))
            _save(result, args.output / name, can_plot)
    console.print(f"The results are in {args.output}")
    return 0


def _folder(text: str) -> Path:
    if not Path(text).is_dir():
        raise argparse.ArgumentTypeError(f"{text} is not a folder")
    return Path(text)


def _read(folder: Path, console: Console) -> Iterator[fmm.Rule]:
    for path in sorted(filter(Path.is_file, folder.iterdir())):
        try:
            yield fmm.Rule.load(path)
        except (ValueError, OSError) as error:
            console.print(escaped(f"Skipped {path.name}: {error}"))


def _table(result: Result) -> Table:
    table = Table(
        *(Column(name, overflow="fold") for name in result.header),
        title=result.title,
        caption=result.note,
        box=box.SIMPLE,
        padding=(0, 1, 0, 0),
    )
    for row in result.rows:
        table.add_row(*(f"{x:.1e}" if isinstance(x, float) else str(x) for x in row))
    return table


def _save(result: Result, stem: Path, can_plot: bool) -> None:
    with stem.with_suffix(".csv").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([result.header, *result.rows])
    if result.panels and can_plot:
        from fmm_backends.experiments import plots

        plots.draw(result, stem.with_suffix(".png"))
