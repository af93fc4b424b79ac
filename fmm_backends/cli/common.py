"""What several commands share: argument types, exit codes and the table of rules."""

import argparse
import math
import sys
from collections.abc import Iterable

from fmm_backends.core.brent import Exact
from fmm_backends.core.planner.problem import Device
from fmm_backends.core.rule import Rule
from fmm_backends.core.text import escaped

MISUSED = 2  # argparse's exit code for a bad command line
INTERRUPTED = 130  # what a shell reports for Ctrl-C


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"must be a positive whole number, not {text!r}")
    return int(text)


def device(text: str) -> Device:
    try:
        return Device.named(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def fail(message: str, code: int = 1) -> int:
    """Prints one line and gives the exit code."""
    print("error:", escaped(" ".join(message.splitlines())), file=sys.stderr)
    return code


def tabulated(listed: Iterable[Rule]) -> str:
    """A line per rule. `saving` is the share of the classical rule's products that it avoids."""
    rows = [("name", "shape", "rank", "saving", "nnz", "Q", "E", "exponent"), *map(_cells, listed)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    )


def _cells(rule: Rule) -> tuple[str, ...]:
    return (
        escaped(rule.name),
        "x".join(map(str, rule.shape)),
        str(rule.rank),
        f"{1 - rule.rank / math.prod(rule.shape):.1%}",
        str(rule.nnz),
        str(rule.Q),
        _decimal(rule.E),
        f"{rule.stability_exponent:.3f}",
    )


def _decimal(value: Exact) -> str:
    is_whole = value.denominator == 1 or value > 2**1000  # which a float may not hold
    return str(round(value)) if is_whole else f"{float(value):.6g}"
