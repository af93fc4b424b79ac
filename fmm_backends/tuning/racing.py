"""Paired timing, which holds up on a machine whose speed swings for seconds at a time.

Every contestant runs once in a round, in a shuffled order, and ratios are taken within rounds. The
baseline also runs against itself: if that ratio's interval misses 1, the race does not count.
"""

import math
import random
import statistics
import time
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

SETTLE = 0.15  # seconds, for the spinning threads of the last contestant to go to sleep
PRECISION = 0.03

_FEWEST_ROUNDS = 6  # fewer give no 95% interval
_TWIN = object()

Contestant = Callable[[], object]


class Ratio(NamedTuple):
    """A median and its 95% interval, which is unbounded if there were too few rounds."""

    median: float
    low: float
    high: float

    @classmethod
    def of(cls, samples: Iterable[float]) -> "Ratio":
        """From order statistics, which assume nothing of the noise but independent rounds."""
        values = sorted(samples)
        count, cut, tail = len(values), -1, 0
        while 40 * (tail := tail + math.comb(count, cut + 1)) <= 2**count:
            cut += 1
        low, high = (values[cut], values[-1 - cut]) if cut >= 0 else (0.0, math.inf)
        return cls(statistics.median(values), low, high)

    @property
    def is_precise(self) -> bool:
        return self.high - self.low <= 2 * PRECISION * self.median

    def __str__(self) -> str:
        interval = f"{self.low:.2f}–{self.high:.2f}" if self.low else "too few rounds"
        return f"{self.median:.2f}× ({interval})"


class Race(NamedTuple):
    """Each contestant's seconds in every round, and in the first call, which is kept apart."""

    times: dict[Any, list[float]]
    first: dict[Any, float]
    rivals: Sequence[Hashable]
    doubled: Hashable  # the rival that also runs as its own twin

    def seconds(self, name: Hashable) -> float:
        return statistics.median(self.times[name])

    @property
    def rounds(self) -> int:
        return len(self.times[_TWIN])

    @property
    def baseline(self) -> Hashable:
        """The fastest rival."""
        return min(self.rivals, key=self.seconds)

    def speed(self, name: Hashable, over: Hashable = None) -> Ratio:
        """How many times faster `name` is than `over`, by default the baseline."""
        others = self.times[self.baseline if over is None else over]
        return Ratio.of(theirs / own for theirs, own in zip(others, self.times[name], strict=True))

    @property
    def control(self) -> Ratio:
        return self.speed(_TWIN, self.doubled)

    @property
    def counts(self) -> bool:
        return self.control.low <= 1 <= self.control.high


def race(
    rivals: Mapping[Any, Contestant],
    ours: Mapping[Any, Contestant],
    rounds: int | None = None,
    seconds: float = 60.0,
) -> Race:
    """Runs `rounds` rounds; or, from six on, until our speeds are precise or `seconds` are up."""
    contestants = {**rivals, **ours}
    first = {name: _time(contestant) for name, contestant in contestants.items()}
    doubled = min(rivals, key=first.__getitem__)
    contestants[_TWIN] = rivals[doubled]
    result = Race({name: [] for name in contestants}, first, [*rivals], doubled)
    deadline, order, shuffler = time.monotonic() + seconds, [*contestants], random.Random()

    def is_over() -> bool:
        if rounds is not None or result.rounds < _FEWEST_ROUNDS:
            return result.rounds == rounds
        is_settled = result.counts and all(result.speed(name).is_precise for name in ours)
        return is_settled or time.monotonic() > deadline

    while not is_over():
        shuffler.shuffle(order)
        for name in order:
            result.times[name].append(_time(contestants[name]))
    return result


def _time(contestant: Contestant) -> float:
    time.sleep(SETTLE)
    began = time.perf_counter()
    result = contestant()
    seconds = time.perf_counter() - began
    del result  # allocating it is timed, and freeing it is not
    return seconds
