"""What must hold of a product. Each check takes a `trial.Outcome`."""

from dataclasses import replace

import ml_dtypes
import numpy as np

import fmm_backends as fmm
from fmm_backends.experiments import reference
from tests.crossed.data import is_integer
from tests.engines.triton.helpers import get, put


def _require(holds, what, **figures):
    if not holds.all():
        first = tuple(map(int, np.argwhere(~holds)[0]))
        shown = ", ".join(
            f"{x} {np.broadcast_to(y, holds.shape)[first]}" for x, y in figures.items()
        )
        raise AssertionError(
            f"{(~holds).sum()} of {holds.size} entries {what}; at {first}: {shown}"
        )


def _double(x):
    return x.astype(np.complex128 if x.dtype.kind == "c" else np.float64)


def _finite(x):
    return np.where(np.isfinite(x), x, x.dtype.type(0))


def _working(dtype):
    return np.dtype(np.float32) if dtype.itemsize == 2 else dtype


def _roundoff(dtype):
    return float(ml_dtypes.finfo(dtype).eps) / 2


def _wide_product(a, b):
    """With at least 11 bits more than the operands have."""
    if _roundoff(a.dtype) > 2.0**-50:
        return _double(a) @ _double(b)
    c = np.empty((*a.shape[:-1], b.shape[-1]), np.result_type(a, np.longdouble))
    for i in np.ndindex(c.shape[:-2]):
        c[i], low = reference.product(a[i], b[i])
        c[i] += low
    return c


def _classical_faults(x):
    """The sum of the terms that are not finite, which is zero where there is none."""
    a, b = _double(x.a), _double(x.b)
    total = np.zeros(x.c.shape, a.dtype)
    for k in {*np.nonzero(~np.isfinite(a))[-1], *np.nonzero(~np.isfinite(b))[-2]}:
        terms = a[..., :, k, None] * b[..., None, k, :]
        total += np.where(np.isfinite(terms), 0, terms)
    return total * x.case.alpha


def _grids(x):
    """For each row, the largest power of two that divides all its entries."""
    fraction, exponent = np.frexp(_double(x))
    digits = (fraction * 2.0**53).astype(np.int64)
    lowest = np.ldexp((digits & -digits).astype(float), exponent - 53)
    return np.where(digits != 0, lowest, np.inf).min(-1, initial=np.inf)


def _promise(x, a, b, terms):
    """For the bare product of finite operands, before it is rounded to half precision."""
    k, working, policy = a.shape[-1], _working(a.dtype), x.case.promise
    if not policy.is_entrywise:
        wide, free = (a.astype(working), b.astype(working)), replace(policy, max_workspace=None)
        if x.case.framework == "triton":
            bound = get(fmm.error_bound(*(put(z.copy()) for z in wide), free))
        else:
            bound = fmm.error_bound(*wide, free)
        return np.maximum(bound, k * _roundoff(working) * terms)
    u = _roundoff(working)
    if working.kind == "f":
        grids = _grids(a)[..., :, None] * _grids(b.mT)[..., None, :]
        terms = np.where(terms * u < grids, 0, terms)  # a classical product is sure to be exact
    k += 2 * (working.kind == "c")  # a complex multiplication errs by up to √5·u
    return max(k * u, _roundoff(a.dtype) / 2 * (a.dtype != working)) * terms


def has_the_shape_and_dtype(x):
    assert x.c.shape == (*x.a.shape[:-1], x.b.shape[-1])
    assert x.c.dtype.name == x.case.dtype


def has_exact_integers(x):
    if not is_integer(x.case.dtype):
        return
    alpha, beta = (np.array(y).astype(np.uint64) for y in (x.case.alpha, x.case.beta))
    exact = alpha * (x.a.astype(np.uint64) @ x.b.astype(np.uint64))
    exact = (exact + beta * x.bias.astype(np.uint64) if beta else exact).astype(x.c.dtype)
    _require(x.c == exact, "are wrong", computed=x.c, exact=exact)


def has_the_classical_nans_and_infs(x):
    """Which of the two a complex product gives depends on how it multiplies.

    So it does for torch's own bfloat16 product, which on some processors pads an odd K with 0·Inf.
    """
    if is_integer(x.case.dtype):
        return
    c, faults = _double(x.c), _classical_faults(x)
    is_same = np.isfinite(c) == np.isfinite(faults)
    if c.dtype.kind == "f" and not (x.is_stock and x.case.dtype == "bfloat16"):
        is_same &= np.isfinite(c) | (c == faults) | (np.isnan(c) & np.isnan(faults))
    _require(is_same, "differ in being NaN or Inf", computed=c, classical=faults)


