"""Reads rule files, ours and published ones. The content decides the format, never the name."""

import json
import os
import re
from pathlib import Path

from fmm_backends.core.rule import Rule
from fmm_backends.discovery.readers import benson, documents, expressions, limits
from fmm_backends.discovery.readers.coefficients import plain

__all__ = ["read_rule"]

_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_PASTED = re.compile(r"^(```|//)[^\r\n]*", re.MULTILINE)  # a code fence or a comment line
_FORMATS = "our JSON, Perminov's JSON, Benson's text, an AlphaTensor .npz or an .exp file"


def read_rule(path: str | os.PathLike[str], key: str | None = None) -> Rule:
    """The rule in a file, verified exactly. `key` picks one from an archive, such as "2,2,3"."""
    path = Path(path)
    try:
        with path.open("rb") as file:
            data = limits.read(file, "the file")
        if data.startswith(_ZIP):
            from fmm_backends.discovery.readers import archives  # zipfile is slow to import

            return archives.read(data, path.stem, key)
        rule = _read_text(data, path.stem)
        if key not in (None, rule.name):
            raise ValueError(f"key is {key!r}, but the file holds only {rule.name!r}; omit the key")
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return rule


def _read_text(data: bytes, name: str) -> Rule:
    encoding = json.detect_encoding(data)  # by the byte-order mark or the pattern of zero bytes
    text = data.decode(encoding, errors="replace").lstrip("\ufeff")
    text = _PASTED.sub("", text)
    if text.lstrip().startswith(("{", "[")):
        try:
            data.decode(encoding)
        except UnicodeDecodeError as error:
            raise ValueError(f"byte {error.start} is not {encoding}; save it as UTF-8") from None
        return documents.read(text, name)

    # Outside JSON only a comment can hold other letters, so its code page does not matter.
    lines = plain(text).lower().splitlines()
    limits.check_lines(len(lines))
    content = [start for line in lines if (start := line.partition("#")[0].strip()[:200])]
    if not content:
        raise ValueError(f"the file holds no data; it should be {_FORMATS}")
    if any(re.search(r"\ba\d\d|\da\d\d", line) for line in content[:5]):
        return expressions.read(lines, name)
    if any(re.fullmatch(r"[-+\d./()exij\s]+", line) for line in content[:5]):
        return benson.read(lines, name)
    raise ValueError(f"the format is not recognised; it should be {_FORMATS}")
