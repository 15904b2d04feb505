"""Every private name of PyTorch that the package uses. The tests guard each one."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

F = TypeVar("F", bound=Callable[..., Any])

EXTENSION = torch._C.__file__  # the library through which PyTorch's C symbols are found
LOAD_STATE, CONVERT = "_load_from_state_dict", "_apply"  # the methods behind loading and .to()

_ORDINARY = (Tensor, nn.Parameter)
_transforms_active = torch._C._are_functorch_transforms_active
_dispatch_modes = torch._C._len_torch_dispatch_stack
_jit_tracing = torch._C._is_tracing
_has_storage = torch._C._has_storage


def unobserved(tensors: Sequence[Tensor]) -> bool:
    """Whether these hold data, and no transform, mode or tracer needs to see what uses them."""
    if _transforms_active() or forward_ad._current_level >= 0:
        return False
    if _dispatch_modes() or _jit_tracing():
        return False
    for tensor in tensors:
        if type(tensor) not in _ORDINARY or tensor.is_meta or not _has_storage(tensor):
            return False
        if tensor._is_zerotensor():  # as the gradient of sgn is: its storage is a null pointer
            return False
    return True


def bare_apply(function: type[torch.autograd.Function]) -> Callable[..., Any]:
    """`function.apply` without the Python wrapper that serves torch.func."""
    return super(torch.autograd.Function, function).apply  # type: ignore[misc]


def below_autograd() -> Any:
    """A context in which operators skip their Autograd kernel."""
    return torch._C._AutoDispatchBelowAutograd()


def lazy_conjugation() -> Any:
    """A context in which `.mH` means what it says. Beneath a dispatch mode it only transposes."""
    return torch._C._SetExcludeDispatchKeyGuard(torch._C.DispatchKey.Conjugate, False)


def lazy_negation() -> Any:
    """The same for the imaginary part of a conjugate, which is negated lazily."""
    return torch._C._SetExcludeDispatchKeyGuard(torch._C.DispatchKey.Negative, False)


@contextmanager
def primals(saved: Sequence[Tensor]) -> Iterator[list[Tensor]]:
    """The saved tensors of a `jvp`, in a context where an outer forward mode still sees it.

    PyTorch turns forward mode off inside `jvp`, which makes jacfwd(jacfwd(f)) zero. The level is
    explicit because the default one recurses under torch.compile.
    """
    with forward_ad._set_fwd_grad_enabled(True):
        yield [forward_ad.unpack_dual(tensor, level=0).primal for tensor in saved]


def run_while_tracing(function: F) -> F:
    """Has Dynamo call `function` instead of tracing it, without importing Dynamo."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def detach_flat_weights(module: nn.RNNBase) -> None:
    """Drops the graph that a recurrent module holds on to, and that deepcopy refuses."""
    module._flat_weights = [
        weight if weight is None or weight.is_leaf else weight.detach()  # type: ignore[misc]
        for weight in module._flat_weights
    ]
