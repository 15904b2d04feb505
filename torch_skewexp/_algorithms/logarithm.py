"""Logarithms of rotations, on top of any backend's Schur form of skew matrices."""

import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from .._backends.base import Backend
from .._backends.linalg import Linalg
from .._math.angles import rounding
from .._math.batches import where
from .._math.factors import (
    angles_of,
)
from .._math.matrices import require_skew, skew
from .._math.planes import synthesize
from .._torch.precision import full_precision
from . import rotation
from .rotation import Planes

TURN = 2 * math.pi
# Along a path, planes that Q separates by less than this may be noise.
PATH_BLUR = 1e-4


def _generator(planes: Tensor, angles: Tensor) -> Tensor:
    return synthesize(planes, torch.zeros_like(angles), angles)


def _along(planes: Tensor, near: Tensor) -> Tensor:
    """The angle of `near` in each plane."""
    x, y = planes.tensor_split(2, -2)
    return ((y @ near) * x).sum(-1)


def _unwound(angles: Tensor, towards: Tensor) -> Tensor:
    """The whole turns that bring the angles nearest to `towards`."""
    return TURN * ((towards - angles) / TURN).round()


class Cluster(NamedTuple):
    """Planes `first` to `last`, whose angles coincide; `real` if at 0 or at pi."""

    first: int
    last: int
    real: bool


def _clusters(joined: list[bool]) -> list[Cluster]:
    """`joined` tells, for each gap in pi, angles..., 0, whether it is closed."""
    count, clusters, first = len(joined) - 1, [], 0
    for last in range(1, count + 1):
        if last == count or not joined[last]:
            if last - first > 1:
                clusters.append(Cluster(first, last, joined[first] or joined[last]))
            first = last
    return clusters


def _planes_from(backend: Backend, x: Tensor, y: Tensor, near: Tensor, real: bool) -> Tensor:
    """Within the span of the planes (x, y), on which Q has one angle, the planes of `near`."""
    if real:  # Q is a multiple of I here, and any planes will do
        rows = torch.cat([x, y], -2)
        return backend.factor((rows @ near @ rows.mT).contiguous(), False)[..., :-1, :] @ rows
    # Only complex combinations keep Q's sense of rotation.
    rows = torch.complex(x, y)
    rows = Linalg().factor(rows @ near.to(rows.dtype) @ rows.mH, False)[..., :-1, :] @ rows
    return torch.cat([rows.real, rows.imag], -2)


def _nearby(backend: Backend, found: Planes, near: Tensor, tolerance: Tensor) -> Tensor:
    """The logarithm nearest to `near`, for one flat batch."""
    n, (planes, angles) = near.shape[-1], found
    turns = _unwound(angles, _along(planes, near))
    ends = torch.ones_like(tolerance)
    joined = -torch.cat([math.pi * ends, angles, 0 * ends], -1).diff() <= tolerance
    result = _generator(planes, angles + turns)
    tied = joined[:, 1:-1].any(-1).nonzero()[:, 0]
    if len(tied) == 0:
        return result
    patterns, pattern_of = joined[tied].unique(dim=0, return_inverse=True)
    for number, pattern in enumerate(patterns.tolist()):
        chosen = tied[pattern_of == number]
        (x, y), rest, guide = planes[chosen].tensor_split(2, -2), angles[chosen], near[chosen]
        whole, moved = turns[chosen], torch.zeros_like(guide)
        for first, last, real in _clusters(pattern):
            # Q's own planes keep what sets its angles apart; only their common part moves.
            common = rest[:, first:last].mean(-1, keepdim=True)
            common = math.pi * (common / math.pi).round() if real else common
            rest[:, first:last] -= common
            whole[:, first:last] = 0
            null = n % 2 == 1 and last == angles.shape[-1]  # its y is padding
            new = _planes_from(backend, x[:, first:last], y[:, first : last - null], guide, real)
            moved += _generator(new, common + _unwound(common, _along(new, guide)))
        result[chosen] = moved + _generator(planes[chosen], rest + whole)
    return result


def _spectral_norm(backend: Backend, A: Tensor) -> Tensor:
    return angles_of(backend.factor(A.contiguous(), False)).abs().amax(-1)


def _tolerance(backend: Backend, near: Tensor, drift: Tensor) -> Tensor:
    """Within this, angles coincide. Without the drift, a little noise loses a path for good."""
    return rounding(_spectral_norm(backend, near)[:, None], near.shape[-1]) + 4 * drift[:, None]


def _follow(backend: Backend, found: Planes, start: Tensor, drift: Tensor) -> Tensor:
    """Each logarithm near the one before it. Everything has the shape (batch, steps, ...)."""
    path = [start]
    blurred = (-found.angles.diff() <= PATH_BLUR).any(-1).any(0).tolist()
    for step, maybe_noise in enumerate(blurred):
        here, near = Planes(found.rows[:, step], found.angles[:, step]), path[-1]
        tolerance = _tolerance(backend, near, drift[:, step])
        A = _nearby(backend, here, near, tolerance)
        if maybe_noise:  # noise that is itself a rotation shows no drift
            smooth = _nearby(backend, here, near, tolerance.clamp(min=PATH_BLUR))
            jump, stride = (torch.linalg.matrix_norm(M - near, keepdim=True) for M in (A, smooth))
            A = torch.where(jump > 1.1 * stride + PATH_BLUR, smooth, A)
        path.append(A)
    return torch.stack(path[1:], 1)


@full_precision
def logarithm(backend: Backend, Q: Tensor, near: Tensor | None, path: bool) -> Tensor:
    """With `path`, the last batch axis of Q is time, and `near`, which lacks it, is the start."""
    if Q.numel() == 0:
        return torch.empty_like(Q)
    n = Q.shape[-1]
    P, drift, poison = rotation.nearest(Q)
    if near is None and n <= 3:
        return rotation.principal_closed(P).add_(poison)
    found = rotation.planes(backend, P)
    if near is None:
        return skew(_generator(*found)).add_(poison)
    require_skew(near, "start" if path else "near")
    near = skew(near).reshape(-1, n, n)
    lead = (len(near), Q.shape[-3]) if path else (len(near),)
    found = Planes(found.rows.reshape(*lead, -1, n), found.angles.reshape(*lead, -1))
    if path:
        A = _follow(backend, found, near, drift.reshape(lead))
        near = torch.cat([near[:, None], A[:, :-1]], 1)
    else:
        A = _nearby(backend, found, near, _tolerance(backend, near, drift.reshape(lead)))
    far = (_spectral_norm(backend, A - near) > math.pi * (1 + 1e-5)).view(Q.shape[:-2])
    if far.any():
        guide = "the one before it: sample the path more finely" if path else "`near`"
        warnings.warn(
            f"no logarithm{where(far)} was found within pi of {guide}. This is the closest found.",
            stacklevel=2,
        )
    return skew(A).view(Q.shape).add_(poison)
