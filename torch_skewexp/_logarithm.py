"""Logarithms of rotations and unitary matrices, and of paths of them."""

import torch
from torch import Tensor

from ._algorithms.logarithm import NOISE
from ._autograd import logarithm
from ._backends import setting
from ._checks import companion, square
from ._math.batches import broadcast
from ._math.factors import no_factors


def logm(Q: Tensor, *, near: Tensor | None = None) -> Tensor:
    """A skew logarithm of the rotation or unitary matrix nearest to Q, of shape (..., n, n).

    It is the principal one, with angles up to pi, or the one within pi of the skew matrix `near`.
    If there is none so close, it warns and returns the closest that it finds. `near` gets no
    gradient.
    """
    ready = square(Q, "Q")
    if near is None:
        guide = no_factors(ready)
    else:
        ready, guide = broadcast(ready, companion(near, "near", ready, Q.dtype).detach())
    return logarithm.log(ready, guide, False, setting.name).to(Q.dtype)


def unwrap(Q: Tensor, dim: int = 0, *, start: Tensor | None = None, noise: float = NOISE) -> Tensor:
    """A continuous path of logarithms of Q (..., n, n), as in `logm`, along the batch axis `dim`.

    Each is the logarithm near the one before it. The first is near `start`, which broadcasts to
    the shape of Q without that axis, or is the principal one. A negative `dim` counts from the end
    of Q's whole shape, so the last batch axis is -3.

    A sample that is not finite gives NaN, and the path carries on after it. Angles that are closer
    than `noise`, as at a full turn, may be noise, and do not throw the path off. The exponential of
    such a logarithm may miss its sample by `noise`.
    """
    ready = square(Q, "Q")
    if not (0 <= dim < Q.dim() - 2 or -Q.dim() <= dim < -2):
        raise ValueError(f"dim = {dim} is not a batch axis of Q, whose shape is {tuple(Q.shape)}")
    if not 0 <= noise < 1:
        raise ValueError(f"noise is {noise}: give the error of a sample in radians, from 0 to 1")
    dim = dim - Q.dim() if dim >= 0 else dim  # counted from the end, it holds under vmap
    shape = (*Q.shape[:dim], *Q.shape[dim + 1 :])
    if start is None:
        guide = torch.zeros(shape, dtype=ready.dtype, device=ready.device)
    else:
        guide = companion(start, "start", ready, Q.dtype).detach()
        guide = broadcast(guide, ready.new_empty(shape))[0]
        if guide.shape != shape:
            raise ValueError(f"start must broadcast to {shape}, and has shape {tuple(start.shape)}")
    return logarithm.unwrap(ready, guide, dim, float(noise), setting.name).to(Q.dtype)
