"""Orthogonal fine-tuning: a frozen weight, and an exact rotation of its inputs in blocks."""

from typing import TypeVar

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from .._autograd.exponential import exp
from .._autograd.product import product
from .._backends import setting
from ._chart import working
from ._holder import attach, plain_weight, whole
from ._orthogonal import CONVOLUTIONS

M = TypeVar("M", bound=nn.Module)


def _pairs(size: int) -> int:
    return size * (size - 1) // 2


class RotationAdapter(nn.Module):
    """For each group, `generator` lists the strict lower triangle of each block, row by row.

    The last block may be smaller. Its triangle is then the start of a full one, so zeros complete
    it, and all blocks go through one batched exponential.
    """

    def __init__(self, weight: Tensor, groups: int, block_size: int) -> None:
        super().__init__()
        self.groups, self.width = groups, weight.shape[1]
        self.size = min(block_size, self.width)
        full, rest = divmod(self.width, self.size)
        self.blocks = full + (rest > 0)
        self.generator = nn.Parameter(
            weight.new_zeros(groups, full * _pairs(self.size) + _pairs(rest))
        )

    def rotations(self) -> Tensor:
        size, entries = self.size, working(whole(self.generator))
        entries = pad(2 * entries, (0, self.blocks * _pairs(size) - entries.shape[-1]))
        entries = entries.view(self.groups, self.blocks, -1)
        rows, columns = torch.tril_indices(size, size, -1, device=entries.device)
        lower = entries.new_zeros(self.groups, self.blocks, size * size)
        lower = lower.scatter(-1, (rows * size + columns).expand_as(entries), entries)
        return exp(torch.unflatten(lower, -1, (size, size)), False, setting.name)

    def forward(self, weight: Tensor) -> Tensor:
        inputs_last = working(whole(weight)).movedim(1, -1)
        W = pad(inputs_last, (0, self.blocks * self.size - self.width))
        W = W.reshape(self.groups, -1, self.blocks, self.size).transpose(1, 2)
        W = product(W, self.rotations()).transpose(1, 2).flatten(-2)[..., : self.width]
        return W.reshape(inputs_last.shape).movedim(-1, 1).to(weight.dtype).contiguous()

    @torch.no_grad()
    def right_inverse(self, weight: Tensor) -> Tensor:
        self.generator.zero_()
        return weight


def rotation_adapter(module: M, block_size: int = 32) -> M:
    """Freezes the weight of a Linear or Conv layer, and trains a rotation of its inputs instead.

    The rotation is block-diagonal over input features or channels, and starts as the identity.
    Returns the module. `remove_parametrizations(module, "weight")` merges it into the weight.
    """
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
    attach(module, "weight", RotationAdapter(weight, getattr(module, "groups", 1), block_size))
    weight.requires_grad_(False)
    weight.grad = None  # or an optimizer would still step it
    return module
