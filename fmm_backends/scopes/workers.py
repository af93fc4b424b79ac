"""What a scope shares with the threads and processes that work for it.

Threads share its reports. Processes share a temporary folder, which holds their journals and their
locks, and which is there for as long as the scope is open.
"""

import os
import shutil
import sys
import tempfile
import threading
from collections.abc import Hashable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import lru_cache
from io import FileIO
from pathlib import Path
from typing import Any

from fmm_backends.core.policy import Policy, decode, encode
from fmm_backends.machine import forks
from fmm_backends.machine.threads import cores
from fmm_backends.reports.journal import Journal
from fmm_backends.reports.report import Report
from fmm_backends.reports.tally import Tally

if sys.platform != "win32":
    import fcntl


class Workers:
    """The workers of one scope. A pickled copy is the view that another process has of them.

    Attributes:
        lasts: whether a process keeps the policy even if the scope ends before it does.
        declined: `Scope.declined`, which all of them share.
    """

    def __init__(self, policy: Policy, reports: tuple[Report, ...], *, lasts: bool = False) -> None:
        self.policy, self.reports, self.lasts = policy, reports, lasts
        self.declined: dict[Hashable, tuple[Tally, ...]] = {}
        self._is_owner, self._is_closed = True, False
        self._folder: Path | None = None
        self._lock = threading.RLock()
        for report in reports[-1:]:
            report._covers_workers = True

    @property
    def are_dismissed(self) -> bool:
        if self.lasts:
            return False
        is_gone = not self._is_owner and not (self._folder and self._folder.exists())
        return self._is_closed or is_gone

    def folder(self) -> Path | None:
        """Made when the first process needs it. None if there is nowhere to write."""
        with self._lock:
            if self._folder is None and self._is_owner and not self._is_closed:
                try:
                    self._folder = Path(tempfile.mkdtemp(prefix="fmm_backends-"))
                except OSError as error:
                    for report in self.reports:
                        report._note(f"Child processes are not in this report: {error}")
                    return None
                for report in self.reports:
                    report._watch(self._folder)
            return self._folder

    def close(self) -> None:
        """Collects the processes' records, and dismisses the workers."""
        with self._lock:
            self._is_closed = True
            self.declined.clear()
            if self._is_owner and self._folder:
                for report in self.reports:
                    report._collect(self._folder)
                closed = f"{self._folder}-closed"
                with suppress(OSError):  # in one step, as a worker may be adding files
                    self._folder.rename(closed)
                for folder in (closed, self._folder):
                    shutil.rmtree(folder, ignore_errors=True)

    def become_worker(self) -> None:
        """In another process than the scope's, where one report stands for all of the scope's."""
        self._is_owner, self._lock, self.reports = False, threading.RLock(), self.reports[-1:]
        for report in self.reports:
            report._start(Journal(self._folder) if self._folder else None)

    def address(self) -> tuple[str, str, bool, bool]:
        """The arguments by which another process can `join`."""
        return encode(self.policy), str(self.folder() or ""), bool(self.reports), self.lasts

    def __reduce__(self) -> tuple[Any, ...]:
        return join, self.address()

    def turn(self, threads: int) -> AbstractContextManager[Any]:
        """Waits until the other processes' products leave enough cores for one on `threads`.

        There is a lock for each product that fits. These are POSIX record locks, which the system
        frees if their holder dies, and which no forked child inherits; a process's threads share
        them. Processes that are pinned to different CPUs have different locks.
        """
        if self._folder and sys.platform != "win32":
            seats = max(1, cores() // threads)
            tries = [*((seat, fcntl.LOCK_NB) for seat in range(seats)), (os.getpid() % seats, 0)]
            for seat, flags in tries:
                if file := self._sit(seat, flags):
                    return file  # whose `__exit__` is compiled, so no interrupt comes before it
        return nullcontext()

    def _sit(self, seat: int, flags: int) -> FileIO | None:
        """The open file of a lock that is now ours."""
        cpus = hash(frozenset(os.sched_getaffinity(0))) if hasattr(os, "sched_getaffinity") else 0
        file = None
        try:
            file = FileIO(f"{self._folder}/{cpus}-{seat}.lock", "a")
            fcntl.lockf(file, fcntl.LOCK_EX | flags)
        except BaseException as error:
            if file:
                file.close()
            if isinstance(error, OSError):  # it is taken, or the folder is gone or has no locks
                return None
            raise
        return file


@lru_cache(maxsize=8)
def join(policy: str, folder: str, is_reported: bool, lasts: bool) -> Workers:
    """The workers of a scope in another process."""
    workers = Workers(decode(policy), (Report(),) if is_reported else (), lasts=lasts)
    workers._folder = Path(folder) if folder else None
    workers.become_worker()
    return workers


forks.in_child(join.cache_clear)  # a journal has one writer
