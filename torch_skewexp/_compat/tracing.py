"""Telling plain eager code from code that a transform, a mode or a tracer is recording."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

from .names import Feature

F = TypeVar("F", bound=Callable[..., Any])

TRACING = Feature(
    "So torch_skewexp cannot tell when it is being traced. It takes its slower path everywhere, "
    "and does not examine base points that others have written."
)
_transforms_active = TRACING.find("torch._C:_are_functorch_transforms_active")
_dispatch_modes = TRACING.find("torch._C:_len_torch_dispatch_stack")
_has_storage = TRACING.find("torch._C:_has_storage")
_is_zero_tensor = TRACING.find("torch:Tensor._is_zerotensor")
_is_wrapped = TRACING.find("torch._C:_functorch.is_functorch_wrapped_tensor")
_is_batched = TRACING.find("torch._C:_functorch.is_batchedtensor")
_unwrap_once = TRACING.find("torch._C:_functorch.get_unwrapped")
TRACING.find("torch.autograd.forward_ad:_current_level")

FUNCTION_MODES = Feature("So layers always form their weight, which is slower for large ones.")
_function_mode_count = FUNCTION_MODES.find("torch._C:_len_torch_function_stack")
_function_mode_at = FUNCTION_MODES.find("torch._C:_get_function_stack_at")
_DeviceContext = FUNCTION_MODES.find("torch.utils._device:DeviceContext")

REGIONS = Feature("So `cached` cannot recognize a checkpointed region, and caches nothing.")
_transform_level = REGIONS.find("torch._C:_functorch.maybe_current_level")
backward_pass = REGIONS.find("torch._C:_current_graph_task_id") or (lambda: -1)
top_hooks = None
if torch.__version__ >= "2.8":
    top_hooks = REGIONS.find("torch._C:_autograd._top_saved_tensors_default_hooks")

# A release that has no TorchScript tracer has nothing to ask.
_jit_is_tracing: Callable[[], bool] = torch.jit.is_tracing if hasattr(torch.jit, "trace") else bool
_PLAIN_TYPES = (Tensor, nn.Parameter)


def is_traced(tensors: Sequence[Tensor]) -> bool:
    """False only if these tensors hold data, and nobody needs to see the operators on them."""
    if torch.compiler.is_dynamo_compiling() or (TRACING.missing and not TRACING.is_available()):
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


def has_tangent(tensor: Tensor) -> bool:
    """Whether forward-mode autograd follows this tensor. A batch of `vmap` would hide that."""
    if torch.compiler.is_dynamo_compiling():
        return False
    return forward_ad.unpack_dual(_unbatched(tensor)).tangent is not None


def carries_derivative(tensor: Tensor) -> bool:
    """Whether either mode of autograd follows this tensor."""
    if not torch.compiler.is_dynamo_compiling():
        tensor = _unbatched(tensor)
    return has_tangent(tensor) or (tensor.requires_grad and torch.is_grad_enabled())


def _unbatched(tensor: Tensor) -> Tensor:
    while not TRACING.missing and _is_batched(tensor):
        tensor = _unwrap_once(tensor)
    return tensor


def unwrapped(tensor: Tensor) -> Tensor:
    """The tensor beneath all the transforms of `torch.func`."""
    while _is_wrapped(tensor):
        tensor = _unwrap_once(tensor)
    return tensor


def has_function_mode() -> bool:
    """Whether a `TorchFunctionMode` may be on, other than a default device or the compiler's."""
    if not FUNCTION_MODES.is_available():
        return True
    count = _function_mode_count()
    if count == 0 or torch.compiler.is_compiling():
        return False
    return any(type(_function_mode_at(place)) is not _DeviceContext for place in range(count))


def saved_tensor_hook() -> object:
    """The hook that packs saved tensors now, or a false value. Before 2.8 it is True or False."""
    if top_hooks is not None:
        hooks = top_hooks(True)
        return hooks and hooks[0]
    try:
        with torch.autograd.graph.disable_saved_tensors_hooks("only a probe"):
            return False
    except RuntimeError:
        return True


def region() -> object:
    """Compares unequal across the border of a checkpointed region, a transform or a tracer.

    Activation checkpointing records its region under a hook, and reruns it in a backward pass.
    """
    tracers = _transform_level(), forward_ad._current_level, _dispatch_modes(), _jit_is_tracing()
    return saved_tensor_hook(), backward_pass(), tracers
