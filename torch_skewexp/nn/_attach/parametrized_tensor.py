"""The modules under `layer.parametrizations`, which hold what a weight is computed from."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from ..._compat.callers import is_making_permanent, other_holder
from ..._compat.modules import Convertible, children, tensors_named
from ..._compat.sharding import broadcast_among, is_sharded, shards_like
from ..._math.matrices import HALF
from .._shortcuts.cached import announce_write
from .._shortcuts.requests import Cacheable
from .._validation import check_assignment, check_module, check_writable, stalls
from .assignable import Assignable


class ParametrizedTensor(Convertible, Cacheable, parametrize.ParametrizationList):
    """PyTorch's list of the parametrizations of one tensor, for a tensor that one of ours makes.

    `fully_shard` shards parameters and leaves buffers alone, so ranks with different seeds would
    train different models in silence. The only sign of it is that it assigns a sharded parameter.
    """

    # The sharded parameters by name. During a step, FSDP puts gathered copies in their place.
    sharded: dict[str, Any]
    attached: bool  # This is False once the layer has a plain weight again.

    @classmethod
    def out_of(cls, plain: parametrize.ParametrizationList) -> "ParametrizedTensor":
        plain.__class__ = cls
        vars(plain)["sharded"] = {}
        parametrized = cast(ParametrizedTensor, plain)
        parametrized.set_attached(True)
        for module in parametrized.modules():
            module.register_load_state_dict_post_hook(announce_write)
        return parametrized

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
                self.sync_ranks(*self.buffers())

    def originals(self) -> list[Tensor]:
        names = ["original"] if self.is_tensor else [f"original{i}" for i in range(self.ntensors)]
        return tensors_named(self, names)

    def sync_ranks(self, *tensors: Tensor) -> None:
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
            self.sync_ranks(value, *self.buffers())
            self.sharded[name].copy_(shards_like(self.sharded[name], value))
        if not is_sharded(getattr(self, name)):
            getattr(self, name).copy_(value)
        announce_write()

    @torch.no_grad()
    def right_inverse(self, value: Tensor) -> None:
        check_writable(self, "assigned")
        if self.is_tensor:
            check_assignment(value, self.original, self.half_dtype() or self.original.dtype)
            value = value.to(self.original.dtype)
        step: Any
        for step in reversed(self):
            is_ours = isinstance(step, Assignable)
            value = step.assign(value) if is_ours else step.right_inverse(value)
        self.write("original", value)

    def half_dtype(self) -> torch.dtype | None:
        """That of a weight in half precision which is computed from tensors in float32."""
        return getattr(self[0], "half_dtype", None)

    def blank_weight(self) -> Tensor:
        """A tensor like the weight, for an initializer to fill. It is NaN until then."""
        like = self.originals()[0]
        shape = like.shape if self.is_tensor else self[0].shape
        return torch.full(shape, math.nan, dtype=like.dtype, device=like.device)  # type: ignore[arg-type]

    @torch.no_grad()
    def reset(self, initial: Tensor) -> None:
        """Starts afresh, as wrapping a new layer of this weight would. NaN stands for any."""
        check_writable(self, "reset")
        first: Any = self[0]
        if not self.is_tensor:
            for number, X in enumerate(first.draw(initial)):
                self.write(f"original{number}", X)
            return
        if initial.isnan().any():
            initial = torch.randn_like(initial) / math.sqrt(initial.shape[-1])
        with suppress(NotImplementedError):  # With no base point, the weight becomes the generator.
            initial = (first.assign if isinstance(first, Assignable) else first.right_inverse)(
                initial
            )
        self.write("original", initial)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        if dtype := self.half_dtype():
            like = self.originals()[0]
            dtype = fn(torch.empty(0, dtype=dtype, device=like.device)).dtype
            self[0].half_dtype = dtype if dtype in HALF else None  # type: ignore[assignment]
        return super()._apply(fn, recurse)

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
        """Hides tensors of rank 4 or 5 from `.to(memory_format=...)`, unless they are kernels."""
        like_weight = self.is_tensor and tensor.shape == self.original.shape
        if tensor.dim() not in (4, 5) or like_weight or is_sharded(tensor):
            return convert(tensor)
        hidden = tensor[None, None]
        result = convert(hidden)
        return tensor if result is hidden else result.squeeze_(0).squeeze_(0)


class ParametrizedTensors(nn.ModuleDict):
    """`layer.parametrizations`. A deletion is our only sign of `remove_parametrizations`."""

    def __init__(self, lists: dict[str, nn.Module]) -> None:
        super().__init__(lists)
        # Those that are being removed stay here until PyTorch has registered the plain tensor.
        self.leaving: dict[str, ParametrizedTensor] = {}

    def __getitem__(self, name: str) -> nn.Module:
        """`remove_parametrizations` overwrites `original`, so it may get a stand-in for that."""
        found = super().__getitem__(name)
        if not (
            isinstance(found, ParametrizedTensor) and found.is_tensor and is_making_permanent()
        ):
            return found
        del found  # This reference would look like that of another module.
        is_shared = other_holder(self, name) or other_holder(children(self)[name], "original")
        found = children(self)[name]
        if not (is_shared or found.half_dtype()):
            return found
        stand_in = parametrize.ParametrizationList.__new__(parametrize.ParametrizationList)
        nn.Module.__init__(stand_in)
        stand_in.is_tensor = True
        stand_in.original = found.as_plain(found.original.new_empty(0, dtype=found.half_dtype()))
        return stand_in

    def __delitem__(self, name: str) -> None:
        if isinstance(parametrized := children(self)[name], ParametrizedTensor):
            parametrized.set_attached(False)
            if not parametrized.is_tensor:
                self.leaving[name] = parametrized
        super().__delitem__(name)


def parametrized_tensors(module: nn.Module) -> dict[str, ParametrizedTensor]:
    """The module's own tensors that this package has parametrized, by name."""
    found = children(module).get("parametrizations")
    items = found.items() if isinstance(found, nn.ModuleDict) else ()
    return {
        name: parametrized
        for name, parametrized in items
        if isinstance(parametrized, ParametrizedTensor)
    }


def parametrized_tensors_in(model: nn.Module) -> list[ParametrizedTensor]:
    check_module(model)
    return [module for module in model.modules() if isinstance(module, ParametrizedTensor)]
