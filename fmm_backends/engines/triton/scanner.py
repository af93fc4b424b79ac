"""The guard's passes over a tensor, each one kernel with no temporary of the tensor's size."""

import math

from torch import Tensor

from fmm_backends.core.scanner import ArrayScanner, Cut, Leaves, Moments, Scale, Totals
from fmm_backends.core.summation import ceil_div
from fmm_backends.engines.triton import launching
from fmm_backends.engines.triton.kernels import segments


class DeviceScanner(ArrayScanner):
    """A `Scanner` over a real stack with one batch axis. Its results stay on the device."""

    def grids(self, count: int | None) -> Tensor:
        x = self._array[..., :count]
        return _measure(x, None, _whole(x), segments.GRIDS)[0].amin((-3, -2))

    def moments(self, scale: Scale) -> tuple[Moments, Moments]:
        x = self._array
        return _moments(x, scale), _moments(x.mT, scale and scale[::-1])

    def totals(
        self, scale: Scale, cut: Cut, clip: bool = False, leaves: Leaves | None = None
    ) -> Totals:
        if leaves:
            return super().totals(scale, cut, clip, leaves)
        kind = segments.CLIPPED if clip else segments.TOTALS
        return Totals(*_measure(self._array, scale, cut, kind))


def _whole(x: Tensor) -> Cut:
    return Cut(x.shape[-1], launching.block_for(x.device, *x.shape[1:])[1])


def _moments(x: Tensor, scale: Scale) -> Moments:
    total, squares, peak = _measure(x, scale, _whole(x), segments.MOMENTS)
    return Moments(peak.amax((-3, -2)), total.sum((-3, -2)), squares.sum((-3, -2)))


def _measure(x: Tensor, scale: Scale, cut: Cut, kind: int) -> Tensor:
    (batch, lines, depth), block = x.shape, launching.shapes_on(x.device).block
    counts = ceil_div(depth, cut.depth), ceil_div(cut.depth, cut.length)
    out = x.new_empty(
        ({segments.GRIDS: 1, segments.MOMENTS: 3}.get(kind, 2), batch, *counts, lines)
    )
    factors = (z.contiguous() for z in scale) if scale else (x, x)
    places = x, *x.stride(), lines, depth, *factors, counts[0], cut.depth, counts[1], out
    height = min(math.prod(block) // cut.length, 1 << (lines - 1).bit_length())
    programs = batch * math.prod(counts) * ceil_div(lines, height)
    how = height, cut.length, kind, scale is not None
    launching.launch(segments.measure, programs, *places, out.stride(0), *how)
    return out
