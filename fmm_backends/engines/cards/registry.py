"""Each card is tested once for each driver and version, and the result is kept in the profile."""

import textwrap
from contextlib import suppress
from typing import Any, NamedTuple

from fmm_backends.core.planner.problem import Device, Problem
from fmm_backends.engines.cards import vetting
from fmm_backends.engines.cards.vetting import Rig
from fmm_backends.engines.choice import make_plan
from fmm_backends.machine import forks, profile

_BROKEN = "our kernel failed on this card"

_lock = forks.lock()


class Card(NamedTuple):
    """It is left alone if it has a `fault`. `vetting.race` describes the `rates`."""

    name: str
    fault: str
    rates: dict[str, float]

    @property
    def is_lasting(self) -> bool:
        """Whether to store it. A failed build is not, as installing a compiler may mend it."""
        return not self.fault.startswith(_BROKEN)


_met: dict[tuple[str, str, Device], Card] = {}


def known(engine: str, problem: Problem) -> Card | None:
    """The card, if this process has met it through that engine."""
    return _met.get((engine, problem.framework.name, problem.device))


def stored() -> dict[str, Any]:
    """The profile's cards by name."""
    try:
        return dict(profile.contents()["cards"])
    except (OSError, ValueError):  # the planner has warned of such a profile
        return {}


def recall(rig: Rig) -> Card | None:
    """The card, if this process or an earlier one has tested it."""
    if rig.place not in _met and (entry := stored().get(rig.name)):
        remember(rig, Card(rig.name, entry["fault"], entry["rates"]))
    return _met.get(rig.place)


def meet(rig: Rig) -> Card:
    """The card, which is tested now if it never was. That makes the host wait."""
    with _lock:
        if card := recall(rig):
            return card
        remember(rig, card := vetted(rig))
        if rig.units and card.is_lasting:
            with suppress(OSError, ValueError):  # it is then tested in each process
                profile.save_card(*card)
        return card


def vetted(rig: Rig) -> Card:
    """Tests it afresh. Only one that passes gets rates. Raises if the card has no memory left."""
    try:
        fault = rig.obstacle or vetting.fault(rig)
        return Card(rig.name, fault, {} if fault or not rig.units else vetting.race(rig))
    except Exception as error:
        if rig.is_out_of_memory(error):
            raise
        return broken(rig, error)


def broken(rig: Rig, error: Exception) -> Card:
    last_line = textwrap.shorten(str(error).strip().rpartition("\n")[2], 200)
    return Card(rig.name, f"{_BROKEN}: {type(error).__name__}: {last_line}", {})


def remember(rig: Rig, card: Card) -> None:
    _met[rig.place] = card
    make_plan.cache_clear()
