"""Finds the compiled extension modules, which an install without a compiler lacks."""

import importlib
import importlib.metadata
import importlib.util
import sys
import warnings
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from types import ModuleType


@cache
def load(name: str) -> ModuleType | None:
    """The extension module `fmm_backends.<name>`, or None if it was not built."""
    qualified = f"fmm_backends.{name}"
    try:
        if importlib.util.find_spec(qualified):
            return importlib.import_module(qualified)
        return _load_installed(qualified)
    except ImportError as error:
        warnings.warn(f"{qualified} is built but cannot be loaded: {error}", stacklevel=2)
        return None


def _load_installed(qualified: str) -> ModuleType | None:
    """In a checkout's root the sources shadow the installed package, which has the binaries."""
    for distribution in importlib.metadata.distributions(name="fmm_backends"):
        for suffix in EXTENSION_SUFFIXES:
            path = Path(str(distribution.locate_file(qualified.replace(".", "/") + suffix)))
            spec = importlib.util.spec_from_file_location(qualified, path)
            if path.is_file() and spec and spec.loader:
                module = sys.modules[qualified] = importlib.util.module_from_spec(spec)
                spec.loader.exec_module(module)
                return module
    return None
