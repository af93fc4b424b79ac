"""The planner's view of this machine: built-in constants, or those that `tune` stored.

A profile is JSON: {"version": 1, "machine": {...}, "rates": {name: number}}. Rates that it lacks
keep their defaults, and `machine` must be this machine's identity, with or without its signature.
It may also have "cards": {name: {"fault": text, "rates": {...}}}, for the GPUs that were tested.
"""

import hashlib
import json
import math
import os
import warnings
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import platformdirs

from fmm_backends.core import files
from fmm_backends.core.planner.machine import Machine
from fmm_backends.core.text import escaped
from fmm_backends.machine import library, spinning
from fmm_backends.machine.processor import processor
from fmm_backends.machine.rates import FITTED, MEASURED_THREADS, OTHER_X86, default_rates

VERSION = 1
_CARD_RATES = {"calls", "entries", "kernel", "stock", "units", "memory"}
_LARGEST_FILE = 1 << 20
_UNKNOWN = (
    "The planner was not fitted on this processor, so it may miss some gains. "
    "Run `fmm tune` once to measure it."
)
_HALF_FLAGS = {
    "bfloat16": {"avx512_bf16", "amx_bf16", "bf16"},
    "float16": {"avx512_fp16", "amx_fp16", "asimdhp"},
}


def identity() -> dict[str, str]:
    """What a profile's figures depend on."""
    cpu, kernels = processor(), library.instruction_set()
    return {"cpu": cpu.name, "instruction_set": kernels, "signature": cpu.signature}


def _identity_by_name() -> dict[str, str]:
    """That of a profile without a signature, which serves every processor of its name."""
    return {key: value for key, value in identity().items() if key != "signature"}


def path() -> Path:
    """Where this machine's profile is saved. Machines that share a home folder each have their own.

    Raises FileNotFoundError for a user who has no home folder.
    """
    return _path_for(identity())


def _path_for(whose: dict[str, str]) -> Path:
    digest = hashlib.sha256(json.dumps(whose).encode()).hexdigest()[:12]
    with suppress(RuntimeError, KeyError):
        folder = platformdirs.user_cache_path("fmm_backends")
        if folder.parts[0] != "~":
            return folder / f"profile-{digest}.json"
    raise FileNotFoundError("there is no home folder; set HOME or XDG_CACHE_HOME")


def stored() -> Path | None:
    """The profile that this machine would use, if there is one in a folder that we may enter."""
    with suppress(FileNotFoundError):
        return next(filter(os.path.exists, [path(), _path_for(_identity_by_name())]), None)
    return None


def core() -> str | None:
    """What `default_rates` prices this processor as."""
    tiles = library.extension.TILES if library.extension else {}
    tile = tiles.get(library.instruction_set())
    # Our kernel is a match for a BLAS only where it has the same units to work with.
    if tile is None or tile != max(tiles.values()) or tile[1] < 32:
        return None
    return processor().core or OTHER_X86


def half_units() -> list[str]:
    """The half-precision dtypes that this processor multiplies directly."""
    return [dtype for dtype, names in _HALF_FLAGS.items() if processor().flags & names]


def untuned() -> Machine:
    """This machine with the built-in constants."""
    engine = library.extension
    tile = engine.TILES[library.instruction_set()] if engine else (1, 16)
    rates = default_rates(tile[1], core(), half_units())
    return Machine(bool(engine), tile, rates, spinning.spins_on())


@cache
def machine() -> Machine:
    """This machine, tuned if there is a usable profile. An unusable one gives one warning."""
    known, file = untuned(), stored()
    try:
        if file and (rates := read(file)["rates"]):
            known.rates.update({"threads": MEASURED_THREADS} | rates)
    except FileNotFoundError:
        pass
    except (OSError, ValueError) as error:
        problem = escaped(f"the tuning profile {file} is ignored: {error}")
        warnings.warn(f"{problem}. Run `fmm tune` to replace it", stacklevel=2)
    return known


def is_tuned() -> bool:
    return machine().rates != untuned().rates


def advice() -> str:
    """What to tell the user of a processor that is priced by guesswork; otherwise ""."""
    is_guessed = library.extension and core() not in FITTED and not is_tuned()
    return _UNKNOWN if is_guessed else ""


def read(file: Path) -> dict[str, Any]:
    """A profile's "rates" and "cards". Raises ValueError if it is damaged or not this machine's."""
    if file.stat().st_size > _LARGEST_FILE:
        raise ValueError("it is far too large")
    try:
        document = json.loads(file.read_bytes(), parse_int=float)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"it is not valid JSON ({error})") from error
    if not isinstance(document, dict) or not isinstance(document.get("rates"), dict):
        raise ValueError("it has no table of rates")
    if document.get("version") != VERSION:
        raise ValueError(f"its version is {document.get('version')!r}, and {VERSION} is known")
    if document.get("machine") not in (identity(), _identity_by_name()):
        raise ValueError(f"it was made on another machine, {document.get('machine')!r}")
    cards = document.get("cards", {})
    if not isinstance(cards, dict) or not all(map(_is_card, cards.values())):
        raise ValueError("its table of cards is damaged")
    for table in (document, *cards.values()):
        for name, rate in table["rates"].items():
            if not isinstance(rate, float) or not 0 < rate < math.inf:
                raise ValueError(f"the rate {name} is {rate!r}, not a positive number")
    return {"rates": document["rates"], "cards": cards}


def _is_card(entry: object) -> bool:
    kinds = {"fault": str, "rates": dict}
    if not isinstance(entry, dict) or {x: type(entry.get(x)) for x in kinds} != kinds:
        return False
    return bool(entry["fault"]) or entry["rates"].keys() >= _CARD_RATES


def contents() -> dict[str, Any]:
    """Those of the stored profile, which are empty if there is none. Raises as `read` does."""
    return read(file) if (file := stored()) else {"rates": {}, "cards": {}}


def save(rates: dict[str, float]) -> Path:
    """Stores the processor's rates, and starts using them. The cards of a sound profile stay."""
    cards = {}
    with suppress(ValueError):
        cards = contents()["cards"]
    file = _write(rates, cards)
    machine.cache_clear()
    return file


def save_card(name: str, fault: str, rates: dict[str, float]) -> Path:
    """Raises as `read` does rather than replace a profile that it cannot read."""
    old = contents()
    return _write(old["rates"], old["cards"] | {name: {"fault": fault, "rates": rates}})


def _write(rates: dict[str, float], cards: dict[str, Any]) -> Path:
    """In one step, so that no reader sees half of it."""
    file, document = path(), {"version": VERSION, "machine": identity(), "rates": rates}
    file.parent.mkdir(parents=True, exist_ok=True)
    text = json.dumps(document | ({"cards": cards} if cards else {}), indent=1)
    files.replace_text(file, text + "\n")
    return file
