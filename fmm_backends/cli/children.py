"""How the policy of `run` reaches a script, and the Python processes that the script starts."""

import json
import os
import subprocess
import sys
from pathlib import Path

from fmm_backends.scopes import hooks, pools, workers

_VARIABLE = "FMM_PARENT"
_STARTUP = Path(__file__).resolve().with_name("startup")
# These would keep Python from `startup/`, so each is replaced by the rest of what it means.
_DEAF_FLAGS = {"-I": ["-s", "-P"], "-E": [], "-S": []}


def python() -> list[str]:
    """The command for an interpreter like this one."""
    flags = subprocess._args_from_interpreter_flags()  # type: ignore[attr-defined]
    flags += ["-u"] * getattr(sys.__stdout__, "write_through", False)
    return [sys.executable, *(word for flag in flags for word in _DEAF_FLAGS.get(flag, [flag]))]


def environment(covered: workers.Workers) -> dict[str, str]:
    """Ours, in which a Python finds `startup/`. Forked children inherit the default scope."""
    ignored = ("PYTHON",) if sys.flags.ignore_environment else ()
    variables = {name: x for name, x in os.environ.items() if not name.startswith(ignored)}
    return variables | {
        _VARIABLE: json.dumps(covered.address()),
        "FMM_PREFIX": sys.prefix,
        "PYTHONPATH": os.pathsep.join(filter(None, [str(_STARTUP), variables.get("PYTHONPATH")])),
    }


def join_parent() -> None:
    if address := os.environ.get(_VARIABLE):
        hooks.set_default(pools.scope_of(workers.join(*json.loads(address))))
