"""PEFT's layers for orthogonal fine-tuning. Each can hold our adapters beside PEFT's own."""

from contextlib import nullcontext
from typing import Any

from torch import Tensor

from .._compat.precision import full_precision_on
from . import _names
from ._config import ExpOFTConfig
from ._rotation import Rotation


class Exact:
    """What each kind of layer adds to PEFT's."""

    # PEFT's cast of the input to the adapter's dtype would make autograd save a float32 copy.
    casts_input = False

    def rotation(self: Any, adapter_name: str) -> Any:
        """The rotation module of this adapter, ours or PEFT's, or None."""
        for rotations in (self.oft_R, self.oft_embedding_R):
            if adapter_name in rotations:
                return rotations[adapter_name]
        return None

    def update_layer(self: Any, adapter_name: str, r: int, config: Any, **options: Any) -> None:
        super().update_layer(adapter_name, r, config, **options)  # type: ignore[misc]
        if isinstance(config, ExpOFTConfig):
            self.adopt(adapter_name, config)

    def adopt(self, adapter_name: str, config: ExpOFTConfig) -> None:
        """Makes the rotation that PEFT has just added one of ours."""
        self.cast_input_dtype_enabled = self.casts_input
        Rotation.out_of(self.rotation(adapter_name), config.module_dropout)

    def _move_adapter_to_device_of_base_layer(
        self, adapter_name: str, *args: Any, **kwargs: Any
    ) -> None:
        rotation = self.rotation(adapter_name)
        with rotation.being_placed() if isinstance(rotation, Rotation) else nullcontext():
            super()._move_adapter_to_device_of_base_layer(adapter_name, *args, **kwargs)  # type: ignore[misc]

    def merge(self: Any, safe_merge: bool = False, adapter_names: Any = None) -> None:
        self._undo_repacking()
        # TF32 or autocast would spoil the merged weight for good.
        with full_precision_on(next(self.parameters()).device):
            super().merge(safe_merge, adapter_names)  # type: ignore[misc]

    def unmerge(self: Any) -> None:
        self._undo_repacking()
        with full_precision_on(next(self.parameters()).device):
            super().unmerge()  # type: ignore[misc]

    def _undo_repacking(self: Any) -> None:
        """On some processors bitsandbytes reorders a 4-bit weight when it first serves an input.

        PEFT would dequantize that to garbage. Taking the state dict restores the usual order.
        """
        if self.quantization_backend is not None:
            self.get_base_layer().state_dict()


class Linear(Exact, _names.Linear):
    pass


class Conv2d(Exact, _names.Conv2d):
    casts_input = True  # In this layer PEFT casts the input to the weight's dtype, which is wanted.


class Embedding(Exact, _names.Embedding):
    pass


class TransposedLinear(Linear):
    """For the Conv1D of transformers, whose weight is that of a Linear transposed.

    PEFT's "all-linear" knows an adapted layer by the word Linear in the name of its class.
    """

    def get_base_weight(self) -> Tensor:
        return super().get_base_weight().mT

    def set_base_weight(self, weight: Tensor) -> None:
        super().set_base_weight(weight.mT.contiguous())

    def merge(self, safe_merge: bool = False, adapter_names: Any = None) -> None:
        # PEFT's unsafe merge would bypass the two methods above, so this always asks for the safe
        # one.
        super().merge(True, adapter_names)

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
