"""The regions of activation checkpointing, which run a second time in the backward pass.

PyTorch restores only its own settings for that second run, and has no public way to add one. On a
GPU that run is also on another thread. So we find the function that it will call, and wrap it.
"""

from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

from . import REQUIRED
from .autograd import forward_mode_is_on
from .callers import frames
from .tracing import top_hooks

_Region = REQUIRED.find("torch.utils.checkpoint:_CheckpointFrame")
_pop_hooks = REQUIRED.find("torch._C:_autograd._pop_saved_tensors_default_hooks")
_push_hooks = REQUIRED.find("torch._C:_autograd._push_saved_tensors_default_hooks")


def _reentrant_context(frame: FrameType, method: str) -> Any:
    """The `ctx` of a reentrant checkpoint. DeepSpeed and Megatron name things as PyTorch does."""
    if frame.f_code.co_name != method or frame.f_code.co_varnames[:1] != ("ctx",):
        return None
    ctx = frame.f_locals.get("ctx")
    return ctx if hasattr(ctx, "run_function") else None


def _pack_hooks() -> list[Any]:
    """All the hooks on saved tensors that are in force. PyTorch shows only the innermost."""
    lifted = []
    try:
        while hooks := top_hooks(True):
            _pop_hooks()
            lifted.append(hooks)
    finally:
        for hooks in reversed(lifted):
            _push_hooks(*hooks)
    return [pack for pack, _ in lifted]


def _open_regions() -> Iterator[tuple[Any, str]]:
    """For each region around this call, what holds its function, and under which name."""
    for hook in _pack_hooks():
        if getattr(hook, "__module__", None) == _Region.__module__:
            held = [cell.cell_contents for cell in getattr(hook, "__closure__", None) or ()]
            yield from ((one, "recompute_fn") for one in held if isinstance(one, _Region))
    if not forward_mode_is_on():  # It is off inside the `forward` of any autograd.Function.
        contexts = (_reentrant_context(frame, "forward") for frame in frames())
        yield from ((ctx, "run_function") for ctx in contexts if ctx is not None)


def wrap_open_regions(wrap: Callable[[Callable[..., Any]], Callable[..., Any]]) -> None:
    """Wraps the second run of each region around this call, unless that has been done already."""
    for holder, name in _open_regions():
        if not hasattr(holder, "is_wrapped_by_skewexp"):
            setattr(holder, name, wrap(getattr(holder, name)))
            holder.is_wrapped_by_skewexp = True


def is_rerunning() -> bool:
    return any(
        frame.f_code.co_name == "recompute_fn" or _reentrant_context(frame, "backward") is not None
        for frame in frames()
    )
