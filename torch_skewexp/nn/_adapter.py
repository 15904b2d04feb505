"""Orthogonal fine-tuning: a frozen weight, and an exact rotation of its inputs in blocks."""

import warnings
from collections.abc import Callable, Sequence
from typing import TypeVar

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from .._autograd.product import product
from .._math.layouts import PACKED, pairs
from .._math.matrices import HALF, working
from .._torch import private
from ._forward import CONVOLUTIONS
from ._parametrized import attach
from ._requests import Request, Requester
from ._sharding import whole
from ._validation import check_module, check_not_quantized, plain_weight

M = TypeVar("M", bound=nn.Module)


def _stalls(dtype: torch.dtype) -> str:
    return f"an adapter's generator in {dtype} rounds small steps away, and its training stalls"


class RotationAdapter(private.Convertible, Requester):
    """For each group, `generator` lists the strict lower triangle of each block, row by row.

    The last block may be smaller. Its triangle is then the start of a full one, so zeros complete
    it, and all blocks go through one batched exponential.
    """

    def __init__(self, weight: Tensor, groups: int, block_size: int, dtype: torch.dtype) -> None:
        super().__init__()
        self.groups, self.width = groups, weight.shape[1]
        self.size = min(block_size, self.width)
        full, rest = divmod(self.width, self.size)
        self.blocks = full + (rest > 0)
        self.generator = nn.Parameter(
            weight.new_zeros(groups, full * pairs(self.size) + pairs(rest), dtype=dtype)
        )

    def converted(self, tensor: Tensor, convert: Callable[[Tensor], Tensor]) -> Tensor:
        result = convert(tensor)
        if tensor.is_meta and not result.is_meta:
            result.zero_()  # after `to_empty`, a pretrained weight is all that must be loaded
        if (
            result.dtype in HALF
            and tensor.dtype not in HALF
            and tensor.requires_grad
            and self.training
        ):
            warnings.warn(
                f"{_stalls(result.dtype)}: cast the model first, and then add the adapter with "
                "dtype=torch.float32. To serve the model, call eval() before casting",
                stacklevel=2,
            )
        return result

    def requests(self, weight: Tensor) -> list[Request]:
        entries, count = working(whole(self.generator)), pairs(self.size)
        if missing := self.blocks * count - entries.shape[-1]:
            entries = pad(entries, (0, missing))
        return [Request(entries.view(self.groups, self.blocks, count), PACKED)]

    def finish(self, answers: Sequence[Tensor], weight: Tensor) -> Tensor:
        (rotations,) = answers
        dtype = torch.promote_types(rotations.dtype, weight.dtype)
        inputs_last = whole(weight).to(dtype).movedim(1, -1)
        W = pad(inputs_last, (0, self.blocks * self.size - self.width))
        W = W.reshape(self.groups, -1, self.blocks, self.size).transpose(1, 2)
        W = product(W, rotations.to(dtype)).transpose(1, 2).flatten(-2)[..., : self.width]
        return W.reshape(inputs_last.shape).movedim(-1, 1).to(weight.dtype).contiguous()

    @torch.no_grad()
    def right_inverse(self, weight: Tensor) -> Tensor:
        self.generator.zero_()
        return weight


def rotation_adapter(module: M, block_size: int = 32, *, dtype: torch.dtype | None = None) -> M:
    """Freezes the weight of a Linear or Conv layer, and trains a rotation of its inputs instead.

    The rotation is block-diagonal over input features or channels, and starts as the identity.
    `merge` folds it into the weight.

    Args:
        module: a Linear, Conv1d, Conv2d or Conv3d. It is changed in place.
        block_size: the width of each block. The last one may be narrower.
        dtype: that of the trainable generator; by default the weight's. On a half-precision weight
            pass `torch.float32`. The layer's outputs keep their dtype.

    Returns:
        The module.

    Example:
        >>> layer = se.rotation_adapter(nn.Linear(8, 2, bias=False), block_size=4)
        >>> sum(p.numel() for p in layer.parameters() if p.requires_grad)
        12
    """
    check_module(module)
    check_not_quantized(module, "weight")
    if not isinstance(module, (nn.Linear, *CONVOLUTIONS)):
        raise TypeError(
            f"rotation_adapter takes a Linear, Conv1d, Conv2d or Conv3d, not "
            f"{type(module).__name__}: apply it to each such layer"
        )
    weight = plain_weight(module, "weight")
    if weight.is_complex():
        raise TypeError(f"the weight has dtype {weight.dtype}, and an adapter needs a real one")
    if not isinstance(block_size, int) or block_size < 2:
        raise ValueError(f"block_size is {block_size!r}: choose a whole number of at least 2")
    if weight.shape[1] < 2:
        raise ValueError(
            "each output sees one input, which leaves nothing to rotate: skip this layer"
        )
    if dtype not in (None, *HALF, torch.float32, torch.float64):
        raise TypeError(f"dtype is {dtype!r}: choose a real one, such as torch.float32")
    if dtype is None and weight.dtype in HALF:
        warnings.warn(f"{_stalls(weight.dtype)}: pass dtype=torch.float32", stacklevel=2)
    groups = getattr(module, "groups", 1)
    attach(module, "weight", RotationAdapter(weight, groups, block_size, dtype or weight.dtype))
    weight.requires_grad_(False)
    weight.grad = None  # or an optimizer would still step it
    return module
