"""Writes the block formula out as tasks. A grid is a NumPy array that holds each chunk's key."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from numpy.typing import NDArray

from fmm_backends.adapters.dask import tasks
from fmm_backends.core.dtypes import Array
from fmm_backends.core.policy import Policy, encode

Key = tuple[Any, ...]

_FAN_IN = 4  # chunks that one task adds up


def build(a: Array, b: Array, policy: Policy, threads: int) -> Array:
    """The lazy product of stacks of equal rank, which are cut alike along their shared axes."""
    token = tokenize(a.name, b.name, encode(policy), threads)
    layer: dict[Any, Any] = {}

    def task(label: str, function: Callable[..., Any], *inputs: Key) -> Key:
        key = (f"fmm-{label}-{token}", len(layer))
        layer[key] = (function, *inputs)
        return key

    def total(terms: Sequence[Key]) -> Key:
        if len(terms) > _FAN_IN:
            return total([total(terms[i : i + _FAN_IN]) for i in range(0, len(terms), _FAN_IN)])
        return task("sum", tasks.add, *terms) if len(terms) > 1 else terms[0]

    name, multiply = f"fmm-matmul-{token}", partial(tasks.multiply, policy, threads)
    x, y = np.broadcast_arrays(_grid(a)[..., :, None, :], _grid(b).mT[..., None, :, :])
    for index in np.ndindex(x.shape[:-1]):
        pairs = zip(x[index], y[index], strict=True)
        layer[(name, *index)] = total([task("product", multiply, *pair) for pair in pairs])

    batch = [max(pair, key=sum) for pair in zip(a.chunks[:-2], b.chunks[:-2], strict=True)]
    whole = HighLevelGraph.from_collections(name, layer, dependencies=[a, b])
    meta = np.empty((0,) * a.ndim, a.dtype)
    chunks = (*batch, a.chunks[-2], b.chunks[-1])
    return da.Array(whole, name, chunks, meta=meta)  # type: ignore[no-untyped-call]


def _grid(x: Array) -> NDArray[np.object_]:
    grid = np.empty(x.numblocks, object)
    for index in np.ndindex(grid.shape):
        grid[index] = (x.name, *index)
    return grid
