"""PEFT's layers for orthogonal fine-tuning, with our rotation inside."""

from typing import Any

import torch
from torch import Tensor

from .._autograd.blocks import rotate, turn
from .._autograd.exponential import exp
from .._autograd.layouts import unfold
from .._backends import setting
from .._math.layouts import PACKED_HALF
from .._math.matrices import working
from .._torch.precision import full_precision
from ..nn._reading import shared_blocks
from ..nn._requests import Cacheable, Request, Requester
from ..nn._writes import announce_write
from . import _names


def _generators(packed: Tensor) -> Tensor:
    return unfold(packed, PACKED_HALF, False, setting.name)


def _blocks(packed: Tensor) -> Tensor:
    return exp(_generators(packed), False, setting.name)


class Rotation(_names.RotationModule, Cacheable, Requester):
    """`weight` lists the upper triangle of each block, or of the one that all blocks share."""

    computed_ahead = False  # A model may hold many adapters that are not active.
    weight: Tensor
    r: int
    dropout: float
    _project_batch: Any

    def packed(self) -> Tensor:
        if not self.coft:
            return working(self.weight)
        with torch.no_grad():
            self.weight.copy_(self._project_batch(self.weight, eps=self.eps))
        # The next forward pass writes this parameter again, so autograd needs a copy.
        return working(self.weight.clone())

    def first_step(self) -> Any:
        """With `coft` each forward pass writes the generators, so there is nothing to keep."""
        return None if self.coft else self

    def requests(self) -> list[Request]:
        return [Request(_blocks, (self.packed(),), _generators)]

    def rotated(self, x: Tensor, back: bool) -> Tensor:
        blocks = self.r
        if x.shape[-1] != self.in_features:
            raise ValueError(
                f"the input has {x.shape[-1]} features, and must have {self.in_features}"
            )
        dropped = int(self.dropout * blocks) if self.training and blocks > 1 else 0
        if not dropped and (Q := shared_blocks(self)) is not None:
            return turn(x, Q, back, setting.name)
        packed = self.packed()
        if dropped:  # a zero generator is the identity
            packed = packed * (torch.randperm(blocks, device=packed.device) >= dropped)[:, None]
        return rotate(x, packed, PACKED_HALF, back, setting.name)

    def forward(self, x: Tensor) -> Tensor:
        return self.rotated(x, False)

    def rotate(self, x: Tensor) -> Tensor:
        """From the left, as a convolution does to its weight."""
        return self.rotated(x.mT, True).mT

    def _cayley_batch(self, packed: Tensor, *_: object) -> Tensor:
        """The blocks, for PEFT's merging."""
        return _blocks(working(packed))


class _Exact:
    """What each kind of layer adds to PEFT's."""

    def update_layer(self: Any, adapter_name: str, r: int, config: Any, **options: Any) -> None:
        super().update_layer(adapter_name, r, config, **options)  # type: ignore[misc]
        # PEFT's cast of the input would make autograd save a float32 copy of it.
        self.cast_input_dtype_enabled = False
        rotations = self.oft_R if adapter_name in self.oft_R else self.oft_embedding_R
        rotations[adapter_name].__class__ = Rotation
        rotations[adapter_name].dropout = config.module_dropout
        rotations[adapter_name].register_load_state_dict_post_hook(announce_write)

    def merge(self: Any, safe_merge: bool = False, adapter_names: Any = None) -> None:
        self._undo_repacking()
        _exactly(next(self.parameters()), super().merge, safe_merge, adapter_names)  # type: ignore[misc]

    def unmerge(self: Any) -> None:
        self._undo_repacking()
        _exactly(next(self.parameters()), super().unmerge)  # type: ignore[misc]

    def _undo_repacking(self: Any) -> None:
        """On some processors bitsandbytes reorders a 4-bit weight when it first serves an input.

        PEFT would dequantize that to garbage. Taking the state dict restores the usual order.
        """
        if self.quantization_backend is not None:
            self.get_base_layer().state_dict()


@full_precision
def _exactly(_: Tensor, method: Any, *args: Any) -> None:
    """TF32 or autocast would spoil the merged weight for good. The tensor tells the device."""
    method(*args)


class Linear(_Exact, _names.Linear):
    pass


class Conv2d(_Exact, _names.Conv2d):
    def update_layer(self, *args: Any, **kwargs: Any) -> None:
        super().update_layer(*args, **kwargs)
        # In this layer PEFT casts the input to the weight's dtype, which is wanted.
        self.cast_input_dtype_enabled = True


class Embedding(_Exact, _names.Embedding):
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


EXACT = {_names.Linear: Linear, _names.Conv2d: Conv2d, _names.Embedding: Embedding}
