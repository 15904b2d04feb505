"""Logarithms of rotations and of paths of rotations."""

import torch
from torch import Tensor

from ._autograd.logarithm import log
from ._backends import setting
from ._checks import companion, square
from ._math.batches import broadcast
from ._math.factors import (
    no_factors,
)


def logm(Q: Tensor, *, near: Tensor | None = None) -> Tensor:
    """A skew logarithm of the rotation nearest to Q, of shape (..., n, n).

    It is the principal one, with angles up to pi, or the one within pi of the skew matrix `near`.
    If there is none so close, it warns and returns the closest that it finds. `near` gets no
    gradient.
    """
    ready = square(Q, "Q", real=True)
    if near is None:
        guide = no_factors(ready)
    else:
        ready, guide = broadcast(ready, companion(near, "near", ready, Q.dtype).detach())
    return log(ready, guide, False, setting.name).to(Q.dtype)


def unwrap(Q: Tensor, dim: int = 0, *, start: Tensor | None = None) -> Tensor:
    """A continuous path of logarithms of the rotations Q (..., n, n), along the batch axis `dim`.

    Each is the logarithm near the one before it. The first is near `start`, which broadcasts to
    the shape of Q without that axis, or is the principal one. A negative `dim` counts from the end
    of Q's whole shape, so the last batch axis is -3.
    """
    ready = square(Q, "Q", real=True)
    if not (0 <= dim < Q.dim() - 2 or -Q.dim() <= dim < -2):
        raise ValueError(f"dim = {dim} is not a batch axis of Q, whose shape is {tuple(Q.shape)}")
    path = ready.movedim(dim, -3)
    shape = (*path.shape[:-3], *path.shape[-2:])
    if start is None:
        guide = torch.zeros(shape, dtype=ready.dtype, device=ready.device)
    else:
        guide = companion(start, "start", ready, Q.dtype).detach()
        guide = broadcast(guide, ready.new_empty(shape))[0]
        if guide.shape != shape:
            raise ValueError(f"start must broadcast to {shape}, and has shape {tuple(start.shape)}")
    return log(path, guide, True, setting.name).movedim(-3, dim).to(Q.dtype)
