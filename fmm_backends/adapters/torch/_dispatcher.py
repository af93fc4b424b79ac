"""What the kernels need from PyTorch's dispatcher and has no public name."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch

Keyset = torch.DispatchKeySet
Kernel = TypeVar("Kernel", bound=Callable[..., Any])


def hidden_from_dynamo(kernel: Kernel) -> Kernel:
    """Stops Dynamo from compiling a kernel that is reached from code it chose to run eagerly.

    `torch.compiler.disable` would do, but it imports Dynamo, which takes seconds, and adds a
    wrapper to every call. This marks the code object, and with it all that it calls.
    """
    frames = torch._C._dynamo.eval_frame
    skip = frames._FrameAction.SKIP
    frames.set_code_exec_strategy(kernel.__code__, frames._FrameExecStrategy(skip, skip))
    return kernel


def redispatcher(operator: Any) -> Callable[..., torch.Tensor]:
    """The operator as a function of a keyset and its arguments. It releases the GIL."""
    redispatch: Callable[..., torch.Tensor] = operator._handle.redispatch_boxed
    return redispatch


def below_backend_select(keyset: Keyset) -> Keyset:
    return keyset & torch._C._dispatch_keyset_full_after(torch.DispatchKey.BackendSelect)


def backend_name(keyset: Keyset) -> str:
    """Such as "CPU" or "SparseCUDA". Tracing adds a key above all others, which is no backend."""
    return keyset.remove(torch.DispatchKey.PythonDispatcher).highestPriorityTypeId().name


@contextmanager
def unobserved() -> Iterator[None]:
    """Keeps subclasses, modes and autocast out of the operations inside a kernel."""
    with (
        torch._C.DisableTorchFunction(),
        torch._C._DisableTorchDispatch(),
        torch._C._DisableFuncTorch(),
        torch._C._DisableAutocast(),
    ):
        yield
