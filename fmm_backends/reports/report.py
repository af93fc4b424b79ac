"""Which products ran how, what that gained, and why the others were left alone."""

import math
import threading
import time
from collections import deque
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from fmm_backends.machine import forks
from fmm_backends.reports import journal, table
from fmm_backends.reports.record import MAX_RECORDS, PRODUCT, Record, Route, merged
from fmm_backends.reports.remarks import Snapshot
from fmm_backends.reports.summary import summary
from fmm_backends.reports.tally import Measurement, Pending, Tally, as_record, count, new_tally

__all__ = ["Record", "Report"]

_MOST_PENDING = 1024  # a device has long finished the oldest of so many
_LEAST_BUSY = 0.01  # seconds; starting a pool may take as long
_lock = forks.lock()


class Report:
    """The products and solves of one scope, nested scopes included, as `enable` yields it.

    Print it for a table and a summary; a notebook renders it. A copy or a pickle holds the records
    made so far.

    Examples
    --------
    >>> import numpy as np, fmm_backends as fmm
    >>> with fmm.enable(fmm.Policy("fast", levels=1)) as report:
    ...     c = np.ones((8, 4)) @ np.ones((4, 6))
    >>> [(record.shape, record.levels) for record in report.products]
    [((8, 4, 6), 1)]
    """

    def __init__(self) -> None:
        self._covers_workers = False
        self._began = time.perf_counter()
        self._clock: tuple[int, float] | None = (
            None  # the scope's thread, and its time at the start
        )
        self._is_busy = False  # whether that thread has worked, and so has not waited for others
        self._seconds: float | None = math.inf  # until the scope ends
        self._start(None)

    def _start(self, writer: journal.Journal | None) -> None:
        """Empties the report. A worker process's has a `writer`, for the parent to read."""
        self._writer = writer
        # By route and flops of one call, then by thread: with one writer, a tally needs no lock.
        self._tallies: dict[tuple[Route, int], dict[int, Tally]] = {}
        self._notes: dict[str, None] = {}
        self._pending: deque[Pending] = deque()
        self._folders: list[Path] = []  # where workers are writing journals
        self._finished: list[Record] = []  # from workers that no longer are

    @property
    def products(self) -> list[Record]:
        """One `Record` per distinct case, in the order first seen; worker processes' come last."""
        return [record for record in self._contents()[0] if record.operation == PRODUCT]

    @property
    def linalg(self) -> list[Record]:
        """The same for factorisations and solves, whose own products are in neither list."""
        return [record for record in self._contents()[0] if _list_of(record) == "linalg"]

    @property
    def missed(self) -> list[Record]:
        """The same for heavy calls that we time and do not take, such as `eigh`."""
        return [record for record in self._contents()[0] if record.is_missed]

    def to_dict(self) -> dict[str, Any]:
        """The report as plain data, fit for JSON.

        Returns
        -------
        dict
            "products", "linalg" and "missed" list the fields of each record, and "notes" the
            remarks. "summary" is of the products. It has `calls`, `flops`, `share_taken` and
            `share_fast` (of the flops), `seconds`, `saved_seconds`, and `saving`: "predicted",
            "partly predicted" or "measured". Its `scope_seconds` is how long the scope was open.

        Examples
        --------
        >>> import numpy as np, fmm_backends as fmm
        >>> with fmm.enable(fmm.Policy("fast", levels=1)) as report:
        ...     c = np.ones((8, 4)) @ np.ones((4, 6))
        >>> report.to_dict()["summary"]["share_taken"]
        1.0
        """
        records, notes = self._contents()
        lists: dict[str, Any] = {"products": [], "linalg": [], "missed": []}
        for record in records:
            lists[_list_of(record)].append(asdict(record) | {"shape": list(record.shape)})
        return lists | {
            "summary": summary(records)._asdict() | {"scope_seconds": self._scope_seconds()},
            "notes": notes,
        }

    def _scope_seconds(self) -> float | None:
        """So far, if it is still open. None for a report that was stored without it."""
        return time.perf_counter() - self._began if self._seconds == math.inf else self._seconds

    def _begin(self) -> None:
        """Starts the clock afresh, or from where it was stopped."""
        so_far = self._seconds if self._seconds and self._seconds < math.inf else 0.0
        self._began, self._seconds = time.perf_counter() - so_far, math.inf
        self._clock = threading.get_ident(), time.thread_time() - so_far

    def _end(self) -> None:
        seconds = self._seconds = self._scope_seconds()
        if seconds and self._clock and self._clock[0] == threading.get_ident():
            self._is_busy = time.thread_time() - self._clock[1] > max(seconds / 2, _LEAST_BUSY)

    def _contents(self) -> tuple[list[Record], list[str]]:
        self._resolve(0)
        with _lock:
            cases = self._tallies.copy().items()
            records = [as_record(*key, x) for key, each in cases for x in each.copy().values()]
            entries = [entry for folder in self._folders for entry in journal.read(folder)]
            records += [*self._finished, *(x for x in entries if isinstance(x, Record))]
            notes = dict.fromkeys([*self._notes, *(x for x in entries if isinstance(x, str))])
        return merged(record for record in records if record.calls), list(notes)

    def _add(self, route: Route, measurement: Measurement) -> Tally:
        """Counts one call, and returns the tally that counts this thread's such calls."""
        key, thread = (route, route.flops), threading.get_ident()
        if key not in self._tallies and len(self._tallies) >= MAX_RECORDS:
            key = route.pooled(), int(float(f"{route.flops:.1e}"))  # so that there are few
        each = self._tallies.setdefault(key, {})
        if thread not in each:
            each[thread] = self._new_tally(*key)
        count(each[thread], measurement)
        return each[thread]

    def _add_later(self, pending: Pending) -> None:
        """Counts a call that a device is still at work on. No one reads a worker's own report."""
        self._pending.append(pending)
        self._resolve(0 if self._writer else _MOST_PENDING)

    def _resolve(self, left: int) -> None:
        with suppress(IndexError):  # another thread has taken the last
            while len(self._pending) > left:
                self._add(*self._pending.popleft()())

    def _new_tally(self, route: Route, flops: int) -> Tally:
        if self._writer is None:
            return new_tally()
        with _lock:
            return self._writer.new_tally(route, flops)

    def _note(self, text: str) -> None:
        """Adds a line under the table, once: something that the records cannot show."""
        if self._writer and text not in self._notes:
            self._writer.note(text)
        self._notes[text] = None

    def _watch(self, folder: Path) -> None:
        self._folders.append(folder)

    def _collect(self, folder: Path) -> None:
        """Takes over what the journals in `folder` hold, and stops watching it."""
        with _lock:
            if folder not in self._folders:
                return
            entries = list(journal.read(folder))
            self._folders.remove(folder)
            for entry in entries:
                if isinstance(entry, str):
                    self._note(entry)
                elif self._writer:  # we are a worker too, and pass it on
                    self._writer.copy(entry)
                else:
                    self._finished.append(entry)
            self._finished = merged(self._finished)

    def _snapshot(self) -> Snapshot:
        sees_all = self._covers_workers or self._is_busy
        return Snapshot(*self._contents(), sees_all, self._scope_seconds())

    def __getstate__(self) -> tuple[Any, ...]:
        return tuple(self._snapshot())

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._start(None)
        self._finished, notes, self._covers_workers, self._seconds = Snapshot(*state)
        self._notes, self._clock, self._is_busy = dict.fromkeys(notes), None, False

    def __repr__(self) -> str:
        return table.as_text(self._snapshot())

    def _repr_html_(self) -> str:
        return table.as_html(self._snapshot())


def _list_of(record: Record) -> str:
    if record.is_missed:
        return "missed"
    return "products" if record.operation == PRODUCT else "linalg"
