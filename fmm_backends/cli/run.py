"""`fmm run`: an unchanged script or module, with its products routed.

The program gets an interpreter of its own, which is a worker of this one. So it starts as it would
under `python`, and however it ends, this process is there to write the report and to clean up.
"""

import argparse
import json
import os
import sys
import tempfile
from contextlib import closing, suppress
from pathlib import Path

from fmm_backends.cli import children, supervisor
from fmm_backends.cli.common import fail
from fmm_backends.core.policy import PRESETS, Policy
from fmm_backends.reports.report import Report
from fmm_backends.scopes.workers import Workers


def configure(parser: argparse.ArgumentParser) -> None:
    parser.usage = (
        "%(prog)s [--policy P] [--verify] [--report] [--json FILE] "
        "(script.py | -m module) [args ...]"
    )
    parser.add_argument("--policy", choices=PRESETS, default="accurate", help="default: accurate")
    parser.add_argument(
        "--verify", action="store_true", help="also run the framework's own calls, and report both"
    )
    parser.add_argument("--report", action="store_true", help="print the report to stderr at exit")
    parser.add_argument("--json", type=Path, metavar="FILE", help="write the report there at exit")
    parser.add_argument("-m", dest="module", action="store_true", help="run a module, not a file")
    parser.add_argument("program", nargs=argparse.REMAINDER, help="what to run, and its arguments")
    parser.set_defaults(error=parser.error)


def main(args: argparse.Namespace) -> int:
    """Ends as the program does, but with 1 if that succeeds and the report cannot be written."""
    words = args.program[1:] if args.program[:1] == ["--"] else args.program
    if not words:
        args.error("give a script, or -m and a module")
    if not args.module and not os.path.exists(words[0]):
        args.error(f"cannot find the script {words[0]!r}; for a module, use -m")
    if args.json and not _can_hold_report(args.json, words[0]):
        args.error(f"cannot write the report to {args.json}")

    report, prints = Report(), args.report or (args.verify and not args.json)
    reports = (report,) if prints or args.json else ()
    command = [*children.python(), "-m" if args.module else "--", *words]
    with supervisor.supervising() as run:
        with closing(
            Workers(Policy(args.policy, verify=args.verify), reports, lasts=True)
        ) as workers:
            if not (folder := _folder(workers)) and reports:
                return fail("the report needs a temporary folder; set TMPDIR to a writable one")
            if args.json and args.json.is_file():
                os.truncate(args.json, 0)  # should we be killed, no earlier report passes for ours
            status = run(command, children.environment(workers))
            report._end()
            is_lost = bool(reports and folder and not folder.exists())
        if is_lost:
            failure = fail(f"there is no report, since its records in {folder} were deleted")
        else:
            failure = _write(report, prints, args.json)
    return supervisor.end_like(status) or failure


def _can_hold_report(file: Path, script: str) -> bool:
    if not os.path.exists(file):
        return os.path.isdir(file.parent) and os.access(file.parent, os.W_OK)
    is_script = os.path.exists(script) and file.samefile(script)
    return os.access(file, os.W_OK) and not file.is_dir() and not is_script


def _folder(workers: Workers) -> Path | None:
    try:
        tempfile.gettempdir()
    except FileNotFoundError:
        tempfile.tempdir = "/dev/shm"  # which even a read-only container has
    return workers.folder()


def _write(report: Report, prints: bool, file: Path | None) -> int:
    """Tries each destination, whatever becomes of the other, and gives the exit code."""
    code = 0
    if prints:
        try:
            print(report, file=sys.stderr, flush=True)
        except OSError:
            code = 1
    if file:
        try:
            file.write_text(json.dumps(report.to_dict(), indent=1) + "\n", encoding="ascii")
        except OSError as error:
            code = 1
            with suppress(OSError):
                fail(f"cannot write the report to {file}: {error.strerror}")
    return code
