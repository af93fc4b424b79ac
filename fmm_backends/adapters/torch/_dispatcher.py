"""What the kernels need from PyTorch's dispatcher and has no public name."""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import torch

Keyset = torch.DispatchKeySet
Result = TypeVar("Result")
Kernel = TypeVar("Kernel", bound=Callable[..., Any])

# Off by default, and between tensor subclasses and the backends. torch has reserved it for fake
# tensors written in C++, and its newer releases have those.
SPARE_KEY = "Fake"

_libraries: list[torch.library.Library] = []


def claim_spare_key() -> bool:
    """Lets every operator pass through the key untouched, unless it has a user already."""
    key = _spare_key()
    if key is None or torch._C._dispatch_has_backend_fallback(key):
        return False
    if not torch._C._dispatch_keyset_full_after(torch.DispatchKey.Python).has(key):
        return False  # in torch 2.11 it comes before tensor subclasses and modes
    higher_order = torch._ops._higher_order_ops.values()  # dispatched in Python, as `cond` is
    if any(key in operator.py_kernels for operator in higher_order):
        return False
    library: Any = torch.library.Library("_", "IMPL")  # type: ignore[no-untyped-call]
    library.fallback(torch.library.fallthrough_kernel, SPARE_KEY)
    _libraries.append(library)
    torch._ops._HIGHER_ORDER_OP_DEFAULT_FALLTHROUGH_DISPATCH_KEYS.append(key)
    for operator in list(higher_order):
        operator.fallthrough(key)  # type: ignore[no-untyped-call]
    return True


def switch_spare_key(is_on: bool) -> None:
    """For the calling thread."""
    torch._C._dispatch_tls_set_dispatch_key_included(_spare_key(), is_on)


def is_spare_key_on() -> bool:
    return torch._C._dispatch_tls_is_dispatch_key_included(_spare_key())


@cache
def _spare_key() -> Any:
    return torch._C._parse_dispatch_key(SPARE_KEY)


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


def unobserved(function: Callable[..., Result], /, *args: Any, **kwargs: Any) -> Result:
    """Runs a kernel's own operations, with subclasses, modes and autocast kept out.

    The guards are compiled, so no interrupt comes between them and the `with`.
    """
    with (
        torch._C.DisableTorchFunction(),
        torch._C._DisableTorchDispatch(),
        torch._C._DisableFuncTorch(),
        torch._C._DisableAutocast(),
    ):
        return function(*args, **kwargs)
