"""Finds each OpenBLAS's timeout for idle threads, which the engine's `spinning.hpp` shortens.

It is a static variable, named only in the symbol table of a build that is not stripped. We write
into another library's memory there, so any doubt means that we leave it alone.

The place comes from the loader, after it has promised never to unload the library. The process's
list of mappings cannot give it: any thread may map the same file for a while, or be loading it.
"""

import ctypes
import os
import sys
from contextlib import suppress
from functools import cache, lru_cache
from typing import BinaryIO

import numpy as np

from fmm_backends.machine.library import extension

_SYMBOL = b"thread_timeout\0"
_ELF = b"\x7fELF\x02\x01"  # 64 bits, little-endian
_SECTION = np.dtype(
    {
        "names": ["type", "flags", "offset", "size", "link"],
        "formats": ["<u4", "<u8", "<u8", "<u8", "<u4"],
        "offsets": [4, 8, 24, 32, 40],
        "itemsize": 64,
    }
)
_ENTRY = np.dtype(
    [*zip(("name", "info", "other", "section", "value", "size"), "IBBHQQ", strict=True)]
)
_PROGBITS, _SYMTAB, _WRITABLE_DATA, _LOCAL_OBJECT = 1, 2, 3, 1
_PAGE, _RTLD_DI_LINKMAP = 4096, 2
_NAMES = ("libopenblas", "libscipy_openblas", "libblas")
_HARMLESS = 20  # OPENBLAS_THREAD_TIMEOUT, the log₂ of a count of cycles


def watch() -> dict[str, bool]:
    """Whether the threads of each loaded OpenBLAS will be sent to sleep during our products."""
    return _watch(len(sys.modules))  # a new one comes with an import


def spins_on() -> bool:
    """Whether some OpenBLAS's threads will keep spinning beside ours."""
    asked = os.environ.get("OPENBLAS_THREAD_TIMEOUT", "")
    is_short = asked.isdecimal() and 0 < int(asked) <= _HARMLESS
    return not is_short and not all(watch().values())


@lru_cache(maxsize=1)
def _watch(_: int) -> dict[str, bool]:
    held = {}
    for path in dict.fromkeys(path for *_, path in _mappings()):
        with suppress(OSError, MemoryError):  # it is mapped but not loaded, or not yet
            held[path] = _take_hold(path)
    return held


def _mappings() -> list[tuple[range, str, str]]:
    """The addresses, modes and path of each mapping of an OpenBLAS."""
    try:
        with open("/proc/self/maps", errors="surrogateescape") as file:
            lines = [line.split(maxsplit=5) for line in file if "openblas" in line.lower()]
    except (OSError, MemoryError):
        return []
    return [
        (range(*(int(x, 16) for x in span.split("-"))), modes, path.strip())
        for span, modes, *_, path in lines
        if os.path.basename(path).startswith(_NAMES)
    ]


@cache
def _take_hold(path: str) -> bool:
    start = load_address(path)
    try:
        address = extension and address_of_timeout(path, start)
    except (OSError, ValueError, IndexError):
        return False
    if extension and address:
        extension.watch_timeout(address)
    return bool(address)


def load_address(path: str) -> int:
    """Where the loader has put a library, which now stays there. Raises OSError if it has not."""
    library = ctypes.CDLL(path, os.RTLD_NOLOAD | os.RTLD_NODELETE)
    link_map, handle = ctypes.POINTER(ctypes.c_size_t)(), ctypes.c_void_p(library._handle)
    if ctypes.CDLL(None).dlinfo(handle, _RTLD_DI_LINKMAP, ctypes.byref(link_map)):
        raise OSError(f"the loader does not know {path}")
    return int(link_map[0])


def address_of_timeout(path: str, start: int) -> int | None:
    """Checks that the file is what is loaded, and the symbol's kind, size, section and value."""
    with open(path, "rb") as file:
        head = file.read(_PAGE)
        if not head.startswith(_ELF) or not _is_mapped(start, "r"):
            return None
        if ctypes.string_at(start, len(head)) != head:
            return None
        place = _place_in_file(file, head)
    if place is None or (address := start + place) % 4 or not _is_mapped(address, "rw"):
        return None
    cycles = ctypes.c_uint32.from_address(address).value
    return address if cycles.bit_count() == 1 and 1 << 4 <= cycles <= 1 << 30 else None


def _is_mapped(address: int, wanted: str) -> bool:
    return any(address in span and modes.startswith(wanted) for span, modes, _ in _mappings())


def _place_in_file(file: BinaryIO, head: bytes) -> int | None:
    def read(offset: int, size: int) -> bytes:
        file.seek(offset)
        return file.read(size)

    def contents(section: np.void) -> bytes:
        return read(int(section["offset"]), int(section["size"]))

    table, count = int.from_bytes(head[40:48], "little"), int.from_bytes(head[60:62], "little")
    sections = np.frombuffer(read(table, count * _SECTION.itemsize), _SECTION)
    for symbols in sections[sections["type"] == _SYMTAB]:
        entries = np.frombuffer(contents(symbols), _ENTRY)
        names = contents(sections[symbols["link"]])
        wanted = entries[(entries["info"] == _LOCAL_OBJECT) & (entries["size"] == 4)]
        found = [x for x in wanted if names.startswith(_SYMBOL, x["name"])]
        if len(found) == 1:
            home = sections[found[0]["section"]]
            is_data = home["type"] == _PROGBITS and home["flags"] == _WRITABLE_DATA
            return int(found[0]["value"]) if is_data else None
    return None
