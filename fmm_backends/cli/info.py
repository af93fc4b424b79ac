"""`fmm info`: what a bug report or a benchmark should state."""

import argparse
import importlib
import importlib.util
import platform
import sys

import threadpoolctl

from fmm_backends import __version__
from fmm_backends.core.text import escaped
from fmm_backends.engines.cards import registry
from fmm_backends.machine import library, profile, spinning
from fmm_backends.machine.processor import processor
from fmm_backends.scopes import hooks
from fmm_backends.tuning import cards


def configure(parser: argparse.ArgumentParser) -> None:
    """The command has no options."""


def main(args: argparse.Namespace) -> int:
    """Prints one fact a line. Imports each installed framework, so as to try its hook."""
    blas, spinning = _blas(), _spinning()  # before the other frameworks load libraries of their own
    facts = {
        "fmm_backends": __version__,
        "python": platform.python_version(),
        "platform": platform.platform(),
        "processor": f"{processor().name} ({processor().signature})",
        **library.describe(),
        "tuning": _tuning(),
        "BLAS": blas,
        "idle BLAS threads": spinning,
        **{name: _framework(name) for name in hooks.FRAMEWORKS},
        "scipy": _framework("scipy", "scipy.linalg"),
        **_cards(),
    }
    width = max(map(len, facts))
    for name, fact in facts.items():
        print(f"{name:{width}}  {escaped(fact)}")
    return 0


def _cards() -> dict[str, str]:
    """A card that has never been tested is tested now."""
    facts = {}
    for rig in cards.rigs():
        _, framework, (kind, number) = rig.place
        try:
            fact = cards.summary(registry.meet(rig))
        except Exception as error:
            fact = f"{rig.name}: cannot be tested now: {error}"
        facts[f"{framework} on {kind}:{number or 0}"] = fact
    has_triton = importlib.util.find_spec("triton")
    return facts or {"GPU": "none" if has_triton else "none for JAX; torch needs the gpu extra"}


def _tuning() -> str:
    if profile.is_tuned():
        return str(profile.stored())
    return profile.advice() or f"built in, for {processor().core or 'the portable engine'}"


def _blas() -> str:
    libraries = [
        f"{library['internal_api']} {library['version']}, threads: {library['num_threads']}"
        for library in threadpoolctl.threadpool_info()
        if library["user_api"] == "blas" and "fmm" not in library["internal_api"]
    ]
    return "; ".join(libraries) or "none that threadpoolctl knows"


def _spinning() -> str:
    if spinning.spins_on():
        return "spin beside ours, which is priced in; OPENBLAS_THREAD_TIMEOUT=20 would stop that"
    is_held = any(spinning.watch().values())
    return "are sent to sleep during our products" if is_held else "are not known to spin"


def _framework(name: str, hooked: str = "") -> str:
    if importlib.util.find_spec(name) is None:
        return "absent"
    try:
        importlib.import_module(hooked := hooked or name)
    except Exception as error:
        return f"cannot be imported: {error}"
    hooks.hook_frameworks()
    return f"{sys.modules[name].__version__}, hook {hooks.state(hooked)}"
