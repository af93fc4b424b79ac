"""Operands whose products are exact, checks of the route, and a fresh interpreter."""

import subprocess
import sys
from contextlib import contextmanager

import torch

import fmm_backends as fmm

FAST = fmm.Policy("fast", levels=1)


def whole(*shape, dtype=torch.float64):
    """Small integers, so that every order of summation gives the same bits."""
    if dtype.is_complex:
        return torch.complex(*whole(2, *shape, dtype=dtype.to_real()))
    return torch.randint(-3, 4, shape).to(dtype)


def fast_calls(report):
    return sum(record.calls for record in report.products if record.levels > 0)


def all_calls(report):
    return sum(record.calls for record in report.products)


@contextmanager
def all_fast(policy=FAST, calls=None):
    """A scope that must see products, and run every one of them fast."""
    with fmm.enable(policy) as report:
        yield report
    assert fast_calls(report) == all_calls(report) > 0, report
    assert calls in (None, fast_calls(report)), report


def assert_same(actual, expected):
    torch.testing.assert_close(actual, expected, rtol=0, atol=0, equal_nan=True, check_stride=True)


def run_python(code):
    command = [sys.executable, "-W", "error", "-c", code]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
