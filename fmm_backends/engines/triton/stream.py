"""Times work on a stream, and brings a count back from it, with no wait until they are read."""

import time
from collections.abc import Callable

import torch
from torch import Tensor

_CHUNK = 1024
_places: list[Tensor] = []  # for counts, in pinned memory, which is slow to allocate


def is_capturing(device: torch.device) -> bool:
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()


class Stopwatch:
    """Starts on the current stream. Triton's interpreter has none, and works at once."""

    def __init__(self, device: torch.device) -> None:
        self._start = _event(device) if device.type == "cuda" else None
        self._device, self._began = device, time.perf_counter()

    def stop(self, count: Tensor | None) -> Callable[[], tuple[float, int]]:
        """What waits for the seconds and the count.

        It holds none of the device's memory, which a CUDA graph's pool would take for a leak.
        """
        if (start := self._start) is None:
            seconds = time.perf_counter() - self._began
            return lambda: (seconds, 0 if count is None else int(count))
        copy = 0 if count is None else _place().copy_(count, non_blocking=True)
        end = _event(self._device)

        def read() -> tuple[float, int]:
            end.synchronize()
            return start.elapsed_time(end) / 1e3, int(copy)

        return read


def _event(device: torch.device) -> torch.Event:
    """`torch.cuda.Event` takes several times as long to find the stream."""
    event = torch.Event(device, enable_timing=True)
    event.record()
    return event


def _place() -> Tensor:
    try:
        return _places.pop()
    except IndexError:
        with torch.inference_mode(False):  # or no later product outside it could write there
            _places.extend(torch.empty(_CHUNK, dtype=torch.int64, device="cpu", pin_memory=True))
        return _place()
