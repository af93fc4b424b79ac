"""A report for people to read: a table with the dearest calls first, between its remarks."""

import functools
import html
import textwrap
from collections.abc import Iterator

from fmm_backends.core.kernels import KERNELS, PLAIN
from fmm_backends.core.text import printable
from fmm_backends.engines.table import ENGINES
from fmm_backends.reports.record import Record, added
from fmm_backends.reports.remarks import Snapshot, duration, label, remarks

_SMALL = 2 * 256**3  # flops in a call
_MOST_UNFOLDED = 2
_NOMINAL_RATE = 1e11  # flops per second, only to place the products that could not be timed

WIDTH = 100
_GAP, _INDENT = "  ", "    "


def as_text(report: Snapshot) -> str:
    above, below = ([_filled(x) for x in part] for part in remarks(report))
    return printable("\n".join([*above, *_lines(_rows(report.records)), *below]))


def _filled(text: str, indent: str = "") -> str:
    lines = textwrap.fill(text, WIDTH - len(indent), break_on_hyphens=False)
    return textwrap.indent(lines, indent)


def _lines(rows: list[list[str]]) -> Iterator[str]:
    """The last columns, as many as do not fit, go under each row."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    while sum(widths) + len(_GAP) * (len(widths) - 1) > WIDTH:
        widths.pop()
    for number, row in enumerate(rows):
        if cells := _GAP.join(map(str.ljust, row, widths)).rstrip():
            yield cells
        if number and (rest := [*filter(None, row[len(widths) :])]):
            yield _filled("; ".join(rest), _INDENT)


def as_html(report: Snapshot) -> str:
    def line(tag: str, cells: list[str]) -> str:
        return "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells)

    rows = _rows(report.records)
    body = "".join(f"<tr>{line('td' if i else 'th', row)}</tr>" for i, row in enumerate(rows))
    above, below = remarks(report)
    return f"{line('p', above)}<table>{body}</table>{line('p', below)}"


def _rows(records: list[Record]) -> list[list[str]]:
    records = [record for record in records if not record.is_missed]
    if not records:
        return []
    small = list(filter(_is_small, records))
    if len(small) <= _MOST_UNFOLDED:
        lines = [(record, _cells(record)) for record in records]
    else:
        lines = [(record, _cells(record)) for record in records if not _is_small(record)]
        lines.append(_folded(small))
    lines.sort(key=lambda line: -(line[0].seconds or line[0].flops / _NOMINAL_RATE))
    columns = ["shape", "dtype", "calls", "time"]
    if any(x.stock_seconds for x in records):
        columns += ["stock", "difference"]
    columns += ["route", "reason"]
    return [columns, *([cells.get(name, "") for name in columns] for _, cells in lines)]


def _is_small(record: Record) -> bool:
    is_small = record.flops < _SMALL * record.calls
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
        "shape": label(record),
        "dtype": record.dtype,
        "calls": str(record.calls),
        "time": duration(record.seconds),
        "route": _route(record),
        "difference": "" if record.difference is None else f"{record.difference:.1e}",
        "stock": duration(record.stock_seconds),
        "reason": record.reason,
    }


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
    if record.redone:
        words.append(f"{record.redone:.0%} redone" if record.redone >= 0.01 else "under 1% redone")
    return ", ".join(words)
