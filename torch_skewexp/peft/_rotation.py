"""PEFT's rotation module, with the exponential in place of the Cayley map."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from .._backends.policy import setting, without_max_norm
from .._compat.modules import Convertible, children
from .._math.layouts import PACKED_HALF
from .._math.matrices import HALF, working
from .._ops.blocks import apply_blocks, rotate
from ..nn._shortcuts.cached import announce_write
from ..nn._shortcuts.reading import shared_blocks
from ..nn._shortcuts.requests import Cacheable, Formula, Request
from ..nn._validation import stalls
from . import _names


def blocks_of(packed: Tensor) -> Tensor:
    """exp(2 (U - U^T)), for upper triangles U that are listed row by row."""
    return Formula(PACKED_HALF)([packed], setting.policy)


class Rotation(_names.RotationModule, Convertible, Cacheable):
    """`weight` lists the upper triangle of each block, or of the one that all blocks share."""

    computed_ahead = False  # A model may hold many adapters that are not active.
    # PEFT gives an adapter the dtype of its layer. Ours takes half precision only on request.
    follows_layer_dtype = False
    is_being_placed = False
    belongs_to_peft = True  # `torch_skewexp.merge` looks for this.
    weight: Tensor
    in_features: int
    block_size: int
    _project_batch: Any

    @classmethod
    def out_of(cls, plain: nn.Module, dropout: float) -> None:
        plain.__class__ = cls
        # Trainers switch dropout off by setting `p` on every nn.Dropout, so this must be one.
        plain.dropout = nn.Dropout(dropout).train(plain.training)
        plain.register_load_state_dict_post_hook(announce_write)
        if plain.get_parameter("weight").dtype in HALF:
            plain.float()

    @contextmanager
    def being_placed(self) -> Iterator[None]:
        """A context in which a conversion is PEFT's, which moves the adapter to its layer."""
        self.is_being_placed = True
        try:
            yield
        finally:
            self.is_being_placed = False

    def converted(self, tensor: Tensor, convert: Callable[[Tensor], Tensor]) -> Tensor:
        result = convert(tensor)
        if result.dtype not in HALF:
            return result
        if self.is_being_placed and not self.follows_layer_dtype:
            return tensor.to(result.device, torch.float32)
        will_train = tensor.requires_grad and (self.training or self.is_being_placed)
        if tensor.dtype not in HALF and will_train:
            warnings.warn(
                f"{stalls(result.dtype)}: cast the model before adding the adapter, which then "
                "stays in float32. To serve the model, call eval() before casting",
                stacklevel=2,
            )
        return result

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

    def requests(self, *_: object) -> list[Request]:
        return [(Formula(PACKED_HALF), (self.packed(),))]

    def rotated(self, x: Tensor, transposed: bool, merging: bool = False) -> Tensor:
        if x.shape[-1] != self.in_features:
            raise ValueError(
                f"the input has {x.shape[-1]} features, and must have {self.in_features}"
            )
        dropout = children(self)["dropout"]
        drops = dropout.training and dropout.p > 0 and not merging
        needs_double = x.dtype == torch.float64 != self.weight.dtype
        if not (drops or merging or needs_double) and (Q := shared_blocks(self)) is not None:
            return apply_blocks(x, Q, transposed, setting.policy)
        packed = self.packed().double() if needs_double else self.packed()
        if drops:  # Each block is dropped on its own, and a zero generator gives the identity.
            ones = packed.new_ones(self.in_features // self.block_size, 1)
            packed = packed * (dropout(ones) != 0)
        return rotate(x, packed, PACKED_HALF, transposed, setting.policy)

    def forward(self, x: Tensor) -> Tensor:
        return self.rotated(x, False)

    def _cayley_batch(self, packed: Tensor, *_: object, **__: object) -> Tensor:
        """The blocks, for PEFT's `get_delta_weight`, whose result may be stored for good."""
        with without_max_norm():
            return blocks_of(working(packed))
