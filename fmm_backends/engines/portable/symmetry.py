"""Keeps the portable engine's result symmetric where a classical product's is."""

from functools import reduce

from array_api_compat import array_namespace, device

from fmm_backends.core.dtypes import Array
from fmm_backends.core.guard.parts import Parts


def may_mirror(a: Parts, b: Parts) -> Array:
    """Whether the first row of some A has the magnitudes of its B's first column, scaled."""
    xp, x, y = array_namespace(*a), _sizes(a[0][..., 0, :]), _sizes(b[0][..., 0])
    x_peak, y_peak = (xp.max(z, axis=-1, keepdims=True) for z in (x, y))
    is_square = a[0].shape[-2] == b[0].shape[-1]
    return xp.any(xp.all(x * y_peak == y * x_peak, axis=-1)) & is_square


def symmetrised(c: Array, a: Parts, b: Parts) -> Array:
    """`c` with one triangle copied from the other, where B is Aᵀ or Aᴴ times a power of two."""
    xp, n = array_namespace(c), c.shape[-1]
    if c.shape[-2] != n:
        return c
    x, y = a, [xp.matrix_transpose(part) for part in b]
    peaks = [
        reduce(xp.maximum, (xp.max(_sizes(p), axis=(-2, -1), keepdims=True) for p in z))
        for z in (x, y)
    ]
    ratio = peaks[1] / peaks[0]

    def agrees(part: int, sign: int) -> Array:
        is_same = (y[part] == sign * ratio * x[part]) & (y[part] / ratio == sign * x[part])
        is_same = is_same | (xp.isnan(x[part]) & xp.isnan(y[part]))
        return xp.all(is_same, axis=(-2, -1), keepdims=True)

    # Only a power of two has a last place of exactly eps times itself.
    last_place = xp.nextafter(ratio, xp.full_like(ratio, xp.inf)) - ratio
    is_power = last_place == ratio * float(xp.finfo(ratio.dtype).eps)
    real, *imag = [(agrees(part, 1), agrees(part, -1)) for part in range(len(x))]
    plus, minus = imag[0] if imag else real
    is_symmetric = is_power & ((real[0] & plus) | (real[1] & minus))
    is_hermitian = is_power & ~is_symmetric & ((real[0] & minus) | (real[1] & plus))
    index = xp.arange(n, device=device(c))
    is_above, is_on = index[:, None] < index, index[:, None] == index
    image = xp.matrix_transpose(c)
    if imag:
        image = xp.where(is_hermitian, xp.conj(image), image)
        c = xp.where(is_hermitian & is_on & xp.isfinite(c), xp.astype(xp.real(c), c.dtype), c)
    return xp.where((is_symmetric | is_hermitian) & is_above, image, c)


def _sizes(x: Array) -> Array:
    """Of the finite entries. The others spoil only their own lines of the result."""
    xp = array_namespace(x)
    return xp.where(xp.isfinite(x), abs(x), 0.0)
