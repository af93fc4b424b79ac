"""Chunked operands, and ways to see what the tasks of a graph really did."""

import dask.array as da
import numpy as np
from dask.callbacks import Callback

import fmm_backends as fmm


def planned(a, b, policy):
    """The lazy product, and its one record."""
    with fmm.enable(policy) as report:
        c = fmm.matmul(a, b)
    (record,) = report.products
    assert record.calls == 1
    return c, record


def halved(*arrays):
    return [da.from_array(x, chunks=[-(-length // 2) for length in x.shape]) for x in arrays]


class Watch(Callback):
    """Keeps the results of a local computation, by the label of their tasks."""

    def __init__(self, c):
        super().__init__()
        self.results = {}
        with self:
            self.value = c.compute(scheduler="sync", optimize_graph=False)

    def _posttask(self, key, result, *_):
        if key[0].startswith("fmm-"):
            self.results.setdefault(key[0].split("-")[1], []).append(result)

    def count(self, label):
        """How many such tasks made a chunk."""
        return sum(isinstance(x, np.ndarray) for x in self.results.get(label, ()))
