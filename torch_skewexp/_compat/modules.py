"""The insides of `nn.Module`, of recurrent modules, of `parametrize` and of optimizers."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from .names import Feature

TABLES = Feature("So layers look up their tensors the slower way, and `cached` caches nothing.")
TABLES.expect(nn.Module(), "_modules", "_parameters", "_buffers")

HOOKS = Feature("So torch_skewexp cannot see hooks. Layers take no shortcuts, and are slower.")
_HOOK_KINDS = ("forward", "forward_pre", "backward", "backward_pre")
HOOKS.expect(nn.Module(), *(f"_{kind}_hooks" for kind in _HOOK_KINDS))
_GLOBAL_HOOKS = [HOOKS.find(f"torch.nn.modules.module:_global_{k}_hooks") for k in _HOOK_KINDS]

LOADING = Feature("So a layer does not check the format of a checkpoint, or convert PyTorch's.")
LOAD_STATE = LOADING.attribute("torch.nn:Module._load_from_state_dict")
SAVE_STATE = LOADING.attribute("torch.nn:Module._save_to_state_dict")

CONVERTING = Feature("So `to_empty` does not mark a base point as unset, or zero an adapter.")
CONVERTING.find("torch.nn:Module._apply")

RECURRENT = Feature("So the weights of nn.RNN, nn.LSTM and nn.GRU cannot be made orthogonal.")
LIST_WEIGHTS = RECURRENT.attribute("torch.nn:RNNBase._init_flat_weights")
RELIST_WEIGHTS = RECURRENT.attribute("torch.nn:RNNBase._update_flat_weights")
WEIGHT_LIST, WEIGHT_NAMES = "_flat_weights", "_flat_weights_names"

PARAMETRIZE_CACHE = Feature("So `parametrize.cached()` does not cache our weights. Use `cached`.")
PARAMETRIZE_CACHE.find("torch.nn.utils.parametrize:_cache")
PARAMETRIZE_CACHE.find("torch.nn.utils.parametrize:_cache_enabled")


def children(module: nn.Module) -> dict[str, Any]:
    """The submodules by name, read with no call of `__getattr__`. None exist before `__init__`."""
    if TABLES.missing and not TABLES.is_available():
        return dict(module.named_children()) if "training" in vars(module) else {}
    return module.__dict__.get("_modules", {})


def grandchild(module: nn.Module, child: str, name: str) -> Any:
    """The submodule `child.name`, or None. Every attribute of a parametrized layer asks for one."""
    found = children(module).get(child)
    return None if found is None else children(found).get(name)


def descendants(
    module: nn.Module, found: dict[nn.Module, None] | None = None
) -> dict[nn.Module, None]:
    """As `module.modules()`, which spends most of its time on names."""
    found = {} if found is None else found
    found[module] = None
    for child in children(module).values():
        if child is not None and child not in found:
            descendants(child, found)
    return found


def own_tensors(module: nn.Module) -> tuple[dict[str, Any], dict[str, Any]]:
    """The tables of a module's own parameters and buffers."""
    if TABLES.missing:
        own = module.named_parameters(recurse=False), module.named_buffers(recurse=False)
        return dict(own[0]), dict(own[1])
    return module._parameters, module._buffers


def tensors_named(module: nn.Module, names: Sequence[str]) -> list[Tensor]:
    """As `getattr`, which for parameters and buffers is slow."""
    if torch.compiler.is_dynamo_compiling() or TABLES.missing:
        return [getattr(module, name) for name in names]
    own: dict[str, Any] = module._parameters or module._buffers
    return [own[name] if name in own else getattr(module, name) for name in names]


def is_hooked(module: nn.Module) -> bool:
    """Whether calling this module may run any hooks, or a `forward` that was patched in."""
    if HOOKS.missing:
        return not HOOKS.is_available()
    forward = module._forward_hooks or module._forward_pre_hooks or "forward" in module.__dict__
    backward = module._backward_hooks or module._backward_pre_hooks
    return bool(forward or backward or any(_GLOBAL_HOOKS))


def has_hooks_inside(module: nn.Module) -> bool:
    """As `is_hooked`, for the module or any of its descendants."""
    if is_hooked(module):
        return True
    return bool(children(module)) and any(map(is_hooked, descendants(module)))


def parametrize_cache() -> dict[Any, Any] | None:
    """The cache of `parametrize.cached()`, while any thread is inside that context."""
    if PARAMETRIZE_CACHE.missing and not PARAMETRIZE_CACHE.is_available():
        return None
    return parametrize._cache if parametrize._cache_enabled else None


def runs_step_hooks(optimizer: object) -> bool:
    """Whether `Optimizer.__init__` has run for this optimizer, and wrapped its class's `step`.

    If PyTorch renames these, the answer is False, and the caller wraps `step` by itself.
    """
    step = getattr(type(optimizer), "step", None)
    return getattr(step, "hooked", False) and "_optimizer_step_post_hooks" in vars(optimizer)


class Convertible(nn.Module):
    """A module that has a say in what `.to()`, `to_empty` and the like make of its tensors."""

    def converted(self, tensor: Tensor, convert: Callable[[Tensor], Tensor]) -> Tensor:
        raise NotImplementedError

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        return super()._apply(lambda tensor: self.converted(tensor, fn), recurse)
