"""`fmm.matmul` on Dask arrays: a lazy graph of block products. Nothing is hooked."""

from fmm_backends.adapters.dask.product import matmul

__all__ = ["matmul"]
