"""A report for people to read: the dearest products first, and what the whole gained."""

import functools
import html
from typing import NamedTuple

from fmm_backends.core.kernels import KERNELS, PLAIN
from fmm_backends.core.planner.problem import THIN
from fmm_backends.core.text import printable
from fmm_backends.engines.table import ENGINES
from fmm_backends.machine import profile
from fmm_backends.reports.record import OTHER_SHAPES, PRODUCT, Record, added
from fmm_backends.reports.summary import Summary, summary

_SMALL = 2 * 256**3  # flops in a call
_MOST_UNFOLDED = 2
_NOMINAL_RATE = 1e11  # flops per second, only to place the products that could not be timed

_OTHER_THREADS = (
    "A scope covers only its own thread. For thread pools, joblib (n_jobs) and child processes, "
    "use enable(workers=True), or start the script with `fmm run`."
)
_NEVER_SEEN = (
    "We cannot see elementwise work, LAPACK's QR, SVD and eigenvalues, SciPy's BLAS wrappers, "
    "convolutions, fused attention or other compiled code."
)
_UNTIMED = "Calls that run inside XLA or in a Dask graph have no time of their own."


class Snapshot(NamedTuple):
    """What a report holds at one moment."""

    records: list[Record]
    notes: list[str]
    covers_workers: bool
    scope_seconds: float | None = None


def as_text(report: Snapshot) -> str:
    rows = _rows(report.records)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return printable("\n".join([*_header(report), *lines, *_footer(report)]))


def as_html(report: Snapshot) -> str:
    def line(tag: str, cells: list[str]) -> str:
        return "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells)

    rows = _rows(report.records)
    body = "".join(f"<tr>{line('td' if i else 'th', row)}</tr>" for i, row in enumerate(rows))
    return f"{line('p', _header(report))}<table>{body}</table>{line('p', _footer(report))}"


def _rows(records: list[Record]) -> list[list[str]]:
    if not records:
        return []
    small = list(filter(_is_small, records))
    if len(small) <= _MOST_UNFOLDED:
        lines = [(record, _cells(record)) for record in records]
    else:
        lines = [(record, _cells(record)) for record in records if not _is_small(record)]
        lines.append(_folded(small))
    lines.sort(key=lambda line: -(line[0].seconds or line[0].flops / _NOMINAL_RATE))
    columns = ["shape", "dtype", "calls", "time", "route"]
    if any(x.stock_seconds for x in records):
        columns += ["difference", "stock"]
    columns.append("reason")
    return [columns, *([cells.get(name, "") for name in columns] for _, cells in lines)]


def _is_small(record: Record) -> bool:
    is_thin = record.operation == PRODUCT and min(record.shape) <= THIN
    is_small = is_thin or record.flops < _SMALL * record.calls
    return is_small and not record.is_taken and not record.advice


def _folded(records: list[Record]) -> tuple[Record, dict[str, str]]:
    total, dtypes = functools.reduce(added, records), {record.dtype for record in records}
    return total, _cells(total) | {
        "shape": f"{len(records)} small cases",
        "dtype": total.dtype if len(dtypes) == 1 else "mixed",
        "reason": "; ".join(dict.fromkeys(record.reason for record in records)),
    }


def _cells(record: Record) -> dict[str, str]:
    return {
        "shape": _shape(record),
        "dtype": record.dtype,
        "calls": str(record.calls),
        "time": _duration(record.seconds),
        "route": _route(record),
        "difference": "" if record.difference is None else f"{record.difference:.1e}",
        "stock": _duration(record.stock_seconds),
        "reason": record.reason,
    }


def _shape(record: Record) -> str:
    if record.shape == OTHER_SHAPES and record.flops:
        return "other shapes"
    shape = "×".join(map(str, record.shape))
    shape = shape if record.operation == PRODUCT else f"{record.operation} {shape}"
    return shape if record.batch == 1 else f"{record.batch} of {shape}"


