"""The rules. Each names its moments, and makes a direction of a projected gradient.

A rule updates its moments in place. It may overwrite the gradient, and its caller may overwrite the
direction. A step is that direction times minus the learning rate.
"""

from typing import Any

import torch
from torch import Tensor

from .._math.matrices import norm_of
from .products import Products

Group = dict[str, Any]
Moments = dict[str, Tensor]

# This is Muon's quintic (Jordan and others, 2024), which is applied five times.
_QUINTIC = 3.4445, -4.7750, 2.0315
# It leaves no singular value above this, even in bfloat16.
MUON_NORM = 1.25


def sgd(G: Tensor, moments: Moments, group: Group) -> Tensor:
    if not moments:
        return G
    total = moments["momentum_buffer"].mul_(group["momentum"]).add_(G)
    return G.add_(group["momentum"] * total) if group["nesterov"] else G.copy_(total)


def adam(G: Tensor, moments: Moments, group: Group, step: float | Tensor) -> Tensor:
    """As in PyTorch, the real and imaginary parts of an entry count as two entries."""
    if G.is_complex():
        parts = {key: torch.view_as_real(moment) for key, moment in moments.items()}
        step = step.unsqueeze(-1) if isinstance(step, Tensor) else step
        return torch.view_as_complex(adam(torch.view_as_real(G.resolve_conj()), parts, group, step))
    first, second = group["betas"]
    mean = moments["exp_avg"].lerp_(G, 1 - first)
    squares = moments["exp_avg_sq"].mul_(second).addcmul_(G, G, value=1 - second)
    eps = max(group["eps"], torch.finfo(G.dtype).tiny)  # A skew diagonal would give 0 / 0.
    correction = 1 - first**step
    size = squares.sqrt().mul_(correction / (1 - second**step) ** 0.5).add_(eps * correction)
    return G.copy_(mean).div_(size)


def muon(G: Tensor, moments: Moments, group: Group, products: Products) -> Tensor:
    """Roughly the polar factor of the momentum: all its singular values are brought near 1."""
    momentum = group["momentum"]
    mean = moments["momentum_buffer"].lerp_(G, 1 - momentum)
    X = G.lerp_(mean, momentum) if group["nesterov"] else G.copy_(mean)
    X = X.div_(largest_entries(X)[:, None, None])
    # Row by row, the order of this sum does not depend on the number of threads.
    length = norm_of(norm_of(X, (-1,)), (-1,)).clamp(min=1)
    X = products.operand(X.div_(length[:, None, None]))
    linear, cubic, quintic = _QUINTIC
    is_skew = X.shape[-2] == X.shape[-1]
    for _ in range(5):
        # The square of a skew matrix is minus its Gram matrix.
        gram = products.square(X, is_skew) if is_skew else products.mirrored(X.mH, X)
        factor = products.square(gram).mul_(quintic).add_(gram, alpha=-cubic if is_skew else cubic)
        cubes = products.mirrored(X, factor, -1) if is_skew else products.times(X, factor)
        X = cubes.add_(X, alpha=linear)
    return G.copy_(X)


def largest_entries(X: Tensor) -> Tensor:
    """For each matrix, a number to divide it by, so that its squares are within range."""
    parts = torch.view_as_real(X.resolve_conj()) if X.is_complex() else X
    axes = tuple(range(1, parts.dim()))
    return parts.amax(axes).maximum(-parts.amin(axes)).clamp(min=torch.finfo(X.dtype).tiny)
