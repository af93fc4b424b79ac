"""What is known of the products that took one route."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

from fmm_backends.core.kernels import KERNELS, PLAIN
from fmm_backends.core.routes import LEFT_ALONE, Reason
from fmm_backends.engines.table import with_kernel

MAX_RECORDS = 1024
OTHER_SHAPES = (0, 0, 0)
PRODUCT = "matmul"

# The flops of a factorisation or a solve, in thirds of n³, and in n² for each right-hand side.
_FLOPS = {
    "cholesky": (1, 0),
    "lu": (2, 0),
    "det": (2, 0),
    "slogdet": (2, 0),
    "inv": (6, 0),
    "solve": (2, 2),
    "solve_triangular": (0, 1),
    "cholesky_solve": (0, 2),
    "lu_solve": (0, 2),
    "qr": (4, 0),
    "svd": (4, 0),
    "lstsq": (4, 1),
}


class Route(NamedTuple):
    """One distinct case: a call's shape and what became of it."""

    shape: tuple[int, ...]
    dtype: str
    engine: str
    levels: int
    scaling: str
    reason: str
    batch: int = 1
    proved: bool = True
    advice: str = ""
    kernel: str | None = None
    operation: str = PRODUCT
    rule: str = ""

    @property
    def flops(self) -> int:
        if self.operation == PRODUCT:
            return 2 * self.batch * math.prod(self.shape)
        if self.reason == Reason.MISSED:
            return 0
        (thirds, each), (n, m) = _FLOPS[self.operation], sorted(self.shape[:2])
        return self.batch * n * n * (thirds * (3 * m - n) + 6 * each * sum(self.shape[2:])) // 6

    def pooled(self) -> "Route":
        return self._replace(shape=OTHER_SHAPES, batch=1)


@dataclass(frozen=True)
class Record:
    """The calls of one operation, shape and dtype that took one route.

    Attributes
    ----------
    operation : str
        "matmul" for a product. Otherwise "cholesky", "lu", "det", "slogdet", "inv", "solve",
        "solve_triangular", "cholesky_solve", "lu_solve", "qr", "svd" or "lstsq"; and among the
        missed calls also "eigh", "eig" or "expm".
    shape : tuple of int
        (m, k, n) for a product. Otherwise the matrix's shape, and for a solve then the number of
        right-hand sides. Past 1024 records, further shapes are pooled under (0, 0, 0), and their
        `flops` are then good to 5%.
    dtype : str
    engine : str
        "native" for our kernel, "blas" for the framework's kernel under our direction, "triton"
        on a GPU, "portable", or "framework" for a product that was left alone.
    kernel : str or None
        Which of our kernels multiplied the leaves, if one did: "plain", "paired" or "split".
    levels : int
        The depth of the fast rule; 0 for a classical product.
    rule : str
        "Strassen", or the names of the other rules that ran; "" with no levels.
    scaling, reason : str
        What scaling ran, and why the product took this route.
    batch : int
        The number of such products in one call.
    calls, flops : int
        Totals. A product counts 2·m·k·n flops, however it ran.
    seconds : float or None
        The time of all calls. None for products that run inside XLA, or in a Dask or CUDA graph.
    saved_seconds : float
        The framework's time less ours: measured under `verify`, and otherwise predicted for a
        product and zero for the rest.
    difference, stock_seconds : float or None
        Under `verify`: the largest max|ours − stock| / max|stock|, and the framework's time.
    proved : bool
        Whether a theorem gives these products the classical entrywise bound.
    redone : float
        The share of their results that was multiplied again classically, from 0 to 1.
    advice : str
        If the data kept the fast rule from running: what would let it, and at what promise.

    Examples
    --------
    >>> import numpy as np, fmm_backends as fmm
    >>> with fmm.enable(fmm.Policy("fast", levels=1)) as report:
    ...     c = np.ones((8, 4)) @ np.ones((4, 6))
    >>> (record,) = report.products
    >>> isinstance(record, fmm.Record), record.shape, record.levels
    (True, (8, 4, 6), 1)
    """

    shape: tuple[int, ...]
    dtype: str
    engine: str
    levels: int
    scaling: str
    reason: str
    batch: int
    calls: int
    flops: int
    difference: float | None = None
    seconds: float | None = None
    stock_seconds: float | None = None
    proved: bool = False
    saved_seconds: float = 0.0
    advice: str = ""
    kernel: str | None = None
    operation: str = PRODUCT
    rule: str = ""
    redone: float = 0.0

    @property
    def is_taken(self) -> bool:
        """Whether one of our engines ran."""
        return self.engine != LEFT_ALONE

    @property
    def is_missed(self) -> bool:
        """Whether it is a heavy call of a kind that we only time."""
        return self.reason == Reason.MISSED

    @property
    def is_fast(self) -> bool:
        """Whether a fast rule or the paired kernel ran."""
        return bool(self.levels) or KERNELS.get(self.kernel or "", PLAIN).is_fast

    def __setstate__(self, state: dict[str, object]) -> None:
        """Records that were stored without a kernel are from when there was only one."""
        kernel = PLAIN.name if state["engine"] == with_kernel(PLAIN.name) else None
        vars(self).update({"kernel": kernel} | state)


def route_of(record: Record) -> Route:
    return Route(*(getattr(record, field) for field in Route._fields))


def merged(records: Iterable[Record]) -> list[Record]:
    """One record for each route, in the order first seen."""
    totals: dict[Route, Record] = {}
    for record in records:
        route = route_of(record)
        if route not in totals and len(totals) >= MAX_RECORDS:
            route = route.pooled()
            record = replace(record, shape=route.shape, batch=route.batch)
        totals[route] = added(totals[route], record) if route in totals else record
    return list(totals.values())


def added(x: Record, y: Record) -> Record:
    """`x`, with the totals of `y` too."""

    def known(name: str) -> list[float]:
        return [value for value in (getattr(x, name), getattr(y, name)) if value is not None]

    return replace(
        x,
        calls=x.calls + y.calls,
        flops=x.flops + y.flops,
        difference=max(known("difference"), default=None),
        seconds=sum(known("seconds")) or None,
        stock_seconds=sum(known("stock_seconds")) or None,
        saved_seconds=x.saved_seconds + y.saved_seconds,
        redone=(x.redone * x.calls + y.redone * y.calls) / (x.calls + y.calls),
    )
