"""The modules under `layer.parametrizations`, which hold what a weight is computed from."""

import warnings
from collections.abc import Callable
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from .._math.matrices import HALF
from .._switch import SKIP_MODULE_CALL
from .._torch import private
from ._assignable import Assignable
from ._requests import Cacheable, Requester
from ._sharding import broadcast_among, is_sharded, write_shards
from ._validation import check_assignment, check_module, check_writable, stalls
from ._writes import announce_write


class Holder(private.Convertible, Cacheable, parametrize.ParametrizationList):
    """PyTorch's list of the parametrizations of one tensor, for a tensor that one of ours makes.

    `fully_shard` shards parameters and leaves buffers alone, so ranks with different seeds would
    train different models in silence. The only sign of it is that it assigns a sharded parameter.
    """

    # The sharded parameters by name. During a step, FSDP puts gathered copies in their place.
    sharded: dict[str, Any]
    attached: bool  # False once the layer has a plain weight again

    @classmethod
    def out_of(cls, plain: parametrize.ParametrizationList) -> "Holder":
        plain.__class__ = cls
        vars(plain)["sharded"] = {}
        holder = cast(Holder, plain)
        holder.set_attached(True)
        holder.register_load_state_dict_post_hook(announce_write)
        return holder

    def set_attached(self, attached: bool) -> None:
        self.attached = attached
        if isinstance(first := self[0], Assignable):
            first.in_use = attached

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.set_attached(self.attached)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if is_sharded(value):
            first = not self.sharded
            self.sharded[name] = value
            if first:
                self.agree(*self.buffers())

    def originals(self) -> list[Tensor]:
        names = ["original"] if self.is_tensor else [f"original{i}" for i in range(self.ntensors)]
        return private.tensors_named(self, names)

    def first_step(self) -> Any:
        """The first parametrization, unless a hook needs to see it or its parts being called."""
        first = private.children(self)["0"]
        return None if private.is_hooked(self) or private.has_hooks_inside(first) else first

    def later_steps(self) -> list[nn.Module]:
        return list(private.children(self).values())[1:]

    def direct(self) -> Any:
        """Our parametrization, if it is the only one and no hook needs to see it being called."""
        first = self.first_step() if len(private.children(self)) == 1 else None
        return first if isinstance(first, Requester) else None

    def computed(self) -> Tensor:
        """As calling this module, which for a small weight takes a good part of the time."""
        step = None if torch.compiler.is_dynamo_compiling() else self.direct()
        if step is not None and SKIP_MODULE_CALL.taken():
            return step.forward(*self.originals())
        return self()

    def agree(self, *tensors: Tensor) -> None:
        """Overwrites the tensors with those of the first rank that shares this layer."""
        if self.sharded:
            broadcast_among(next(iter(self.sharded.values())), *tensors)

    def parameter(self, name: str) -> Tensor:
        """The tensor that the optimizer sees."""
        return self.sharded.get(name, getattr(self, name))

    def as_plain(self, weight: Tensor) -> Tensor:
        """`weight` as what it was before it was parametrized: a Parameter, or a buffer."""
        stored = next(self.parameters(recurse=False), None)
        return weight if stored is None else nn.Parameter(weight, stored.requires_grad)

    @torch.no_grad()
    def write(self, name: str, value: Tensor) -> None:
        """Sets a parameter, in its shards and in any gathered copy that FSDP is holding."""
        if name in self.sharded:
            self.agree(value, *self.buffers())
            write_shards(self.sharded[name], value)
        if not is_sharded(getattr(self, name)):
            getattr(self, name).copy_(value)
        announce_write()

    @torch.no_grad()
    def right_inverse(self, value: Tensor) -> None:
        check_writable(self, "assigned")
        if self.is_tensor:
            check_assignment(value, self.original)
        step: Any
        for step in reversed(self):
            is_ours = isinstance(step, Assignable)
            value = step.assign(value) if is_ours else step.right_inverse(value)
        self.write("original", value)

    def converted(self, tensor: Tensor, convert: Callable[[Tensor], Tensor]) -> Tensor:
        announce_write()
        result = self._converted_unless_kernel(tensor, convert)
        is_rounded = result.dtype in HALF and tensor.dtype not in HALF
        advice = getattr(self[0], "float32_advice", None)
        if is_rounded and tensor.requires_grad and self.training and advice:
            warnings.warn(
                f"{stalls(result.dtype)}: {advice}. To serve the model, call eval() before casting",
                stacklevel=2,
            )
        return result

    def _converted_unless_kernel(
        self, tensor: Tensor, convert: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """`.to(memory_format=...)` takes any tensor of rank 4 or 5 for a kernel: hide the rest."""
        like_weight = self.is_tensor and tensor.shape == self.original.shape
        if tensor.dim() not in (4, 5) or like_weight or is_sharded(tensor):
            return convert(tensor)
        hidden = tensor[None, None]
        result = convert(hidden)
        return tensor if result is hidden else result.squeeze_(0).squeeze_(0)


class Holders(nn.ModuleDict):
    """`layer.parametrizations`. A deletion is our only sign of `remove_parametrizations`."""

    def __init__(self, holders: dict[str, nn.Module]) -> None:
        super().__init__(holders)
        # Holders that are being removed stay here until PyTorch has registered the plain tensor.
        self.leaving: dict[str, Holder] = {}

    def __delitem__(self, name: str) -> None:
        if isinstance(holder := self[name], Holder):
            holder.set_attached(False)
            if not holder.is_tensor:
                self.leaving[name] = holder
        super().__delitem__(name)


def holder_of(module: nn.Module, name: str) -> Any:
    """The list of this tensor's parametrizations, ours or not, or None."""
    return private.grandchild(module, "parametrizations", name)


def holders_of(module: nn.Module) -> dict[str, Holder]:
    """Our holders of this module's own tensors, by the tensor's name."""
    found = private.children(module).get("parametrizations")
    items = found.items() if isinstance(found, nn.ModuleDict) else ()
    return {name: holder for name, holder in items if isinstance(holder, Holder)}


def holders_in(model: nn.Module) -> list[Holder]:
    check_module(model)
    return [module for module in private.descendants(model) if isinstance(module, Holder)]
