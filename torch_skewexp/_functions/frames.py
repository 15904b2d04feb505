"""What the maps of frames and of subspaces share: checks, broadcasting, and the formulas on top."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from .._backends.policy import Policy, setting
from .._math.batches import broadcast
from .._math.krylov import Map
from .._math.matrices import norm_of
from .._ops import polar
from .._ops.fixed_point import FixedPoint
from .._ops.product import product
from .._ops.stiefel_exp import exp, outside
from .._ops.stiefel_log import log
from .checks import check_matrices, check_same_shape, check_time_points


def _is_wide(W: Tensor) -> bool:
    return W.shape[-2] < W.shape[-1]


def _tall(M: Tensor) -> Tensor:
    return M.mT if _is_wide(M) else M


def _like(W: Tensor, M: Tensor) -> Tensor:
    """A tall result, in the orientation and the dtype of W."""
    return (M.mT if _is_wide(W) else M).to(W.dtype)


def _weights(given: Tensor | Sequence[float] | None, Ws: Tensor, dim: int) -> Tensor:
    """They add up to 1, and broadcast against the frames once both have `dim` at -3."""
    batch = Ws.shape[:-2]
    if given is None:
        given = [1.0] * batch[dim]
    elif torch.as_tensor(given).is_complex():
        raise TypeError("weights has a complex dtype, and must be real")
    weights = torch.as_tensor(given, dtype=Ws.real.dtype, device=Ws.device)
    if weights.shape == (batch[dim],):
        weights = weights.expand(*batch[:dim], *batch[dim + 1 :], -1)
    elif weights.dim() == len(batch) and all(
        size in (1, whole) for size, whole in zip(weights.shape, batch, strict=True)
    ):
        weights = weights.expand(batch).movedim(dim, -1)
    else:
        raise ValueError(
            f"weights has shape {tuple(weights.shape)}: give one for each frame along dim, of "
            f"shape ({batch[dim]},), or one for each frame of all, of shape {tuple(batch)}"
        )
    sums = weights.sum(-1, keepdim=True)
    if (weights < 0).any() or (sums == 0).any():
        raise ValueError("a mean needs at least one positive weight, and no negative one")
    return (weights / sums)[..., None, None]


@dataclass(frozen=True)
class Geometry:
    """The frames under one metric, or with `of_spans` their subspaces.

    A shortest path between subspaces is the canonical geodesic between their closest frames.
    """

    is_euclidean: bool = False
    of_spans: bool = False
    policy: Policy = field(default_factory=lambda: setting.policy)

    def _frames(self, W: Tensor, name: str, first: Tensor | None = None) -> Tensor:
        ready = check_matrices(W, name) if first is None else check_same_shape(W, name, first)
        return polar.frames(_tall(ready), name, torch.finfo(W.dtype).eps, self.policy)

    def _aligned(self, Y: Tensor, W: Tensor) -> Tensor:
        """Of the frames that stand for the same point as Y, the closest to W."""
        if not self.of_spans:
            return Y
        return product(Y, polar.polar(product(Y.mH, W), False, self.policy))

    def _exp(self, W: Tensor, V: Tensor) -> Tensor:
        W, V = broadcast(W, outside(W, V) if self.of_spans else V)
        return exp(W, V, self.is_euclidean, self.policy)

    def _log(self, W: Tensor, Y: Tensor, *near: Tensor) -> Tensor:
        W, Y, *guess = broadcast(W, self._aligned(Y, W), *near)
        return log(W, Y, guess[0] if guess else None, self.is_euclidean, self.policy)

    def exp(self, W: Tensor, V: Tensor) -> Tensor:
        return _like(W, self._exp(self._frames(W, "W"), _tall(check_same_shape(V, "V", W))))

    def log(self, W: Tensor, Y: Tensor, near: Tensor | None = None) -> Tensor:
        ends = self._frames(W, "W"), self._frames(Y, "Y", W)
        guess = [] if near is None else [_tall(check_same_shape(near, "near", W)).detach()]
        return _like(W, self._log(*ends, *guess))

    def distance(self, W: Tensor, Y: Tensor) -> Tensor:
        V = self._log(start := self._frames(W, "W"), self._frames(Y, "Y", W))
        if not self.is_euclidean:  # The square of the part within the span counts half.
            V = V - (1 - math.sqrt(0.5)) * product(start, product(start.mH, V))
        length, (n, k) = norm_of(V), V.shape[-2:]
        # Between equal frames only rounding is left, whose direction would give a gradient.
        length = length.masked_fill(length <= 4 * torch.finfo(V.dtype).eps * math.sqrt(n * k), 0)
        return length.to(W.real.dtype)

    def interpolate(self, W: Tensor, Y: Tensor, t: float | Tensor) -> Tensor:
        V = self._log(start := self._frames(W, "W"), self._frames(Y, "Y", W))
        V, times = broadcast(V, check_time_points(t, V))
        return _like(W, self._exp(start, times * V))

    def mean(self, Ws: Tensor, weights: Tensor | Sequence[float] | None, dim: int) -> Tensor:
        if torch.compiler.is_dynamo_compiling():  # The number of steps depends on the values.
            return torch.compiler.disable(self.mean)(Ws, weights, dim)
        if isinstance(Ws, (list, tuple)):
            raise TypeError("Ws must be one tensor: pass torch.stack(Ws)")
        frames = self._frames(Ws, "Ws")
        if not (0 <= dim < Ws.dim() - 2 or -Ws.dim() <= dim < -2):
            raise ValueError(f"dim = {dim} is not a batch axis of Ws, of shape {tuple(Ws.shape)}")
        shares, frames = _weights(weights, frames, dim % Ws.dim()), frames.movedim(dim, -3)
        start = self._rough_mean(frames.detach(), shares.detach())
        return _like(Ws, FixedPoint.apply(self._towards_mean, start, frames, shares))

    def _rough_mean(self, frames: Tensor, shares: Tensor) -> Tensor:
        first = frames[..., 0, :, :]
        M = (shares * self._aligned(frames, first.unsqueeze(-3))).sum(-3)
        if M.shape[-2] > M.shape[-1] or M.is_complex():
            return polar.polar(M, False, self.policy)
        return product(first, polar.polar(product(first.mH, M), True, self.policy))

    def _towards_mean(self, frames: Tensor, shares: Tensor) -> Map:
        def step(M: Tensor) -> Tensor:
            M = polar.polar(M, False, self.policy)
            V = (shares * self._log(M.unsqueeze(-3), frames)).sum(-3)
            return self._aligned(self._exp(M, V), frames[..., 0, :, :])

        return step
