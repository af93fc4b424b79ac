"""Fresh interpreters, for what can happen only once in a process."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def python(*words, cwd=ROOT):
    """Runs Python with these arguments, on the package in this checkout."""
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    return subprocess.run(
        [sys.executable, *map(str, words)],
        cwd=cwd,
        env={**os.environ, "PYTHONPATH": path},
        capture_output=True,
        text=True,
        timeout=300,
    )


def run_python(code):
    """Runs `code`, which must succeed."""
    done = python("-c", textwrap.dedent(code))
    assert done.returncode == 0, done.stderr
    return done
