"""`rules`: the quantities of the catalogue, or of one rule file."""

import argparse
import math
import sys
from collections.abc import Iterable

from fmm_backends.core.brent import Exact
from fmm_backends.core.catalogue import rules
from fmm_backends.core.rule import Rule
from fmm_backends.discovery.readers import read_rule


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", nargs="?", metavar="FILE", help="a rule in our format or a published one"
    )
    parser.add_argument("--key", metavar="K", help="which rule of an .npz archive, such as 2,2,3")


def main(args: argparse.Namespace) -> int:
    if args.file is None:
        if args.key is not None:
            return fail("--key picks a rule from a file, but no FILE was given")
        print(tabulated(rules().values()))
        return 0
    try:
        rule = read_rule(args.file, args.key)
    except OSError as error:
        return fail(f"cannot read {args.file}: {error.strerror}")
    except ValueError as error:
        return fail(str(error))
    print(tabulated([rule]))
    for label, note in (("source", rule.source), ("licence", rule.licence)):
        if note:
            print(f"{label}: {note}")
    return 0


def fail(message: str) -> int:
    """Prints one line and gives the exit code."""
    print("error:", *message.splitlines(), file=sys.stderr)
    return 1


def tabulated(listed: Iterable[Rule]) -> str:
    """A line per rule. `saving` is the share of the classical rule's products that it avoids."""
    rows = [("name", "shape", "rank", "saving", "nnz", "Q", "E", "exponent"), *map(_cells, listed)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    )


def _cells(rule: Rule) -> tuple[str, ...]:
    return (
        rule.name,
        "x".join(map(str, rule.shape)),
        str(rule.rank),
        f"{1 - rule.rank / math.prod(rule.shape):.1%}",
        str(rule.nnz),
        str(rule.Q),
        _decimal(rule.E),
        f"{rule.stability_exponent:.3f}",
    )


def _decimal(value: Exact) -> str:
    return str(value) if value.denominator == 1 else f"{float(value):.6g}"
