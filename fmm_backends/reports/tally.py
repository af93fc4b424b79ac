"""The running totals of one route, as doubles that a hook can keep hold of and add to."""

from array import array
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from fmm_backends.reports.record import Record, Route

Tally: TypeAlias = "memoryview[float]"

FIGURES = 6  # of which hook.cpp knows the first two
CALLS, SECONDS, _SAVED, _STOCK_SECONDS, _DIFFERENCE, _REDONE = range(FIGURES)


class Measurement(NamedTuple):
    """One call's figures, named as in a `Record`."""

    seconds: float = 0.0
    saved_seconds: float = 0.0
    stock_seconds: float = 0.0
    difference: float = 0.0
    redone: float = 0.0

    @classmethod
    def of(cls, record: Record) -> "Measurement":
        """The totals of all its calls."""
        figures = cls(*(getattr(record, name) or 0.0 for name in cls._fields))
        return figures._replace(redone=record.redone * record.calls)


Pending = Callable[[], tuple[Route, Measurement]]  # waits for a device


def new_tally() -> Tally:
    return memoryview(array("d", [0.0] * FIGURES))


def count(tally: Tally, measurement: Measurement) -> None:
    tally[CALLS] += 1
    tally[SECONDS] += measurement.seconds
    tally[_SAVED] += measurement.saved_seconds
    tally[_STOCK_SECONDS] += measurement.stock_seconds
    tally[_REDONE] += measurement.redone
    tally[_DIFFERENCE] = max(measurement.difference, tally[_DIFFERENCE])


def as_record(route: Route, flops: int, tally: Tally) -> Record:
    """`flops` are those of one call."""
    calls, is_verified = int(tally[CALLS]), tally[_STOCK_SECONDS] > 0
    return Record(
        **route._asdict(),
        calls=calls,
        flops=calls * flops,
        seconds=tally[SECONDS] or None,
        saved_seconds=tally[_SAVED],
        stock_seconds=tally[_STOCK_SECONDS] if is_verified else None,
        difference=tally[_DIFFERENCE] if is_verified else None,
        redone=tally[_REDONE] / max(calls, 1),
    )
