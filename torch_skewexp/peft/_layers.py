"""PEFT's layers for orthogonal fine-tuning. Each can hold our adapters beside PEFT's own.

PEFT keeps the books, and the arithmetic is ours. An adapted layer is its base module with a rotated
weight: `weight` gives that, and the module's own `forward` runs on it. Where that `forward` is
known to be linear, or the weight is quantized, the input or the output is rotated instead.
"""

from contextlib import nullcontext
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from .._compat.callers import wants_the_parameter
from .._compat.modules import children
from ..nn._validation import is_conv1d
from . import _merging, _names
from ._base_module import call_with_weight, has_plain_forward, is_quantized
from ._format import ExpOFTConfig
from ._rotation import Rotation


def _rotated(
    rotation: Any, rows: Tensor, transposed: bool, merging: bool = False, inverse: bool = False
) -> Tensor:
    """The rows times the rotation of an adapter, which is ours or PEFT's own."""
    if isinstance(rotation, Rotation):
        return rotation.rotated(rows, transposed, merging)
    if inverse:  # The transpose of PEFT's truncated series is not its inverse.
        R = rotation.get_weight().to(torch.promote_types(rows.dtype, torch.float32))
        return torch.linalg.solve(R if transposed else R.mT, rows.to(R), left=False).to(rows.dtype)
    if transposed:
        return rotation.rotate(rows.mT.to(rotation.weight.dtype)).mT.to(rows.dtype)
    return rotation(rows)


class Exact:
    """What each kind of layer adds to PEFT's."""

    rotates_inputs: ClassVar[bool] = True  # Only an embedding's rotation acts on its outputs.
    # Whether anything else in the model uses the same weight. The tuner finds that out.
    shares_weight = False
    unmerged: _merging.Unmerged | None = None

    # The adapters.

    def rotation(self: Any, adapter_name: str) -> Any:
        """The rotation module of this adapter, ours or PEFT's, or None."""
        kind = "oft_R" if self.rotates_inputs else "oft_embedding_R"
        return children(children(self)[kind]).get(adapter_name)

    def update_layer(self: Any, adapter_name: str, r: int, config: Any, **options: Any) -> None:
        super().update_layer(adapter_name, r, config, **options)  # type: ignore[misc]
        if isinstance(config, ExpOFTConfig):
            Rotation.out_of(self.rotation(adapter_name), config.module_dropout)

    def set_training(self: Any, adapter_names: Any, training: bool = True) -> None:
        """PEFT would put a new adapter in training mode, even in a model that is being served."""
        super().set_training(adapter_names, training and self.training)  # type: ignore[misc]

    def _move_adapter_to_device_of_base_layer(
        self, adapter_name: str, *args: Any, **kwargs: Any
    ) -> None:
        rotation = self.rotation(adapter_name)
        with rotation.being_placed() if isinstance(rotation, Rotation) else nullcontext():
            super()._move_adapter_to_device_of_base_layer(adapter_name, *args, **kwargs)  # type: ignore[misc]

    def _names_in_use(self: Any) -> list[str]:
        """The adapters that are active, and not in the base's weight already."""
        if self.disable_adapters and self.merged:
            self.unmerge()
        if self.disable_adapters or self.merged:
            return []
        return [name for name in self.active_adapters if self.rotation(name) is not None]

    # The arithmetic.

    def rotated_weight(
        self: Any, W: Tensor, names: list[str], merging: bool = False, inverse: bool = False
    ) -> Tensor:
        """The first adapter is the first to meet the input, or the vector that was looked up."""
        is_transposed = is_conv1d(type(self.get_base_layer()))
        rows = W.mT if is_transposed else W.flatten(1)
        transposed = self.rotates_inputs != inverse
        for name in reversed(names) if transposed else names:
            rows = _rotated(self.rotation(name), rows, transposed, merging, inverse)
        rotated = rows.mT.contiguous() if is_transposed else rows.reshape(W.shape)
        is_channels_last = W.dim() == 4 and not W.is_contiguous()
        return (
            rotated.contiguous(memory_format=torch.channels_last) if is_channels_last else rotated
        )

    @property
    def weight(self: Any) -> Tensor:
        """A parent may read this in the place of calling the layer, as attention does."""
        stored, base = super().weight, self.get_base_layer()  # type: ignore[misc]
        if is_quantized(self, base) or stored.is_meta or wants_the_parameter():
            return stored
        names = self._names_in_use()
        return self.rotated_weight(stored, names) if names else stored

    def forward(self: Any, *args: Any, **kwargs: Any) -> Any:
        names, base = self._names_in_use(), children(self)["base_layer"]
        if not names:
            return base(*args, **kwargs)
        is_linear = has_plain_forward(inner := self.get_base_layer()) or is_quantized(self, inner)
        if not is_linear or isinstance(inner, nn.Conv2d) or (self.rotates_inputs and not args):
            return call_with_weight(base, lambda W: self.rotated_weight(W, names), args, kwargs)
        vectors = args[0] if self.rotates_inputs else base(*args, **kwargs)
        for name in names:
            vectors = _rotated(self.rotation(name), vectors, False)
        return base(vectors, *args[1:], **kwargs) if self.rotates_inputs else vectors

    def merge(self, safe_merge: bool = False, adapter_names: Any = None) -> None:
        """Every merge is safe: an adapter that is not finite is refused."""
        _merging.merge(self, adapter_names, keep=True)

    def unmerge(self) -> None:
        _merging.unmerge(self)

    def unload_and_optionally_merge_module(
        self: Any, merge: bool, safe_merge: bool, adapter_names: Any
    ) -> nn.Module:
        if merge:
            _merging.merge(self, adapter_names, keep=False)
        self.unmerged = None
        return self.get_base_layer()

    # What a parent expects of the module that this layer has replaced.

    def __getattr__(self, name: str) -> Any:
        base = children(self).get("base_layer")  # type: ignore[arg-type]
        if name in getattr(base, "__constants__", ()):  # These are its sizes and options.
            return getattr(base, name)
        return super().__getattr__(name)  # type: ignore[misc]

    def __setattr__(self: Any, name: str, value: Any) -> None:
        if name != "weight":
            return super().__setattr__(name, value)
        if value is not self.get_base_layer().weight:  # A model may tie its weights again.
            raise TypeError(
                "the weight has an adapter, so it cannot be replaced: do that before adding the "
                "adapter, or after merge_and_unload()"
            )


class Linear(Exact, _names.Linear):
    pass


class Conv2d(Exact, _names.Conv2d):
    pass


class Embedding(Exact, _names.Embedding):
    rotates_inputs = False


class TransposedLinear(Linear):
    """For the Conv1D of transformers, whose weight is that of a Linear transposed.

    PEFT's "all-linear" knows an adapted layer by the word Linear in the name of its class.
    """

    def supports_lora_conversion(self, adapter_name: str = "default") -> bool:
        return False


def make_exact(layer: Any) -> None:
    """Gives one of PEFT's own layers our class. The adapters that it holds stay as they are."""
    kinds = {_names.Linear: Linear, _names.Conv2d: Conv2d, _names.Embedding: Embedding}
    if isinstance(layer, Exact):
        return
    if type(layer) not in kinds:
        raise TypeError(
            f"Target module {layer} is not supported by ExpOFTConfig, which does not know this "
            "kind of PEFT's layers: leave it out of target_modules"
        )
    layer.__class__ = kinds[type(layer)]
