"""Attaching a parametrization to a module, and keeping its state whole when FSDP shards it."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from .._checks import FULL, HALF


def is_sharded(tensor: object) -> bool:
    return isinstance(tensor, Tensor) and hasattr(
        tensor, "device_mesh"
    )  # with no import of DTensor


def whole(tensor: Any) -> Tensor:
    """If the tensor is sharded, every rank must call this."""
    return tensor.full_tensor() if is_sharded(tensor) else tensor


class Holder(parametrize.ParametrizationList):
    """PyTorch's list, made aware of `fully_shard`.

    That function shards parameters and leaves buffers alone, so ranks with different seeds would
    train different models in silence. The only sign of it is that it assigns a sharded parameter.
    """

    sharded: dict[str, Any]

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if is_sharded(value):
            first = not self.sharded
            self.sharded[name] = value
            if first:
                self.agree(*self.buffers())

    def agree(self, *tensors: Tensor) -> None:
        """Overwrites the tensors with those of the first rank that shares this layer."""
        for mesh in [parameter.device_mesh for parameter in self.sharded.values()][:1]:
            for group in mesh.get_all_groups():
                first = torch.distributed.get_global_rank(group, 0)
                for tensor in tensors:
                    if not tensor.is_meta:
                        torch.distributed.broadcast(tensor, first, group)

    def parameter(self, name: str) -> Tensor:
        """The tensor that the optimizer sees."""
        return self.sharded.get(name, getattr(self, name))

    @torch.no_grad()
    def write(self, name: str, value: Tensor) -> None:
        """Sets a parameter, in its shards and in any gathered copy that FSDP is holding."""
        if name in self.sharded:
            from torch.distributed.tensor import distribute_tensor  # slow to import

            shards = self.sharded[name]
            self.agree(value, *self.buffers())
            shards.copy_(distribute_tensor(value, shards.device_mesh, shards.placements))
        if not is_sharded(getattr(self, name)):
            getattr(self, name).copy_(value)

    @torch.no_grad()
    def right_inverse(self, value: Tensor) -> None:
        if self.is_tensor:
            check_assignment(value, self.original)
        for parametrization in reversed(self):
            value = parametrization.right_inverse(value)  # type: ignore[operator]
        self.write("original", value)


def check_assignment(value: Tensor, like: Tensor) -> None:
    if not isinstance(value, Tensor) or value.dtype != like.dtype:
        found = value.dtype if isinstance(value, Tensor) else type(value).__name__
        raise TypeError(f"the new weight must be a tensor of dtype {like.dtype}, not {found}")
    if value.shape != like.shape or value.device != like.device:
        raise ValueError(
            f"the new weight must have shape {tuple(like.shape)} on {like.device}, not "
            f"{tuple(value.shape)} on {value.device}"
        )


def plain_weight(module: nn.Module, name: str) -> Tensor:
    """The tensor to be parametrized, or an error that says why it cannot be."""
    if not isinstance(module, nn.Module):
        raise TypeError(f"expected an nn.Module, not {type(module).__name__}")
    label = f"{type(module).__name__}.{name}"
    if parametrize.is_parametrized(module, name):
        raise ValueError(f"{label} is already parametrized: call remove_parametrizations first")
    tensors = dict(module.named_parameters(recurse=False, remove_duplicate=False))
    tensors |= dict(module.named_buffers(recurse=False))  # type: ignore[arg-type]
    if name not in tensors:
        known = f"choose one of {', '.join(tensors)}" if tensors else "pass the layer that holds it"
        raise ValueError(f"{type(module).__name__} has no parameter or buffer {name!r}: {known}")
    weight = tensors[name]
    if nn.parameter.is_lazy(weight):
        raise ValueError(f"{label} has no shape yet: run one forward pass first")
    if is_sharded(weight):
        raise ValueError(f"{label} is already sharded: parametrize it before fully_shard")
    if weight.dtype not in (*FULL, *HALF):
        raise TypeError(f"{label} has dtype {weight.dtype}: convert it to a floating-point one")
    if weight.dim() < 2 or weight.numel() == 0:
        raise ValueError(
            f"{label} has shape {tuple(weight.shape)}: choose a matrix, or a batch of matrices"
        )
    return weight


def attach(module: nn.Module, name: str, parametrization: nn.Module) -> None:
    parametrize.register_parametrization(module, name, parametrization, unsafe=True)
    holder: Any = module.parametrizations[name]  # type: ignore[index]
    holder.sharded = {}
    holder.__class__ = Holder


def override(module: nn.Module, name: str, wrapper: Callable[..., Any]) -> None:
    """Routes a method through wrapper(method, module, ...) for as long as it is parametrized.

    PyTorch gives a parametrized module a class of its own, and drops it with the last
    parametrization. Hooks would stay behind.
    """
    method = getattr(parametrize.type_before_parametrizations(module), name)

    def overridden(self: nn.Module, *args: Any, **kwargs: Any) -> Any:
        return wrapper(method, self, *args, **kwargs)

    setattr(type(module), name, overridden)


def parametrizations_of(module: nn.Module) -> dict[str, Any]:
    """Our parametrizations of this module's own tensors, by the tensor's name."""
    holders = getattr(module, "parametrizations", {}).items()
    return {name: holder[0] for name, holder in holders if isinstance(holder, Holder)}
