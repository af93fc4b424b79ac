"""A few lines of each operand, which tell the guard what is worth trying. They clear nothing."""

from collections.abc import Callable
from functools import cached_property

from fmm_backends.core.dtypes import Array
from fmm_backends.core.guard.floors import CLIP
from fmm_backends.core.guard.operand import Operand, spread
from fmm_backends.core.scanner import take

_LINES = 16


class Preview:
    """Guesses for each product, from the entries where those lines meet."""

    def __init__(self, a: Operand, b: Operand, matmul: Callable[[Array, Array], Array]) -> None:
        self._xp, self._matmul = a.xp, matmul
        rows, columns = (spread(_LINES, side.total.shape[-1]) for side in (a, b))
        self._x, self._y = a.take(rows, None), b.take(columns, None)
        self._sizes = sum(map(abs, self._x)), sum(map(abs, self._y))
        self._live = take(a.live, rows, -1)[..., None] & take(b.live, columns, -1)[..., None, :]

    def _ascending(self, c: Array) -> Array:
        xp = self._xp
        return xp.sort(xp.reshape(xp.where(self._live, c, xp.inf), (*c.shape[:-2], -1)), axis=-1)

    def _low(self, c: Array) -> Array:
        """An eighth is more than one row and one column hold, and those could be recomputed."""
        ascending = self._ascending(c)
        return ascending[..., ascending.shape[-1] // 8]

    @cached_property
    def absolute(self) -> Array:
        """A low entry of |A′||B′|."""
        x, y = self._sizes
        return self._low(self._matmul(x, self._xp.matrix_transpose(y)))

    @cached_property
    def clipped(self) -> Array:
        """A low one of the clipped floors."""
        xp = self._xp
        x, y = (xp.minimum(z, CLIP * xp.mean(z, axis=-1, keepdims=True)) for z in self._sizes)
        along, across = (
            f(x, axis=-1)[..., None] * f(y, axis=-1)[..., None, :] for f in (xp.mean, xp.std)
        )
        return self._low(along - across) * (x.shape[-1] / len(self._x))

    @cached_property
    def signed(self) -> Array:
        """A guess under all of |A′·B′| if it is real."""
        xp, low = self._xp, self.absolute
        if len(self._x) > 1:
            return xp.zeros_like(low)
        product = self._matmul(self._x[0], xp.matrix_transpose(self._y[0]))
        least = self._ascending(abs(product))[..., 0]
        # The least of a million entries lies about three times as far below as the least of these.
        return 0.97 * least * (least / xp.where(low > 0, low, 1.0)) ** 2
