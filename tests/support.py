"""What the tests of whole products share."""

from functools import partial

import numpy as np

import fmm_backends as fmm
from fmm_backends.core import guard
from fmm_backends.core.dtypes import DTYPES
from fmm_backends.core.guard import parts
from fmm_backends.core.guard.candidate import Candidate
from fmm_backends.core.guard.exactness import Grids
from fmm_backends.engines.portable import product as portable
from fmm_backends.engines.product import Caller, Product
from fmm_backends.engines.staged import native
from fmm_backends.experiments import reference
from fmm_backends.machine import frameworks


def routed(a, b, accuracy="fast", **options):
    """The product under a policy, and its one record."""
    with fmm.enable(fmm.Policy(accuracy, **options)) as report:
        c = fmm.matmul(a, b)
    (record,) = report.products
    return c, record


def product_of(a, b, alpha=1):
    """As an engine gets it from NumPy's adapter."""
    return Product(a, b, np.empty((len(a), b.shape[1]), a.dtype), Caller(frameworks.NUMPY), alpha)


def candidate_of(plan, a, b, engine=None):
    """The guard's view of unscaled operands."""
    scanners, multiply = native.operands(a, b, 2), partial(native.on_trial, 2)
    if (engine or plan.engine) == "portable":
        scanners = parts.operands(*(parts.working_parts(plan, x) for x in (a, b)))
        multiply = portable.on_trial
    with np.errstate(all="ignore"):
        candidate = Candidate.unscaled(plan, guard.Context(multiply), *scanners)
    candidate.grids = Grids(0 * candidate.a.total, 0 * candidate.b.total)
    return candidate


def gaussian(*shape, dtype="float32", seed=0):
    rng = np.random.default_rng([seed, *shape])
    x = rng.standard_normal(shape)
    return (x + 1j * rng.standard_normal(shape) if np.dtype(dtype).kind == "c" else x).astype(dtype)


def unaligned(x):
    """A copy that starts at an odd address."""
    copy = np.empty(x.nbytes + 1, np.uint8)[1:].view(x.dtype).reshape(x.shape)
    copy[...] = x
    assert not copy.flags.aligned
    return copy


def errors(a, b, c):
    """|c − a·b| for each entry, against a reference of about 100 bits."""
    return reference.product(a, b).error(c)


def random_case(seed, dtypes=None):
    """Operands of any shape, batch, layout, alignment and byte order, and a policy with a tree.

    Entries are small integers, so that every correct route gives the same bits.
    """
    rng = np.random.default_rng(seed)
    dtype = np.dtype(rng.choice(dtypes or [name for name in DTYPES if name != "bfloat16"]))
    m, k, n = rng.choice([0, 1, 2, 3, 7, 17, 33, 50, 130], 3, p=[0.02, 0.07, *[0.13] * 7])
    batch = rng.integers(1, 4, rng.choice([0, 0, 1, 2]))

    def operand(*core):
        shape = (*np.where(rng.random(len(batch)) < 0.7, batch, 1), *core)
        steps = rng.choice([1, 1, 1, -1, 2], len(shape))
        order = rng.permutation(len(shape))
        stored = dtype.newbyteorder() if rng.random() < 0.15 else dtype
        full = (np.array(shape) * abs(steps))[order]
        memory = np.zeros(full.prod() * dtype.itemsize + 1, np.uint8)
        x = (memory[1:] if rng.random() < 0.15 else memory[:-1]).view(stored).reshape(full)
        x = x.transpose(np.argsort(order))[tuple(slice(None, None, step) for step in steps)]
        real, imag = rng.integers(-3, 4, (2, *shape))
        x[...] = real + 1j * imag if dtype.kind == "c" else real
        x.flags.writeable = False
        return x

    usable = [x for x in fmm.rules().values() if x.is_integral]
    tree = fmm.Tree.uniform([usable[i] for i in rng.integers(len(usable), size=rng.integers(3))])
    policy = fmm.Policy(str(rng.choice(["fast", "fast", "balanced", "accurate"])), tree=tree)
    return operand(m, k), operand(k, n), policy
