"""Batch shapes, and places in a batch."""

import torch
from torch import Tensor


def broadcast(*matrices: Tensor) -> list[Tensor]:
    """Views that share one batch shape. The last two dimensions of each stay."""
    batch = matrices[0].shape[:-2]
    if all(M.shape[:-2] == batch for M in matrices):
        return list(matrices)
    try:
        batch = torch.broadcast_shapes(*(M.shape[:-2] for M in matrices))
    except RuntimeError:
        shapes = " and ".join(dict.fromkeys(str(tuple(M.shape[:-2])) for M in matrices))
        raise ValueError(f"batch shapes {shapes} do not broadcast: add or drop an axis") from None
    return [M.expand(*batch, *M.shape[-2:]) for M in matrices]


def where(bad: Tensor) -> str:
    """Words for the first place in a batch that is marked."""
    return f" at batch index {tuple(bad.nonzero()[0].tolist())}" if bad.dim() else ""
