"""Every private name of PyTorch that the package uses. The tests guard each one."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch._functorch.utils import enable_single_level_autograd_function
from torch.autograd import forward_ad
from torch.autograd.function import Function, _SingleLevelFunction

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


def node(name: str, **methods: Callable[..., Any]) -> Callable[..., Any]:
    """The `apply` of an autograd.Function that has these methods, and leaves torch.func alone."""
    methods["_compiled_autograd_key"] = Function._compiled_autograd_key
    body = {key: staticmethod(method) for key, method in methods.items()}
    return type(name, (_SingleLevelFunction,), body).apply  # type: ignore[attr-defined]


def autograd_kernel(apply: Callable[..., Any]) -> Callable[..., Any]:
    """Lets the dispatcher call a node once for each level of torch.func, as it does a built-in's.

    The node's forward gets one more argument: a context in which to call the operator again. That
    call skips this level, and gives the outer ones back the modes which the node has turned off.
    """

    def kernel(*args: Any) -> Any:
        modes = torch.is_grad_enabled(), torch._C._is_fwd_grad_enabled()
        with enable_single_level_autograd_function():
            return apply(*args, _next_level(*modes))

    return kernel


@contextmanager
def _next_level(backward: bool, forward: bool) -> Iterator[None]:
    with (
        torch.set_grad_enabled(backward),
        forward_ad._set_fwd_grad_enabled(forward),
        torch._C._AutoDispatchBelowAutograd(),
    ):
        yield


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


def detach_flat_weights(module: nn.RNNBase) -> None:
    """Drops the graph that a recurrent module holds on to, and that deepcopy refuses."""
    module._flat_weights = [
        weight if weight is None or weight.is_leaf else weight.detach()  # type: ignore[misc]
        for weight in module._flat_weights
    ]
