"""Text for a terminal: ours has signs that ASCII lacks, and a file's may hold control codes."""

import sys


def printable(text: str) -> str:
    """`text`, with "?" for the signs that standard output lacks."""
    encoding = getattr(sys.stdout, "encoding", None)
    return text.encode(encoding, "replace").decode(encoding) if isinstance(encoding, str) else text


def escaped(text: str, longest: int = 4000) -> str:
    """`text` as one line that cannot move the cursor, recolour or reorder what is shown."""
    shown = text if len(text) <= longest else f"{text[: longest // 2]}…{text[-longest // 2 :]}"
    return "".join(sign if sign.isprintable() else ascii(sign)[1:-1] for sign in shown)