def keeps_the_promise(x):
    if is_integer(x.case.dtype):
        return
    a, b, c, alpha, beta = _finite(x.a), _finite(x.b), _double(x.c), x.case.alpha, x.case.beta
    product = alpha * _wide_product(a, b)
    added = beta * x.bias.astype(product.dtype) if beta else 0
    terms, working = abs(_double(a)) @ abs(_double(b)), _working(a.dtype)
    classical = (a.shape[-1] + 2) * _roundoff(a.dtype) * terms
    bound = abs(alpha) * np.maximum(_promise(x, a, b, terms), classical * x.is_stock)
    if alpha != 1 or beta:  # each is rounded, multiplied and added
        # A framework may add every term onto the bias.
        u = (a.shape[-1] + 5) * _roundoff(a.dtype) if x.is_stock else 5 * _roundoff(working)
        bound = bound + u * (abs(alpha) * terms + abs(added))
    if a.dtype != working:
        bound = bound + _roundoff(a.dtype) * (abs(product + added) + bound)
    # No promise covers underflow.
    least = a.shape[-1] * np.finfo(working).tiny + float(ml_dtypes.finfo(a.dtype).tiny)
    bound = bound + (bound > 0) * least
    error = abs(c - (product + added))
    holds = (error <= bound) | ~np.isfinite(c)
    _require(holds, "break the promise", computed=c, error=error, bound=bound)


def keeps_zero_lines(x):
    if x.case.promise.accuracy != "fast" and not x.case.beta:
        is_zero = (x.a == 0).all(-1)[..., :, None] | (x.b == 0).all(-2)[..., None, :]
        _require(~is_zero | (x.c == 0) | (x.c != x.c), "of zero lines are not zero", computed=x.c)


def stays_symmetric(x):
    """Wherever B is Aᵀ or Aᴴ times a power of two.

    A stack times one matrix is a single tall product, of which no block counts as symmetric.
    """
    if x.case.batch[0] != x.case.batch[1]:
        return
    if x.is_stock or x.case.beta or x.a.shape != x.b.mT.shape or is_integer(x.case.dtype):
        return
    a, b, c = map(_double, (x.a, x.b.mT, x.c))
    for change in (np.positive, np.conj)[: 1 if x.case.alpha.imag else 2]:
        mirrors = sum((b == ratio * change(a)).all((-2, -1), keepdims=True) for ratio in (1, -2))
        holds = (mirrors == 0) | (c == change(c.mT)) | ~np.isfinite(c)
        _require(holds, "differ from their mirror images", computed=c, image=c.mT)


def gives_equal_lines_equal_bits(x):
    """Wherever their biases are equal too. Across a batch, if its products share an operand."""
    if x.is_stock or not x.case.promise.is_entrywise or is_integer(x.case.dtype) or not x.a.size:
        return
    a, b, c = (_double(z) + 0.0 for z in (x.a, x.b, x.c))
    bias = np.broadcast_to(_double(x.bias) if x.case.beta else 0.0, c.shape)
    is_apart = any(y.engine == "portable" or (y.engine == "triton" and y.levels) for y in x.records)
    crosses = not is_apart and x.case.shape[0] != x.case.shape[2]
    for lines, results, added, other in ((a, c, bias, 1), (b.mT, c.mT, bias.mT, 0)):
        seen = {}
        for i in np.ndindex(lines.shape[:-1]) if np.isfinite(lines).all() else ():
            matrix = () if crosses and x.case.batch[other] == () else i[:-1]
            j = seen.setdefault((matrix, lines[i].tobytes()), i)
            holds = (results[i] == results[j]) | (added[i] != added[j]) | np.isnan(results[j])
            _require(holds, f"of line {i} differ from those of {j}", own=results[i], of=results[j])


OF_A_PRODUCT = (
    has_the_shape_and_dtype,
    has_exact_integers,
    has_the_classical_nans_and_infs,
    keeps_the_promise,
    keeps_zero_lines,
    stays_symmetric,
    gives_equal_lines_equal_bits,
)
