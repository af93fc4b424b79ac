"""SciPy: its factorisations and solves. Its products are NumPy's.

hook     steps in behind the public functions, so that it does not matter when they were imported
lapack   stands in for LAPACK's wrappers
batched  stands in for the compiled loops behind `solve` and `inv`
"""

from fmm_backends.adapters.scipy.hook import install

__all__ = ["install"]
