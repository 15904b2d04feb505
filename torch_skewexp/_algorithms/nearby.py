"""The logarithm of a rotation that is nearest to a given skew matrix. All batches are flat."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._backends.base import Backend
from .._backends.linalg import Linalg, eigh
from .._math.angles import rounding
from .._math.factors import angles_of
from .._math.planes import Planes
from .rotation import planes_within

TURN = 2 * math.pi
# How often a tolerance is halved, if it chains too many angles into one cluster.
HALVINGS = 8


def _along(planes: Tensor, near: Tensor) -> Tensor:
    """The angle of `near` in each plane."""
    if planes.is_complex():
        return (planes @ near * planes.conj()).sum(-1).imag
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


def _turns(found: Planes, near: Tensor) -> Tensor:
    return _unwound(found.angles, _along(found.rows, near))


def spectral_norm(backend: Backend, A: Tensor) -> Tensor:
    return angles_of(backend.factor(A.contiguous(), False)).abs().amax(-1)


def _planes_of_cluster(backend: Backend, rows: Tensor, cluster: Cluster, near: Tensor) -> Tensor:
    """Those of `near`, among all the planes that the rotation allows in the cluster's span."""
    first, last, real = cluster
    if rows.is_complex():
        return planes_within(backend, rows[:, first:last], near)
    x, y = rows.tensor_split(2, -2)
    if real:  # at an angle of 0 or pi the rotation is a multiple of I, and any planes will do
        y = y[:, : near.shape[-1] // 2]  # without the padding of an odd n
        return planes_within(backend, torch.cat([x[:, first:last], y[:, first:last]], -2), near)
    # Only complex combinations keep the sense of the rotation.
    pairs = torch.complex(x, y)[:, first:last]
    pairs = planes_within(Linalg(), pairs, near.to(pairs.dtype))
    return torch.cat([pairs.real, pairs.imag], -2)


def _cut_at_widest_gap(found: Planes) -> Planes:
    """Complex angles lie on a circle. This cuts it where no cluster is split, and sorts again."""
    angles = found.angles
    widest = torch.cat([angles[:, -1:] + TURN, angles], -1).diff().argmin(-1, keepdim=True)
    above = torch.arange(angles.shape[-1], device=angles.device) < widest
    return Planes(found.rows, torch.where(above, angles - TURN, angles)).sorted()


def _with_ties(backend: Backend, found: Planes, near: Tensor, joined: list[bool]) -> Tensor:
    """Takes the planes of each cluster from `near`. That misses by at most the cluster's width."""
    rest, turns, moved = found.angles.clone(), _turns(found, near), torch.zeros_like(near)
    for first, last, real in _clusters(joined):
        # Q's own planes keep what sets its angles apart; only their common part moves.
        common = rest[:, first:last].mean(-1, keepdim=True)
        common = math.pi * (common / math.pi).round() if real else common
        rest[:, first:last] -= common
        turns[:, first:last] = 0
        new = _planes_of_cluster(backend, found.rows, Cluster(first, last, real), near)
        moved += Planes(new, common + _unwound(common, _along(new, near))).generator()
    return moved + Planes(found.rows, rest + turns).generator()


def _tied(
    backend: Backend, found: Planes, near: Tensor, tolerance: Tensor, miss: Tensor, untied: Tensor
) -> Tensor:
    """The logarithm when angles within `tolerance` count as equal, and else `untied`.

    Gaps that are each small can add up to a wide cluster. So each result is checked: where its
    exponential is further than `miss` from the rotation, it is tried again with half the tolerance.
    """
    top, bottom = (math.inf, -math.inf) if near.is_complex() else (math.pi, 0)
    gaps = -pad(pad(found.angles, (1, 0), value=top), (0, 1), value=bottom).diff()
    result, pending = untied.clone(), torch.ones_like(tolerance[:, 0], dtype=torch.bool)
    for halvings in range(HALVINGS):
        joined = gaps <= tolerance / 2**halvings
        tied = (pending & joined[:, 1:-1].any(-1)).nonzero()[:, 0]
        if len(tied) == 0:
            break
        patterns, pattern_of = joined[tied].unique(dim=0, return_inverse=True)
        for number, pattern in enumerate(patterns.tolist()):
            chosen = tied[pattern_of == number]
            A = _with_ties(backend, found.at(chosen), near[chosen], pattern)
            # By factors, since a promised `max_norm` says nothing about a logarithm.
            error = backend.compose(backend.factor(A.contiguous(), False))
            error -= found.at(chosen).rotation()
            good = eigh(error.mH @ error)[0][:, -1] <= miss[chosen, 0].square()
            result[chosen[good]], pending[chosen[good]] = A[good], False
    return result


def nearby(backend: Backend, found: Planes, near: Tensor, noise: Tensor | None = None) -> Tensor:
    """The logarithm nearest to `near`, from the sorted planes of the principal one.

    To avoid a jump, its exponential may miss the rotation by `noise`, of shape (batch, 1).
    """
    norm, n = spectral_norm(backend, near)[:, None], near.shape[-1]
    tolerance, lean = rounding(norm, n), rounding(norm + math.pi, n) / math.pi
    # Where `near` leaves the choice to rounding, as zero does at a half turn, take the principal.
    near = near + Planes(found.rows, found.angles * lean).generator()
    A = Planes(found.rows, found.angles + _turns(found, near)).generator()
    if near.is_complex():
        found = _cut_at_widest_gap(found)
    # Two angles that are each off by the noise can be twice that apart.
    blur = tolerance if noise is None else tolerance + 2 * noise
    if not (found.angles.diff() >= -blur).any():
        return A
    A = _tied(backend, found, near, tolerance, 2 * tolerance, A)
    if noise is None:
        return A
    smooth = _tied(backend, found, near, blur, 2 * tolerance + noise, A)
    jump, stride = (torch.linalg.matrix_norm(M - near, keepdim=True) for M in (A, smooth))
    return torch.where(jump > 1.1 * stride + tolerance[:, None], smooth, A)
