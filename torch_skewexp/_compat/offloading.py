"""Modules whose tensors Accelerate keeps elsewhere, and loads by name for each forward pass."""

from typing import Any

from torch import nn


def _offloading_hooks(module: nn.Module) -> list[Any]:
    pending, found = [vars(module).get("_hf_hook")], []
    while pending:
        hook = pending.pop()
        pending += getattr(hook, "hooks", ())  # A SequentialHook holds others.
        if getattr(hook, "offload", False):
            found.append(hook)
    return found


def is_offloaded(module: nn.Module) -> bool:
    return bool(_offloading_hooks(module))


def offloaded_in(model: nn.Module) -> list[nn.Module]:
    """The modules that a hook of their own, or of a module around them, loads the tensors of."""
    return [
        covered
        for module in model.modules()
        for hook in _offloading_hooks(module)
        for covered in (module.modules() if hook.place_submodules else [module])
    ]
