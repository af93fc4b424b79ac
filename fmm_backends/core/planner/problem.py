"""A product as the planner sees it."""

import re
from typing import NamedTuple

from fmm_backends.core.brent import Shape
from fmm_backends.core.planner.machine import Framework

TOO_SMALL = "too small to gain"
BOUND_BY_MEMORY = "bound by memory"
THIN = 16  # up to this side, libraries have special kernels that are not modelled


class Device(NamedTuple):
    """Where the arrays are, as their framework names it. Its `kind` keys the planner's rates."""

    kind: str
    number: int | None = None

    @classmethod
    def named(cls, name: object) -> "Device":
        """From torch's name for it. A GPU with no number is the first."""
        if not (found := re.fullmatch(r"([a-z]+)(?::(\d+))?", str(name))):
            raise ValueError(f"device must be a name such as 'cuda' or 'cuda:1', not {name!r}")
        return HOST if found[1] == HOST.kind else cls(found[1], int(found[2] or 0))


HOST = Device("cpu")  # whose arrays can be seen as NumPy's


class Problem(NamedTuple):
    """`batch` products of m×k by k×n.

    `threads` is our count, and `stock_threads` the framework's, should it differ.
    """

    m: int
    k: int
    n: int
    dtype: str
    framework: Framework
    batch: int = 1
    threads: int | None = None
    device: Device = HOST
    stock_threads: int | None = None

    @property
    def shape(self) -> Shape:
        return self.m, self.k, self.n