def _route(record: Record) -> str:
    if not record.is_taken:
        return "left alone"
    words = [KERNELS.get(record.kernel or "", PLAIN).label or ENGINES[record.engine].label]
    if record.levels:
        words.append(f"{record.rule or 'fast rule'} ×{record.levels}")
    if record.scaling != "none":
        words.append(f"scaled {record.scaling}")
    if record.proved and record.is_fast:
        words.append("proved")
    return ", ".join(words)


def _duration(seconds: float | None) -> str:
    if seconds is None:
        return ""
    if seconds < 0.1:
        return f"{1e3 * seconds:.2g} ms" if seconds < 0.01 else f"{1e3 * seconds:.0f} ms"
    return f"{seconds:.2f} s"


def _seen(report: Snapshot) -> float:
    """The seconds in products and solves, which under `verify` ran twice."""
    return sum((x.seconds or 0.0) + (x.stock_seconds or 0.0) for x in report.records)


def _share(report: Snapshot) -> float | None:
    """Of the scope's time, in the calls that we saw. Threads and processes can make it over 1."""
    seconds = _seen(report)
    return seconds / report.scope_seconds if seconds and report.scope_seconds else None


def _time(report: Snapshot) -> str:
    share, whole = _share(report), _duration(report.scope_seconds)
    seconds = _duration(_seen(report) or None)
    if share is None:
        return (
            f"Products and solves took {seconds}."
            if seconds
            else whole and f"The scope took {whole}."
        )
    if share > 1:
        return f"Products and solves took {seconds} over all threads, in a scope of {whole}."
    percent = f"{share:.0%}" if share >= 0.01 else "under 1%"
    return f"Products and solves took {percent} of the scope's time: {seconds} of {whole}."


def _is_mostly_elsewhere(report: Snapshot) -> bool:
    """Not under `verify`, whose own waits and comparisons would count as elsewhere."""
    return (_share(report) or 1.0) < 0.5 and not any(x.stock_seconds for x in report.records)


def _header(report: Snapshot) -> list[str]:
    if not _is_mostly_elsewhere(report):
        return []
    lines = [f"Most of the time went elsewhere. {_time(report)}", _NEVER_SEEN]
    if any(x.seconds is None for x in report.records):
        lines.append(_UNTIMED)
    return lines


def _footer(report: Snapshot) -> list[str]:
    records, notes, covers_workers, _ = report
    if not records:
        first = f"No products were seen. {_time(report)}".strip()
        if covers_workers:
            return [first, _NEVER_SEEN, *notes]
        return [first, _OTHER_THREADS, _NEVER_SEEN, *notes]
    total, solves = summary(records), [x for x in records if x.operation != PRODUCT]
    lines = [
        "" if _is_mostly_elsewhere(report) else _time(report),
        f"{_taken(total, solves)} {_saved(total, solves)}".strip(),
        *(record.advice for record in records),
        profile.advice(),
    ]
    return [*dict.fromkeys(filter(None, lines)), *notes]


def _taken(total: Summary, solves: list[Record]) -> str:
    shares = []
    if total.calls:
        whose = " of products" if solves or total.share_fast else ""
        fast = f", {total.share_fast:.0%} with a fast method" if total.share_fast else ""
        shares.append(f"{total.share_taken:.0%} of the flops{whose}{fast}")
    if solves:
        taken = sum(x.flops for x in solves if x.is_taken)
        shares.append(f"{taken / (sum(x.flops for x in solves) or 1):.0%} of the flops of solves")
    return f"fmm_backends took {', and '.join(shares)}."


def _saved(total: Summary, solves: list[Record]) -> str:
    """There is no prediction for solves, so they count only where they were measured."""
    saved, where, how = total.saved_seconds, " in products" if solves else "", total.saving
    if any(x.stock_seconds for x in solves):
        saved, where = saved + sum(x.saved_seconds for x in solves), ""
        how = how if total.share_taken else "measured"
    verb = "saved" if saved > 0 else "lost"
    return f"Time {verb}{where}: {_duration(abs(saved))} ({how})." if saved else ""
