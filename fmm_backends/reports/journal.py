"""A worker process's records, in files that the parent reads.

Tallies are mapped from a file, so nothing needs flushing, and they outlast a worker that is killed,
as `multiprocessing.Pool` kills its own. A second file has a line for each route and note.
"""

import json
import mmap
import uuid
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from fmm_backends.reports.record import Record, Route, route_of
from fmm_backends.reports.tally import (
    CALLS,
    FIGURES,
    Measurement,
    Tally,
    as_record,
    count,
    new_tally,
)

_BYTES = 8 * FIGURES
_PAGE = 1 << 16  # a multiple of every system's granularity
_PER_PAGE = _PAGE // _BYTES


class Journal:
    """Writes in `folder` from the first record on. If that is gone or full, nobody is told."""

    def __init__(self, folder: Path) -> None:
        self._stem = folder / uuid.uuid4().hex
        self._count = 0

    def new_tally(self, route: Route, flops: int) -> Tally:
        page, place = divmod(self._count, _PER_PAGE)
        try:
            if place == 0:
                with self._stem.with_suffix(".tallies").open("a+b", buffering=0) as file:
                    file.write(bytes(_PAGE))  # not sparse, or a full disk would be a crash
                    self._page = mmap.mmap(file.fileno(), _PAGE, offset=page * _PAGE)
            self._append([page * _PAGE + place * _BYTES, flops, route])
        except (OSError, ValueError):
            return new_tally()
        self._count += 1
        return memoryview(self._page)[place * _BYTES : (place + 1) * _BYTES].cast("d")

    def copy(self, record: Record) -> None:
        """Passes on a record from one of this worker's own workers."""
        tally = self.new_tally(route_of(record), record.flops // max(record.calls, 1))
        count(tally, Measurement.of(record))
        tally[CALLS] = record.calls

    def note(self, text: str) -> None:
        with suppress(OSError):
            self._append(text)

    def _append(self, entry: object) -> None:
        with self._stem.with_suffix(".lines").open("ab") as file:
            file.write(json.dumps(entry, default=lambda scalar: scalar.item()).encode() + b"\n")


def read(folder: Path) -> Iterator[Record | str]:
    """The records and notes of all the journals in `folder`, as far as they are whole."""
    for path in sorted(folder.glob("*.lines")):
        with suppress(OSError, ValueError):
            lines, tallies = path.read_bytes().split(b"\n")[:-1], path.with_suffix(".tallies")
            memory = memoryview(tallies.read_bytes() if tallies.exists() else b"")
            for entry in map(json.loads, lines):
                if isinstance(entry, str):
                    yield entry
                    continue
                start, flops, (shape, *rest) = entry
                tally = memory[start : start + _BYTES].cast("d")
                yield as_record(Route(tuple(shape), *rest), flops, tally)
