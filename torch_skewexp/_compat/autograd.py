"""Autograd nodes that work as those of PyTorch's built-in operators do."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from types import FunctionType
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from . import LAYER_SHORTCUTS, REQUIRED

_SingleLevelFunction = REQUIRED.find("torch.autograd.function:_SingleLevelFunction")
_compiled_autograd_key = REQUIRED.find("torch.autograd:Function._compiled_autograd_key")
_single_level = REQUIRED.find("torch._functorch.utils:enable_single_level_autograd_function")
forward_mode_is_on = REQUIRED.find("torch._C:_is_fwd_grad_enabled")
_forward_mode = REQUIRED.find("torch.autograd.forward_ad:_set_fwd_grad_enabled")
_below_autograd = REQUIRED.find("torch._C:_AutoDispatchBelowAutograd")

_set_excluded = REQUIRED.find("torch._C:_SetExcludeDispatchKeyGuard")
_VIEW_KEYS = [REQUIRED.find(f"torch._C:DispatchKey.{key}") for key in ("Conjugate", "Negative")]

# This tells whether the present backward pass was asked to retain its graph.
keeps_graph = LAYER_SHORTCUTS.find("torch._C:_autograd._get_current_graph_task_keep_graph")


def node(name: str, **methods: Callable[..., Any]) -> Callable[..., Any]:
    """The `apply` of an autograd.Function that has these methods, and leaves torch.func alone."""
    methods["_compiled_autograd_key"] = _compiled_autograd_key
    backward = methods["backward"]
    if torch.__version__ < "2.16" and not isinstance(backward, FunctionType):
        # Before 2.16, compiled autograd takes only a plain function, and no bound method.
        methods["backward"] = lambda ctx, *cotangents: backward(ctx, *cotangents)
    body = {key: staticmethod(method) for key, method in methods.items()}
    return type(name, (_SingleLevelFunction,), body).apply  # type: ignore[attr-defined]


def autograd_kernel(apply: Callable[..., Any]) -> Callable[..., Any]:
    """Lets the dispatcher call a node once for each level of torch.func, as it does a built-in's.

    The node's forward gets one more argument: a context in which to call the operator again. That
    call skips this level, and gives the outer ones back the modes which the node has turned off.
    """

    def kernel(*args: Any) -> Any:
        modes = torch.is_grad_enabled(), forward_mode_is_on()
        with _single_level():
            return apply(*args, _next_level(*modes))

    return kernel


@contextmanager
def _next_level(backward: bool, forward: bool) -> Iterator[None]:
    with torch.set_grad_enabled(backward), _forward_mode(forward), _below_autograd():
        yield


@contextmanager
def primals(saved: Sequence[Tensor]) -> Iterator[list[Tensor]]:
    """The saved tensors of a `jvp`, in a context where an outer forward mode still sees it.

    PyTorch turns forward mode off inside `jvp`, which makes jacfwd(jacfwd(f)) zero. The level is
    explicit because the default one recurses under torch.compile.
    """
    with _forward_mode(True):
        yield [forward_ad.unpack_dual(tensor, level=0).primal for tensor in saved]


@contextmanager
def lazy_views() -> Iterator[None]:
    """A context in which `.mH` conjugates. Beneath a dispatch mode it would only transpose."""
    with _set_excluded(_VIEW_KEYS[0], False), _set_excluded(_VIEW_KEYS[1], False):
        yield
