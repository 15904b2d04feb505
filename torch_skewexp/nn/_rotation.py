"""The parametrization of `rotation_adapter`."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from .._autograd.blocks import rotate, turn
from .._autograd.exponential import exp
from .._autograd.layouts import unfold
from .._backends import setting
from .._math.layouts import PACKED, pairs
from .._math.matrices import working
from .._torch import private
from ._assignable import Assignable
from ._requests import Request, Requester
from ._sharding import whole


def _generators(packed: Tensor) -> Tensor:
    return unfold(packed, PACKED, False, setting.name)


def _blocks(packed: Tensor) -> Tensor:
    return exp(_generators(packed), False, setting.name)


def is_conv1d(kind: type) -> bool:
    """Whether this is the Conv1D of transformers: a Linear that stores its weight transposed."""
    return any(
        k.__name__ == "Conv1D" and k.__module__.startswith("transformers.") for k in kind.__mro__
    )


class RotationAdapter(private.Convertible, Requester, Assignable):
    """For each group, `generator` lists the strict lower triangle of each block, row by row.

    The last block may be smaller. Its triangle is then the start of a full one, so zeros complete
    it, and all blocks go through one batched exponential. The weight is rotated along `axis`.
    """

    float32_advice = "cast the model first, and then add the adapter with dtype=torch.float32"

    def __init__(
        self, weight: Tensor, axis: int, groups: int, block_size: int, dtype: torch.dtype
    ) -> None:
        super().__init__()
        self.axis, self.groups, self.width = axis, groups, weight.shape[axis]
        self.size = min(block_size, self.width)
        full, rest = divmod(self.width, self.size)
        self.blocks = full + (rest > 0)
        self.generator = nn.Parameter(
            weight.new_zeros(groups, full * pairs(self.size) + pairs(rest), dtype=dtype)
        )

    def converted(self, tensor: Tensor, convert: Callable[[Tensor], Tensor]) -> Tensor:
        result = convert(tensor)
        if tensor.is_meta and not result.is_meta:
            # `to_empty` leaves the generator at zero, so that only the pretrained weight needs
            # loading.
            result.zero_()
        return result

    def packed(self, weight: Tensor) -> Tensor:
        """Of shape (groups, blocks, pairs), in the precision that they are computed in."""
        entries, count = working(whole(self.generator)), pairs(self.size)
        if weight.dtype == torch.float64:
            entries = entries.double()
        if missing := self.blocks * count - entries.shape[-1]:
            entries = pad(entries, (0, missing))
        return entries.view(self.groups, self.blocks, count)

    def rotated(self, x: Tensor, weight: Tensor, Q: Tensor | None, back: bool) -> Tensor:
        """x rotated along its last axis, by the blocks Q if they are at hand."""
        missing = self.blocks * self.size - self.width
        rows = pad(x, (0, missing)) if missing else x
        if Q is None:
            packed = self.packed(weight)
            # The backward pass gets a copy, since an optimizer may step before it runs.
            if torch.is_grad_enabled():
                packed = packed.clone()
            rows = rotate(rows, packed, PACKED, back, setting.name)
        else:
            rows = turn(rows, Q, back, setting.name)
        return rows[..., : self.width] if missing else rows

    def acts_on(self, x: Tensor, weight: Tensor) -> bool:
        """Whether the rows of x are cheaper to rotate than the weight is.

        In training they nearly always are, since the weight's gradient would be a whole product.
        """
        count, outputs = math.prod(x.shape[:-1]), weight.shape[1 - self.axis]
        if torch.is_grad_enabled() and self.generator.requires_grad:
            return not private.surely(3 * count * self.size > (2 * self.size + count) * outputs)
        return not private.surely(count > outputs)

    def requests(self, weight: Tensor) -> list[Request]:
        return [Request(_blocks, (self.packed(weight),), _generators)]

    def finish(self, answers: Sequence[Tensor | None], weight: Tensor) -> Tensor:
        rows = self.rotated(whole(weight).movedim(self.axis, -1), weight, answers[0], False)
        return rows.movedim(-1, self.axis).contiguous()

    def forward(self, weight: Tensor) -> Tensor:
        return self.finish([None], weight)

    @torch.no_grad()
    def assign(self, weight: Tensor) -> Tensor:
        self.generator.zero_()
        return weight
