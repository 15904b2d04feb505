"""Rows that meet a block-diagonal matrix, whose blocks Q are (..., blocks, n, n).

The rows x have any shape that reshapes to (..., count, blocks * n). With `transposed`, they meet
the transposed blocks.
"""

import math
from collections.abc import Sequence

from torch import Tensor


def by_block(x: Tensor, Q: Tensor) -> Tensor:
    """x as (..., blocks, count, n)."""
    *batch, blocks, n, _ = Q.shape
    count = x.numel() // math.prod(Q.shape[:-1])
    return x.reshape(*batch, count, blocks, n).transpose(-3, -2)


def piece_size(x: Tensor) -> int:
    """How many numbers of x are cast at a time. On the CPU, they then stay in its cache."""
    return 2**18 if x.is_cpu else 2**23


def pieces(x: Tensor, Q: Tensor) -> Sequence[Tensor]:
    """Views of `by_block`, which can each be cast to the dtype of Q with little memory."""
    rows = by_block(x, Q)
    if x.dtype == Q.dtype or x.numel() <= piece_size(x):
        return [rows]
    return rows.split(max(1, piece_size(x) // math.prod(Q.shape[:-1])), -2)
