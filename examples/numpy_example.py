"""Unchanged NumPy code inside a scope: python examples/numpy_example.py [size]"""

import sys

import numpy as np

import fmm_backends as fmm


def sketch(data: np.ndarray, probe: np.ndarray) -> np.ndarray:
    """One step of subspace iteration, as in a randomised SVD. It knows nothing of fmm."""
    return data @ np.dot(data.T, probe)


size = int(sys.argv[1]) if len(sys.argv) > 1 else 2048
rng = np.random.default_rng(0)
data, probe = rng.standard_normal((2, size, size))
graph = (rng.random((size // 4, size // 4)) < 0.1).astype(np.int64)

with fmm.enable("accurate") as report:
    ours = sketch(data, probe)
    walks = np.linalg.matrix_power(graph, 3)
print(report)

stock = sketch(data, probe)
print(f"relative difference from NumPy: {abs(ours - stock).max() / abs(stock).max():.1e}")
print("integer result identical:", np.array_equal(walks, np.linalg.matrix_power(graph, 3)))
