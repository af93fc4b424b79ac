"""How tensor cores add, as others have measured it (Khattak and Mikaitis; Microsoft's MMA-Sim).

A block of exact products and the running sum are cut to so many bits below the largest exponent
among them, and added. The sum is cut to float32. Cuts are towards zero.
"""

from typing import NamedTuple

import numpy as np


class Model(NamedTuple):
    block: int
    bits: int
    flushes: bool = False
    aligns_zeros: bool = False

    def __call__(self, a, b, start=0.0):
        """start + a·b, for float16 values."""
        a, b = (np.asarray(x, float) for x in (a, b))
        assert all(np.array_equal(x, x.astype("e"), equal_nan=True) for x in (a, b))
        if self.flushes:
            a, b = (np.where(abs(x) < 2.0**-14, 0, x) for x in (a, b))
        rows, columns = a[..., :, None, :], b.mT[..., None, :, :]
        x, y, total = self._exponents(rows), self._exponents(columns), np.asarray(start, float)
        for k in range(0, a.shape[-1], self.block):
            some = ..., slice(k, k + self.block)
            top = np.maximum((x[some] * y[some]).max(-1), _power(total))
            place = np.where(top > 0, top, 1) * 2.0**-self.bits
            total = _cut(rows[some] * columns[some], place[..., None]).sum(-1) + _cut(total, place)
            total = _cut(total, np.where(total != 0, _power(total), 1) * 2.0**-23)
        return total.astype("f")

    def _exponents(self, x):
        """As powers of two. A subnormal number has the least normal one."""
        return np.maximum(_power(x), 2.0**-14) * (self.aligns_zeros | (x != 0))


def _power(x):
    return np.where(x != 0, np.ldexp(0.5, np.frexp(x)[1]), 0)


def _cut(x, place):
    return np.trunc(x / place) * place


COVERED = {"A100": Model(8, 24), "H100": Model(16, 25)}
NOT_COVERED = {
    "keep too few bits": Model(4, 23),  # a V100
    "flush subnormal numbers": Model(16, 25, flushes=True),
    "align to zeros": Model(16, 25, aligns_zeros=True),
}
