"""The rules that come with the package."""

from collections.abc import Callable, Iterator, Mapping
from functools import cache

import numpy as np

from fmm_backends.core.rule import Rule, entry_name


def classical(m: int, k: int, n: int, name: str | None = None) -> Rule:
    """The rule that forms all m·k·n block products."""
    i, p, j = np.indices((m, k, n)).reshape(3, -1)
    picks = ((m * k, i * k + p), (k * n, p * n + j), (m * n, i * n + j))
    tables = (np.eye(size, dtype=int)[:, pick] for size, pick in picks)
    return Rule(*tables, name=name or entry_name("classical", (m, k, n), m * k * n))


def _signs(*tables: str) -> list[list[list[int]]]:
    return [[["-.+".index(x) - 1 for x in row] for row in table.split()] for table in tables]


def _strassen() -> Rule:
    tables = _signs(
        "+.+.+-. ....+.+ .+...+. ++.+..-",
        "++.-.+. ..+..+. ...+..+ +.-.+.+",
        "+..+-.+ ..+.+.. .+.+... +-+..+.",
    )
    return Rule(*tables, name="strassen", source="Strassen, Numer. Math. 13 (1969)")


def _winograd() -> Rule:
    tables = _signs(
        "+.+..-+ .++.... ..-.++- ..-+++.",
        "+..+-+. ...-+-- .+.-... ..++.++",
        "++..... +.+.++. +..-.++ +...+++",
    )
    return Rule(*tables, name="winograd", source="Winograd's variant of Strassen's rule")


class _Catalogue(Mapping[str, Rule]):
    """Builds and checks each rule when it is first asked for."""

    def __init__(self, makers: Mapping[str, Callable[[], Rule]]) -> None:
        self._makers = {name: cache(make) for name, make in makers.items()}

    def __getitem__(self, name: str) -> Rule:
        if name not in self._makers:
            raise KeyError(f"no rule is named {name!r}; there are {', '.join(self)}")
        return self._makers[name]()

    def __contains__(self, name: object) -> bool:
        return name in self._makers

    def __iter__(self) -> Iterator[str]:
        return iter(self._makers)

    def __len__(self) -> int:
        return len(self._makers)

    def __repr__(self) -> str:
        return f"<rules: {', '.join(self)}>"


@cache
def rules() -> Mapping[str, Rule]:
    """The catalogue: a read-only mapping from name to `Rule`."""
    return _Catalogue(
        {
            "classical": lambda: classical(2, 2, 2, "classical"),
            "strassen": _strassen,
            "winograd": _winograd,
        }
    )
