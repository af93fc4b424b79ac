"""Strassen-like matrix multiplication under NumPy, PyTorch and JAX."""
