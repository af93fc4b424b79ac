"""A device of torch's, as `engines.cards` tests it."""

from functools import cache

import torch
import triton
from torch import Tensor

from fmm_backends.core.dtypes import Matrix
from fmm_backends.core.kernels import SPLIT
from fmm_backends.core.planner.problem import Device
from fmm_backends.engines.cards import registry, vetting
from fmm_backends.engines.triton import launching, split
from fmm_backends.engines.triton.backend import NAME

UNFIT = "the GPU engine needs an NVIDIA card of compute capability 8.0 or newer"


class Rig:
    """A `vetting.Rig`."""

    def __init__(self, device: Device) -> None:
        self.place, self._device = (
            (NAME, "torch", device),
            torch.device(device.kind, device.number or 0),
        )
        self.name, self.units, self.memory = "Triton's interpreter", 0, 0
        self.obstacle = ""
        if not launching.IS_INTERPRETED:
            card = torch.cuda.get_device_properties(self._device)
            versions = f"torch {torch.__version__}", f"Triton {triton.__version__}"
            self.name = vetting.name_of(card.name, *versions)
            self.units, self.memory = card.multi_processor_count, card.total_memory
            self.obstacle = UNFIT if torch.version.hip or card.major < 8 else ""

    def put(self, x: Matrix) -> Tensor:
        return torch.tensor(x, device=self._device)

    def get(self, x: Tensor) -> Matrix:
        return x.cpu().numpy()

    def wait(self, x: Tensor) -> None:
        x[0, 0].item()

    def chain(self, x: Tensor, y: Tensor) -> Tensor:
        c = x.new_empty(1, len(x), len(y))
        a, b = (torch.cat([z, 0 * z], 1).half()[None] for z in (x, y))
        split.multiply_untested(a, b, c)
        return c[0]

    def ours(self, a: Tensor, b: Tensor) -> Tensor:
        c = a.new_empty(len(a), b.shape[1])
        split.multiply(SPLIT, a, b, split.Target(c))
        return c

    def stock(self, a: Tensor, b: Tensor) -> Tensor:
        return a @ b

    def is_out_of_memory(self, error: Exception) -> bool:
        return isinstance(error, torch.OutOfMemoryError)


rig_of = cache(Rig)


def recall(device: Device) -> None:
    """Lets the planner know the card, if it is there and has been tested."""
    if device.kind == "cuda" and (device.number or 0) < torch.cuda.device_count():
        registry.recall(rig_of(device))
