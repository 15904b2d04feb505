"""The insides of tensors, of `nn.Module`, of recurrent modules, of `parametrize` and of DDP."""

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from . import LAYER_SHORTCUTS, REQUIRED

F = TypeVar("F")

for _table in ("_modules", "_parameters", "_buffers"):
    REQUIRED.find(f"torch.nn:Module.{_table}", nn.Module())
REQUIRED.find("torch.nn:Module._apply")
REQUIRED.find("torch:Tensor._version")
_add_to_each = REQUIRED.find("torch:_foreach_add_")
copy_to_each = REQUIRED.find("torch:_foreach_copy_")
_ONE = torch.ones((), dtype=torch.float32, device="cpu")
LOAD_STATE = REQUIRED.attribute("torch.nn:Module._load_from_state_dict")
SAVE_STATE = REQUIRED.attribute("torch.nn:Module._save_to_state_dict")
LIST_WEIGHTS = REQUIRED.attribute("torch.nn:RNNBase._init_flat_weights")
RELIST_WEIGHTS = REQUIRED.attribute("torch.nn:RNNBase._update_flat_weights")
WEIGHT_LIST, WEIGHT_NAMES = "_flat_weights", "_flat_weights_names"

_GLOBAL_HOOKS = []
for _kind in ("forward", "forward_pre", "backward", "backward_pre"):
    LAYER_SHORTCUTS.find(f"torch.nn:Module._{_kind}_hooks", nn.Module())
    _GLOBAL_HOOKS.append(LAYER_SHORTCUTS.find(f"torch.nn.modules.module:_global_{_kind}_hooks"))
LAYER_SHORTCUTS.find("torch:Tensor._backward_hooks")
LAYER_SHORTCUTS.find("torch:Tensor._post_accumulate_grad_hooks")
LAYER_SHORTCUTS.find("torch.nn.utils.parametrize:_cache")
LAYER_SHORTCUTS.find("torch.nn.utils.parametrize:_cache_enabled")
_DDP = "torch.nn.parallel:DistributedDataParallel"
_active_ddp = LAYER_SHORTCUTS.find(f"{_DDP}._get_active_ddp_module")
_sync_buffers = LAYER_SHORTCUTS.find(f"{_DDP}._sync_buffers")


def children(module: nn.Module) -> dict[str, Any]:
    """The submodules by name, read with no call of `__getattr__`. None exist before `__init__`."""
    return module.__dict__.get("_modules", {})


def grandchild(module: nn.Module, child: str, name: str) -> Any:
    """The submodule `child.name`, or None. Every attribute of a parametrized layer asks for one."""
    found = children(module).get(child)
    return None if found is None else found._modules.get(name)


def own_tensors(module: nn.Module) -> tuple[dict[str, Any], dict[str, Any]]:
    """The tables of a module's own parameters and buffers."""
    return module._parameters, module._buffers


def tensors_named(module: nn.Module, names: Sequence[str]) -> list[Tensor]:
    """As `getattr`, which for parameters and buffers is slow."""
    if torch.compiler.is_dynamo_compiling():
        return [getattr(module, name) for name in names]
    own: dict[str, Any] = module._parameters or module._buffers
    return [own[name] if name in own else getattr(module, name) for name in names]


def version(tensor: Tensor) -> int | None:
    """A count of the writes to a tensor. One that was made under `inference_mode` keeps none."""
    return None if tensor.is_inference() else tensor._version


# What would show that a weight has been written, cast or moved.
weight_mark = operator.attrgetter("_version", "dtype", "device")


def count_step(counts: list[Tensor]) -> None:
    """Adds 1 to each. On the CPU, PyTorch would make a new tensor of that number every time."""
    if counts[0].is_cpu and not torch.compiler.is_dynamo_compiling():
        _add_to_each(counts, _ONE, alpha=1)
    else:
        _add_to_each(counts, 1)


def reports_to_schedulers(step: F) -> F:
    """Marks an optimizer's `step` as one that calls `report_step`.

    A scheduler would otherwise wrap it, in a function that `torch.compile` refuses to trace.
    """
    step._wrapped_by_lr_sched = True  # type: ignore[attr-defined]
    return step


def report_step(optimizer: Any) -> None:
    optimizer._opt_called = True


def writes_by_ddp() -> int:
    """How far DistributedDataParallel has just moved the version of each buffer."""
    ddp = _active_ddp() if LAYER_SHORTCUTS.is_available else None
    if ddp is None or "_unsafe_preserve_version_counter" in _sync_buffers.__code__.co_names:
        return 0
    return int(ddp.will_sync_module_buffers())


def is_hooked(module: nn.Module) -> bool:
    """Whether calling this module may run any hooks, or a `forward` that was patched in."""
    if not LAYER_SHORTCUTS.is_available:
        return True
    forward = module._forward_hooks or module._forward_pre_hooks or "forward" in module.__dict__
    backward = module._backward_hooks or module._backward_pre_hooks
    return bool(forward or backward or any(_GLOBAL_HOOKS))


def has_gradient_hooks(tensor: Tensor) -> bool:
    return bool(tensor._backward_hooks or tensor._post_accumulate_grad_hooks)


def parametrize_cache() -> dict[Any, Any] | None:
    """The cache of `parametrize.cached()`, while any thread is inside that context."""
    is_open = LAYER_SHORTCUTS.is_available and parametrize._cache_enabled
    return parametrize._cache if is_open else None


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
