"""Noticing that a tensor has been written, or has hooks."""

from torch import Tensor

from .names import Feature

VERSIONS = Feature(
    "So `cached` caches nothing, and a layer compares its base point with a copy at each use."
)
VERSIONS.find("torch:Tensor._version")

GRADIENT_HOOKS = Feature("So `cached` computes each weight once, but not in a batch.")
GRADIENT_HOOKS.find("torch:Tensor._backward_hooks")
GRADIENT_HOOKS.find("torch:Tensor._post_accumulate_grad_hooks")

DDP = Feature("So under DistributedDataParallel a layer may examine its base point at each step.")
_active_ddp = DDP.find("torch.nn.parallel:DistributedDataParallel._get_active_ddp_module")
_sync_buffers = DDP.find("torch.nn.parallel:DistributedDataParallel._sync_buffers")
_DDP_MOVES_VERSIONS = (
    not DDP.missing and "_unsafe_preserve_version_counter" not in _sync_buffers.__code__.co_names
)


def version(tensor: Tensor) -> int | None:
    """A count of the writes to a tensor. One that was made under `inference_mode` keeps none."""
    if tensor.is_inference() or (VERSIONS.missing and not VERSIONS.is_available()):
        return None
    return tensor._version


def writes_by_ddp() -> int:
    """How far DistributedDataParallel has just moved the version of each buffer."""
    ddp = _active_ddp() if DDP.is_available() and _DDP_MOVES_VERSIONS else None
    return int(ddp is not None and ddp.will_sync_module_buffers())


def may_have_gradient_hooks(tensor: Tensor) -> bool:
    if not GRADIENT_HOOKS.is_available():
        return True
    return bool(tensor._backward_hooks or tensor._post_accumulate_grad_hooks)
