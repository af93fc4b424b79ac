"""Dask: a hook for its own products, and `fmm.matmul` as a lazy graph of block products."""

from fmm_backends.adapters.dask.hook import install
from fmm_backends.adapters.dask.product import matmul

__all__ = ["install", "matmul"]
