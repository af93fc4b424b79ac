"""The same tests run in Triton's interpreter, and on a card where there is one."""

import os
from contextlib import contextmanager
from unittest import mock

import torch

import fmm_backends as fmm

DEVICE = "cpu" if os.environ.get("TRITON_INTERPRET") == "1" else "cuda"
TRITON = fmm.Policy(engine="triton")


def put(x):
    return torch.from_numpy(x).to(DEVICE, copy=True)


def get(x):
    return x.detach().resolve_conj().cpu().numpy()


def multiplied(a, b, accuracy="accurate", **options):
    """The product of NumPy's arrays on the device, and its record."""
    with fmm.enable(fmm.Policy(accuracy, engine="triton", **options)) as report:
        c = put(a) @ put(b)
    (record,) = report.products
    return get(c), record


@contextmanager
def all_split(policy=TRITON, calls=None):
    with fmm.enable(policy) as report:
        yield report
    assert {(x.engine, x.kernel) for x in report.products} == {("triton", "split")}, report
    assert calls in (None, sum(x.calls for x in report.products)), report


@contextmanager
def counting_reads():
    """Yields the names of the calls by which Python reads a tensor, each a wait for its device."""
    reads = []

    def spy(name):
        def read(*args, **options):
            reads.append(name)
            return getattr(torch._C.TensorBase, name)(*args, **options)

        return read

    names = "item", "tolist", "nonzero", "__bool__", "__int__", "__float__", "__index__"
    with mock.patch.multiple(torch.Tensor, **{name: spy(name) for name in names}):
        yield reads
