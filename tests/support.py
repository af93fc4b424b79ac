"""What the tests of whole products share."""

import numpy as np

import fmm_backends as fmm
from fmm_backends.experiments import reference


def routed(a, b, accuracy="fast", **options):
    """The product under a policy, and its one record."""
    with fmm.enable(fmm.Policy(accuracy, **options)) as report:
        c = fmm.matmul(a, b)
    (record,) = report.products
    return c, record


def gaussian(*shape, dtype="float32", seed=0):
    rng = np.random.default_rng([seed, *shape])
    x = rng.standard_normal(shape)
    return (x + 1j * rng.standard_normal(shape) if np.dtype(dtype).kind == "c" else x).astype(dtype)


def errors(a, b, c):
    """|c − a·b| for each entry, against a reference of about 100 bits."""
    return reference.product(a, b).error(c)
