"""Rows that meet a block-diagonal matrix, whose blocks Q are (..., blocks, n, n).

The rows x have any shape that reshapes to (..., count, blocks * n). With `transposed`, they meet
the transposed blocks.
"""

import math

from torch import Tensor

from .matrices import cast


def by_block(x: Tensor, Q: Tensor) -> Tensor:
    """x as (..., blocks, count, n), in the dtype of Q."""
    *batch, blocks, n, _ = Q.shape
    count = x.numel() // math.prod(Q.shape[:-1])
    return cast(x, Q.dtype).reshape(*batch, count, blocks, n).transpose(-3, -2)


def gradient_factors(x: Tensor, G: Tensor, Q: Tensor, transposed: bool) -> tuple[Tensor, Tensor]:
    """Their product is the gradient in Q, for the cotangent G."""
    left, right = (G, x) if transposed else (x, G)
    return by_block(left, Q).mT, by_block(right, Q)
