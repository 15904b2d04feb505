"""Autograd nodes that work as those of PyTorch's built-in operators do."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from types import FunctionType
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .names import Feature

NODES = Feature("So torch_skewexp has no forward-mode derivatives, and none under torch.func.")
_SingleLevelFunction = NODES.find("torch.autograd.function:_SingleLevelFunction")
_compiled_autograd_key = NODES.find("torch.autograd:Function._compiled_autograd_key")
_single_level = NODES.find("torch._functorch.utils:enable_single_level_autograd_function")
forward_mode_is_on = NODES.find("torch._C:_is_fwd_grad_enabled")
_forward_mode = NODES.find("torch.autograd.forward_ad:_set_fwd_grad_enabled")
_below_autograd = NODES.find("torch._C:_AutoDispatchBelowAutograd")

LAZY_VIEWS = Feature("So torch_skewexp cannot take complex tensors under a dispatch mode.")
_set_excluded = LAZY_VIEWS.find("torch._C:_SetExcludeDispatchKeyGuard")
_VIEW_KEYS = [LAZY_VIEWS.find(f"torch._C:DispatchKey.{key}") for key in ("Conjugate", "Negative")]

FREEING = Feature("So under `cached` the graph of a loss keeps its memory until it is deleted.")
_keeps_graph = FREEING.find("torch._C:_autograd._get_current_graph_task_keep_graph")


def keeps_graph() -> bool:
    """Whether the present backward pass was asked to retain its graph."""
    return not FREEING.is_available() or _keeps_graph()


def node(name: str, **methods: Callable[..., Any]) -> Callable[..., Any]:
    """The `apply` of an autograd.Function that has these methods, and leaves torch.func alone."""
    base = torch.autograd.Function if NODES.missing else _SingleLevelFunction
    if not NODES.missing:
        methods["_compiled_autograd_key"] = _compiled_autograd_key
    backward = methods["backward"]
    if torch.__version__ < "2.16" and not isinstance(backward, FunctionType):
        # Compiled autograd of older releases takes only a plain function, and no bound method.
        methods["backward"] = lambda ctx, *cotangents: backward(ctx, *cotangents)
    body = {key: staticmethod(method) for key, method in methods.items()}
    return type(name, (base,), body).apply  # type: ignore[attr-defined]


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
def lazy_views(like: Tensor) -> Iterator[None]:
    """A context in which `.mH` conjugates. Beneath a dispatch mode it would only transpose."""
    with ExitStack() as guards:
        if not LAZY_VIEWS.missing:
            for key in _VIEW_KEYS:
                guards.enter_context(_set_excluded(key, False))
        elif like.is_complex() and (torch.tensor(1j, device="cpu").conj() + 0).item() != -1j:
            LAZY_VIEWS.require()
        yield


def without_compiled_autograd() -> AbstractContextManager[object]:
    """For a backward pass inside another. PyTorch 2.6 cannot compile one inside a compiled one."""
    compiled = sys.modules.get("torch._dynamo.compiled_autograd")
    if not getattr(compiled, "compiled_autograd_enabled", False):
        return nullcontext()
    return getattr(compiled, "_disable", nullcontext)()
