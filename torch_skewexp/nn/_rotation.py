"""The parametrization of `rotation_adapter`: a frozen weight times a block-diagonal rotation."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from .._backends.policy import setting
from .._compat.modules import Convertible
from .._compat.sharding import whole
from .._math.layouts import PACKED, pairs
from .._math.matrices import working
from .._ops.blocks import apply_blocks, rotate
from ._attach.assignable import Assignable


class RotationAdapter(Convertible, Assignable):
    """For each group, `generator` lists the strict lower triangle of each block, row by row.

    The last block may be smaller. Its triangle is then the start of a full one, so zeros complete
    it, and all blocks go through one batched exponential. The weight is rotated along `axis`.
    """

    float32_advice = "cast the model first, and then add the adapter"

    def __init__(
        self, weight: Tensor, axis: int, groups: int, block_size: int, dtype: torch.dtype
    ) -> None:
        super().__init__()
        self.axis, self.groups, self.width = axis, groups, weight.shape[axis]
        self.block_size = min(block_size, self.width)
        full, rest = divmod(self.width, self.block_size)
        self.block_count = full + (rest > 0)
        self.generator = nn.Parameter(
            weight.new_zeros(groups, full * pairs(self.block_size) + pairs(rest), dtype=dtype)
        )

    def forward(self, weight: Tensor, blocks: Tensor | None = None) -> Tensor:
        vectors = whole(weight).movedim(self.axis, -1)
        return self.rotated(vectors, weight, blocks).movedim(-1, self.axis).contiguous()

    def packed(self, weight: Tensor) -> Tensor:
        """The generators, of shape (groups, blocks, pairs), in the precision of the computation."""
        entries, count = working(whole(self.generator)), pairs(self.block_size)
        if weight.dtype == torch.float64:
            entries = entries.double()
        if missing := self.block_count * count - entries.shape[-1]:
            entries = pad(entries, (0, missing))
        return entries.view(self.groups, self.block_count, count)

    def rotated(
        self, x: Tensor, weight: Tensor, blocks: Tensor | None, transposed: bool = False
    ) -> Tensor:
        """x rotated along its last axis. `blocks` are the exponentials, if they are at hand."""
        missing = self.block_count * self.block_size - self.width
        vectors = pad(x, (0, missing)) if missing else x
        if blocks is None:
            packed = self.packed(weight)
            # The backward pass gets a copy, since an optimizer may step before it runs.
            if torch.is_grad_enabled():
                packed = packed.clone()
            vectors = rotate(vectors, packed, PACKED, transposed, setting.policy)
        else:
            vectors = apply_blocks(vectors, blocks, transposed, setting.policy)
        return vectors[..., : self.width] if missing else vectors

    @torch.no_grad()
    def assign(self, weight: Tensor) -> Tensor:
        self.generator.zero_()
        return weight

    def converted(self, tensor: Tensor, convert: Callable[[Tensor], Tensor]) -> Tensor:
        """`to_empty` leaves the generator at zero, so that only the frozen weight needs loading."""
        result = convert(tensor)
        return result.zero_() if tensor.is_meta and not result.is_meta else result
