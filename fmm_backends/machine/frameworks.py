"""How each framework's own product behaves, as far as the planner and the guard must know."""

from fmm_backends.core.planner.machine import Framework

NUMPY = Framework("numpy", "numpy", ("integer", "float16"), raises_flags=True, has_gram=True)
TORCH = Framework("torch", "numpy", small_pages=True, multiplies_leaves=True)
JAX = Framework("jax", "numpy", flushes=True, small_pages=True, compiles=True)
OWN = Framework("numpy", "numpy", is_ours=True)  # for the products within a factorisation

_KNOWN = {x.name: x for x in (NUMPY, TORCH, JAX)}


def named(name: str) -> Framework:
    """Any other library is priced as NumPy's BLAS."""
    return _KNOWN.get(name) or Framework(name, NUMPY.name)
