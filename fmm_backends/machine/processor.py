"""Which processor this is. Its name does not tell: clouds give one name to many generations."""

import platform
from functools import cache
from pathlib import Path
from typing import NamedTuple

_CPUINFO = Path("/proc/cpuinfo")

# The cores that `rates` has constants for: vendor, family, models, and the core's name.
_CORES = (
    ("GenuineIntel", 6, [0x55], "skylake"),  # the server core, as in Cascade Lake too
    ("GenuineIntel", 6, [0x8F, 0xCF], "sapphire"),  # Sapphire and Emerald Rapids
    ("AuthenticAMD", 25, [*range(0x10), *range(0x20, 0x60)], "zen3"),  # the others are Zen 4
    ("AuthenticAMD", 26, [*range(0x10)], "zen5"),  # the server core, with full-width vectors
)


class Processor(NamedTuple):
    """On Arm, `vendor` and `model` are the implementer and the part. An unknown number is 0."""

    name: str
    vendor: str = ""
    family: int = 0
    model: int = 0
    flags: frozenset[str] = frozenset()

    @property
    def signature(self) -> str:
        return f"{self.vendor or 'unknown vendor'}, family {self.family}, model {self.model}"

    @property
    def core(self) -> str | None:
        """The name of its core, if the cost model was fitted on one."""
        for vendor, family, models, core in _CORES:
            if (vendor, family) == (self.vendor, self.family) and self.model in models:
                return core
        return None


@cache
def processor() -> Processor:
    """What Linux says of the first core; elsewhere, only a name."""
    try:
        with _CPUINFO.open(errors="replace") as file:
            first = file.read(1 << 13).partition("\n\n")[0]
    except OSError:
        first = ""
    lines = (line.partition(":") for line in first.splitlines())
    fields = {name.strip(): value.strip() for name, _, value in lines}

    def field(x86: str, arm: str) -> str:
        return fields.get(x86) or fields.get(arm, "")

    return Processor(
        name=fields.get("model name") or platform.processor() or platform.machine(),
        vendor=field("vendor_id", "CPU implementer"),
        family=_number(field("cpu family", "CPU architecture")),
        model=_number(field("model", "CPU part")),
        flags=frozenset(field("flags", "Features").split()),
    )


def _number(text: str) -> int:
    try:
        return int(text, 0)
    except ValueError:
        return 0
