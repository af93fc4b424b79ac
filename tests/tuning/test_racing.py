import itertools
import math

import numpy as np
import pytest

from fmm_backends.tuning import racing
from fmm_backends.tuning.racing import Ratio


@pytest.fixture(autouse=True)
def _contestants_give_their_own_times(monkeypatch):
    monkeypatch.setattr(racing, "_time", lambda contestant: contestant())


@pytest.mark.parametrize("count", [6, 11, 40])
def test_the_interval_covers_the_median_of_skewed_noise(count):
    samples = np.random.default_rng(0).lognormal(size=(2000, count))
    covered = np.mean([x.low <= 1 <= x.high for x in map(Ratio.of, samples)])
    assert 0.94 < covered < 0.995


def test_five_rounds_give_no_interval():
    assert Ratio.of([1, 2, 3, 4, 5]) == (3, 0, math.inf)
    assert "too few" in str(Ratio.of([1]))


def test_ratios_are_taken_within_rounds_over_the_fastest_rival():
    calls = itertools.count(1)  # the first calls are three, and a round has four

    def taking(seconds):
        return lambda: seconds * (1 + next(calls) // 4)

    race = racing.race({"slow": taking(3), "quick": taking(2)}, {"ours": taking(1)})
    assert (race.baseline, race.rounds, race.counts) == ("quick", 6, True)
    assert race.speed("ours") == (2, 2, 2)
    assert race.first["ours"] == 1


def test_the_order_is_shuffled():
    seen = []
    contestants = {name: lambda name=name: seen.append(name) or 1.0 for name in "abc"}
    racing.race(contestants, {}, rounds=30)
    assert len({tuple(seen[i : i + 4]) for i in range(3, len(seen), 4)}) > 3


def test_a_baseline_that_differs_from_itself_voids_the_race():
    race = racing.race({"stock": lambda: 1.0}, {}, rounds=8)
    race.times["stock"] = [1.1] * 8
    assert not race.counts


def test_a_noisy_race_ends_when_its_time_is_up():
    rng = np.random.default_rng(0)
    race = racing.race({"stock": rng.lognormal}, {"ours": rng.lognormal}, seconds=0)
    assert race.rounds == 6
    assert not race.speed("ours").is_precise
