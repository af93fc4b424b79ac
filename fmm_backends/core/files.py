"""Writes a file so that no reader sees half of it."""

import os
import stat
from contextlib import suppress
from pathlib import Path


def replace_text(path: str | os.PathLike[str], text: str) -> None:
    """A failure leaves any earlier file as it was, and a success keeps its mode."""
    try:
        earlier = os.stat(path) if os.path.exists(path) else None
        if earlier and not stat.S_ISREG(earlier.st_mode):  # such as /dev/null or a pipe
            Path(path).write_text(text, encoding="utf-8")
        else:
            _replace(Path(os.path.realpath(path)), text, earlier)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from error  # not the draft


def _replace(target: Path, text: str, earlier: os.stat_result | None) -> None:
    draft = target.with_name(f".fmm-{os.urandom(8).hex()}")
    descriptor = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600 if earlier else 0o666)
    try:
        with open(descriptor, "w", encoding="utf-8") as file:
            if earlier:
                with suppress(OSError):  # not every file system has modes
                    draft.chmod(stat.S_IMODE(earlier.st_mode))
            file.write(text)
            file.flush()
            os.fsync(descriptor)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
