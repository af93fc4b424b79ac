"""Finds the GPUs, and measures on each the sides from which levels gain."""

import importlib
import math
from collections.abc import Iterator
from contextlib import nullcontext
from functools import partial

import numpy as np
from array_api_compat import array_namespace

import fmm_backends as fmm
from fmm_backends.core.dtypes import Array
from fmm_backends.core.planner.problem import Device
from fmm_backends.engines.cards import registry
from fmm_backends.engines.cards.prices import MOST_LEVELS, rate_of_levels
from fmm_backends.engines.cards.registry import Card
from fmm_backends.engines.cards.vetting import Rig
from fmm_backends.tuning import racing, timing

SIDES = (4096, 8192, 16384)
DTYPES = {
    "torch": ("float32", "float64", "complex64", "complex128"),
    "jax": ("float64", "complex128"),
}
_LEAST_GAIN, _NO_LIMIT = 1.05, 1e9


def rigs() -> Iterator[Rig]:
    """Each card that the GPU engine can reach, and JAX's first."""
    if "torch" in timing.installed() and importlib.util.find_spec("triton"):
        for number in range(importlib.import_module("torch").cuda.device_count()):
            card = importlib.import_module("fmm_backends.engines.triton.card")
            yield card.rig_of(Device("cuda", number))
    if "jax" in timing.installed():
        yield from filter(None, [importlib.import_module("fmm_backends.adapters.jax.gpu").rig()])


def summary(card: Card) -> str:
    if card.fault:
        return f"{card.name}: left alone, as {card.fault}"
    found = [f"{card.name}: passes the tests"]
    if card.rates:
        found.append(f"float32 runs at {card.rates['kernel'] / card.rates['stock']:.2f}×")
    for name, side in card.rates.items():
        if name.startswith("levels."):
            found.append(
                "depth {2} gains in {1} from {side:.0f}³".format(*name.split("."), side=side)
            )
    return "; ".join(found)


def tuned(rig: Rig) -> Card:
    """The card, tested afresh. It is in use from now on, but is not stored."""
    registry.remember(rig, card := registry.vetted(rig))
    framework = rig.place[1]
    sides: dict[str, float] = {}
    with importlib.import_module("jax").enable_x64(True) if framework == "jax" else nullcontext():
        for dtype in DTYPES[framework] if card.rates else ():
            try:
                for side in SIDES:
                    for levels in _gaining(rig, card, dtype, side):
                        sides.setdefault(rate_of_levels(dtype, levels), float(side))
            except Exception as error:
                if not rig.is_out_of_memory(error):
                    raise
    registry.remember(rig, card := card._replace(rates=card.rates | sides))
    return card


def _operand(rig: Rig, side: int, dtype: str, seed: int) -> Array:
    """It is widened on the device, where a factor fills its low bits."""
    x = rig.put(np.random.default_rng(seed).standard_normal((side, side), np.float32))
    xp = array_namespace(x)
    wide = xp.astype(x, getattr(xp, dtype)) * math.pi
    return wide + 1j * xp.flip(wide) if "complex" in dtype else wide


def _gaining(rig: Rig, card: Card, dtype: str, side: int) -> Iterator[int]:
    """The depths that beat every shallower one, when the planner picks them under `accurate`."""
    (a, b), best = (_operand(rig, side, dtype, seed) for seed in (0, 1)), 1.0

    def work(most_growth: float) -> None:
        rig.wait(fmm.matmul(a, b, fmm.Policy(max_growth=most_growth)))

    for levels in range(1, MOST_LEVELS + 1):
        offered = card.rates | {rate_of_levels(dtype, levels): float(side)}
        registry.remember(rig, card._replace(rates=offered))
        deeper = partial(work, _NO_LIMIT * levels)  # JAX compiles once for each policy
        with fmm.enable() as report:
            deeper()
        if report.products[-1].levels != levels:
            return
        race = racing.race({"none": partial(work, 1.0)}, {"deeper": deeper}, rounds=8)
        if race.counts and race.speed("deeper").low > _LEAST_GAIN * best:
            best = race.speed("deeper").median
            yield levels
