"""Telling plain eager code from code that a transform, a mode or a tracer is recording."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

from . import LAYER_SHORTCUTS, REQUIRED

F = TypeVar("F", bound=Callable[..., Any])

_transforms_active = REQUIRED.find("torch._C:_are_functorch_transforms_active")
_dispatch_modes = REQUIRED.find("torch._C:_len_torch_dispatch_stack")
_has_storage = REQUIRED.find("torch._C:_has_storage")
_is_zero_tensor = REQUIRED.find("torch:Tensor._is_zerotensor")
_is_wrapped = REQUIRED.find("torch._C:_functorch.is_functorch_wrapped_tensor")
_unwrap_once = REQUIRED.find("torch._C:_functorch.get_unwrapped")
REQUIRED.find("torch.autograd.forward_ad:_current_level")

_function_mode_count = LAYER_SHORTCUTS.find("torch._C:_len_torch_function_stack")
_function_mode_at = LAYER_SHORTCUTS.find("torch._C:_get_function_stack_at")
_DeviceContext = LAYER_SHORTCUTS.find("torch.utils._device:DeviceContext")

_transform_level = LAYER_SHORTCUTS.find("torch._C:_functorch.maybe_current_level")
backward_pass = REQUIRED.find("torch._C:_current_graph_task_id")
top_hooks = REQUIRED.find("torch._C:_autograd._top_saved_tensors_default_hooks")

# PyTorch 2.16 has no TorchScript tracer to ask.
_jit_is_tracing: Callable[[], bool] = torch.jit.is_tracing if hasattr(torch.jit, "trace") else bool
_PLAIN_TYPES = (Tensor, nn.Parameter)


def is_traced(tensors: Sequence[Tensor]) -> bool:
    """False only if these tensors hold data, and nobody needs to see the operators on them."""
    if torch.compiler.is_dynamo_compiling():
        return True
    if _transforms_active() or forward_ad._current_level >= 0:
        return True
    if _dispatch_modes() or _jit_is_tracing():
        return True
    for tensor in tensors:
        if type(tensor) not in _PLAIN_TYPES or tensor.is_meta or not _has_storage(tensor):
            return True
        # A zero tensor, such as the gradient of sgn, has a null pointer for its storage.
        if _is_zero_tensor(tensor):
            return True
    return False


def statically_true(condition: bool) -> bool:
    """Whether a condition on sizes holds and is not symbolic. This adds no guard to a graph."""
    return condition is True


def run_when_traced(function: F) -> F:
    """As `torch.compiler.assume_constant_result`, which would import the whole compiler."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def unwrapped(tensor: Tensor) -> Tensor:
    """The tensor beneath all the transforms of `torch.func`."""
    while _is_wrapped(tensor):
        tensor = _unwrap_once(tensor)
    return tensor


def has_function_mode() -> bool:
    """Whether a `TorchFunctionMode` may be on, other than a default device or the compiler's."""
    if not LAYER_SHORTCUTS.is_available:
        return True
    count = _function_mode_count()
    if count == 0 or torch.compiler.is_compiling():
        return False
    return any(type(_function_mode_at(place)) is not _DeviceContext for place in range(count))


def region() -> object:
    """Compares unequal across the border of a checkpointed region, a transform or a tracer.

    Activation checkpointing records its region under a hook, and reruns it in a backward pass.
    """
    tracers = _transform_level(), forward_ad._current_level, _dispatch_modes(), _jit_is_tracing()
    return top_hooks(True), backward_pass(), tracers
