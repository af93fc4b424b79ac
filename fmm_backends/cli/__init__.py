"""The command line. Each command is a module with `configure(parser)` and `main(args)`."""

import argparse
import importlib
import io
import sys
from collections.abc import Sequence

from fmm_backends import __version__

COMMANDS = {
    "run": "run a script or module with its products routed",
    "info": "print versions, instruction set, threads, BLAS and the state of each hook",
    "bench": "time our products beside NumPy's, torch's and JAX's",
    "tune": "calibrate the planner for this machine",
    "rules": "print the catalogue, or the quantities of a rule file",
    "search": "search for a stable rule of a given shape and rank",
    "reproduce": "redo the experiments of the paper",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Runs one command and returns its exit code."""
    words = list(sys.argv[1:] if argv is None else argv)
    parser = argparse.ArgumentParser(prog="fmm")
    parser.add_argument("--version", action="version", version=f"fmm_backends {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        if words[:1] == [name]:  # import only what is about to run
            module = importlib.import_module(f"{__name__}.{name}")
            module.configure(command)
            command.set_defaults(main=module.main)
    if words[:1] != ["run"] and isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    args = parser.parse_args(words)
    return int(args.main(args))
