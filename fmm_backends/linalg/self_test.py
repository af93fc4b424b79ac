"""Small matrices on which a hook tests itself against its framework."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from fmm_backends.core.dtypes import Matrix
from fmm_backends.core.policy import Policy
from fmm_backends.engines import host
from fmm_backends.reports.report import Report
from fmm_backends.scopes.scope import OFF, Scope, within

# Its pivots differ from those of its transpose, and either triangle gives a definite matrix.
_DEFINITE = [[1.0, 1.5, 0.25], [2.0, 9.0, 1.0], [0.5, 3.0, 7.0]]
_BELOW = [[-3.0, 1.0, 2.0], [1.0, 4.0, -2.0], [2.5, 0.5, 1.0]]  # to make a tall one
_COLUMNS = [[1.0, -2.0], [3.0, 5.0], [-4.0, 0.5], [2.0, 1.0], [0.25, -1.0], [6.0, 3.0]]


def agrees(
    call: Callable[[Matrix, Matrix], Any],
    read: Callable[[Any], Matrix] = np.asarray,
    tall: bool = False,
) -> bool:
    """Whether `call(a, b)` is taken once, and gives and leaves what the framework does.

    Values, dtypes and strides are compared, for operands in either order.
    """
    rows = _DEFINITE + _BELOW if tall else _DEFINITE
    for order in "CF":
        report = Report()
        scopes = Scope(Policy(engine=host.ENGINE), (report,)), OFF
        try:
            ours, theirs = [within(scope, _outcome, call, read, rows, order) for scope in scopes]
        except Exception:  # as from arguments that have changed
            return False
        is_taken = [(x.engine, x.calls) for x in report.linalg] == [(host.ENGINE, 1)]
        if not (is_taken and len(ours) == len(theirs) and all(map(_is_like, ours, theirs))):
            return False
    return True


def _outcome(
    call: Callable[..., Any], read: Callable[[Any], Matrix], rows: list[list[float]], order: Any
) -> list[Matrix]:
    a, b = np.array(rows, order=order), np.array(_COLUMNS[: len(rows)], order=order)
    result = call(a, b)
    results: Iterable[Any] = result if isinstance(result, tuple) else [result]
    return [*map(read, results), a, b]


def _is_like(x: Matrix, y: Matrix) -> bool:
    if (x.shape, x.dtype, x.strides) != (y.shape, y.dtype, y.strides):
        return False
    return bool((np.abs(x.astype(float) - y) <= 1e-9).all())
