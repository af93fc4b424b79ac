"""Calls back when a module has been imported."""

import sys
import threading
from collections.abc import Callable, Collection, Sequence
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


class ImportWatcher:
    """A finder that leaves the finding to the others, and calls `imported(name)` afterwards."""

    def __init__(self, names: Collection[str], imported: Callable[[str], None]) -> None:
        self._names = names
        self._imported = imported
        self._searching: set[tuple[str, int]] = set()  # a name, and the thread that seeks it

    def start(self) -> None:
        if self not in sys.meta_path:
            sys.meta_path.insert(0, self)

    def stop(self) -> None:
        # A new list, since another thread may be going through this one.
        sys.meta_path = [finder for finder in sys.meta_path if finder is not self]

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in self._names or (search := (name, threading.get_ident())) in self._searching:
            return None
        self._searching.add(search)  # another watcher may ask every finder too, this one included
        try:
            finders = [finder for finder in sys.meta_path if hasattr(finder, "find_spec")]
            spec = next(filter(None, (f.find_spec(name, path, target) for f in finders)), None)
        finally:
            self._searching.discard(search)
        if spec and spec.loader:
            spec.loader = _CallingBack(spec, spec.loader, self._imported)
        return spec


def when_imported(name: str, imported: Callable[[str], None]) -> None:
    """Calls `imported(name)` now if the module is loaded, and otherwise as soon as it is."""
    if name in sys.modules:
        imported(name)
    else:
        ImportWatcher([name], imported).start()


class _CallingBack(Loader):
    """Stands in for a module's loader until the module runs, so that it never sees us."""

    def __init__(self, spec: ModuleSpec, loader: Loader, imported: Callable[[str], None]) -> None:
        self._spec = spec
        self._loader = loader
        self._imported = imported

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def create_module(self, spec: ModuleSpec) -> ModuleType | None:
        return self._loader.create_module(spec)

    def exec_module(self, module: ModuleType) -> None:
        module.__loader__ = self._spec.loader = self._loader
        self._loader.exec_module(module)
        self._imported(self._spec.name)
