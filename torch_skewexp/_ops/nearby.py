"""The logarithm of a rotation that is nearest to a given skew matrix. All batches are flat.

csrc/cpu/ties.h has the same method for the CPU, one matrix at a time.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._backends.base import Backend
from .._backends.linalg import Linalg, eigh
from .._math.factors import Planes, angles_of, rounding
from .._math.matrices import norm_of, skew
from .careful_log import planes_within

TURN = 2 * math.pi
# How often a tolerance is halved, if it chains too many angles into one cluster.
HALVINGS = 8


def _along(planes: Tensor, near: Tensor) -> Tensor:
    """The angle of `near` in each plane."""
    if planes.is_complex():
        return (planes @ near * planes.conj()).sum(-1).imag
    x, y = planes.tensor_split(2, -2)
    return ((y @ near) * x).sum(-1)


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


class Guide(NamedTuple):
    """The matrices that the logarithms should be near, and perhaps their own sorted angles."""

    matrix: Tensor
    angles: Tensor | None = None

    def at(self, index: Tensor) -> "Guide":
        return Guide(self.matrix[index], None if self.angles is None else self.angles[index])

    def unwound(self, planes: Planes) -> Tensor:
        """The generator of these planes, with each angle moved by whole turns towards the guide.

        A plane's target is the guide's angle in that plane. That falls short if the planes are
        tilted, and on a long path by whole turns. So if the guide's own angles are given, the plane
        with the largest target takes the largest of them in its place, and so on.
        """
        targets = _along(planes.rows, self.matrix)
        if self.angles is not None:
            is_real = not self.matrix.is_complex()
            keys = targets.abs() if is_real else targets
            ranks = keys.argsort(dim=-1, descending=True, stable=True).argsort(-1)
            own = self.angles.take_along_dim(ranks, -1)
            targets = torch.where(targets < 0, -own, own) if is_real else own
        turns = TURN * ((targets - planes.angles) / TURN).round()
        return Planes(planes.rows, planes.angles + turns).generator()


def _sorted_angles(kernels: Backend, A: Tensor) -> Tensor:
    angles = angles_of(kernels.factor(A.contiguous(), False))
    return (angles if A.is_complex() else angles.abs()).sort(descending=True).values


def _is_far(kernels: Backend, step: Tensor) -> Tensor:
    """Marks the steps whose 2-norm is above pi."""
    far = norm_of(step) > math.pi  # This bounds the 2-norm, and is cheaper.
    if far.any():
        far[far.clone()] = _sorted_angles(kernels, step[far]).abs().amax(-1) > math.pi * (1 + 1e-5)
    return far


def _planes_of_cluster(kernels: Backend, rows: Tensor, cluster: Cluster, near: Tensor) -> Tensor:
    """Those of `near`, among all the planes that the rotation allows in the cluster's span."""
    first, last, real = cluster
    if rows.is_complex():
        return planes_within(kernels, rows[:, first:last], near)
    x, y = rows.tensor_split(2, -2)
    if real:  # At an angle of 0 or pi the rotation is a multiple of I, and any planes will do.
        y = y[:, : near.shape[-1] // 2]  # This drops the padding of an odd n.
        return planes_within(kernels, torch.cat([x[:, first:last], y[:, first:last]], -2), near)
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


def _with_ties(kernels: Backend, found: Planes, guide: Guide, joined: list[bool]) -> Tensor:
    """Takes the planes of each cluster from the guide. That misses by at most its width."""
    rows, common = found.rows.clone(), found.angles.clone()
    by_plane = rows.unflatten(1, (-1, common.shape[-1]))
    for cluster in _clusters(joined):
        first, last, real = cluster
        mean = common[:, first:last].mean(-1, keepdim=True)
        common[:, first:last] = math.pi * (mean / math.pi).round() if real else mean
        new = _planes_of_cluster(kernels, found.rows, cluster, guide.matrix)
        by_plane[:, :, first:last] = new.unflatten(1, (-1, last - first))
    # The rotation's own planes keep what sets its angles apart. Only their common part moves.
    rest = Planes(found.rows, found.angles - common)
    return guide.unwound(Planes(rows, common)) + rest.generator()


def _tied(
    kernels: Backend, found: Planes, guide: Guide, tolerance: Tensor, miss: Tensor, untied: Tensor
) -> Tensor:
    """The logarithm when angles within `tolerance` count as equal, and else `untied`.

    Gaps that are each small can add up to a wide cluster. So each result is checked: where its
    exponential is further than `miss` from the rotation, it is tried again with half the tolerance.
    """
    top, bottom = (math.inf, -math.inf) if untied.is_complex() else (math.pi, 0)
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
            A = _with_ties(kernels, found.at(chosen), guide.at(chosen), pattern)
            # This goes by factors, since `max_norm` says nothing about a logarithm.
            error = kernels.compose(kernels.factor(A.contiguous(), False))
            error -= found.at(chosen).rotation()
            good = eigh(error.mH @ error)[0][:, -1] <= miss[chosen, 0].square()
            result[chosen[good]], pending[chosen[good]] = A[good], False
    return result


def _choose(
    kernels: Backend, found: Planes, guide: Guide, tolerance: Tensor, noise: Tensor, blur: Tensor
) -> Tensor:
    """Ties within `tolerance` always count. Those within `blur` count only to avoid a jump."""
    A = guide.unwound(found)
    if not (found.angles.diff() >= -blur).any():
        return A
    A = _tied(kernels, found, guide, tolerance, 2 * tolerance, A)
    if not noise.any():
        return A
    smooth = _tied(kernels, found, guide, blur, 2 * tolerance + noise, A)
    jump, stride = (norm_of(M - guide.matrix)[..., None, None] for M in (A, smooth))
    return torch.where(jump > 1.1 * stride + tolerance[:, None], smooth, A)


def nearby(
    kernels: Backend, found: Planes, near: Tensor, noise: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The logarithm near `near`, and a mask of where none is within pi.

    `found` has the sorted planes of the principal logarithm. A `noise`, of shape (batch, 1), makes
    this a step along a path. To avoid a jump, the exponential may then miss the rotation by that
    much. If a jump remains, the logarithm keeps the angles of `near` as closely as it can.
    """
    angles, n = _sorted_angles(kernels, near), near.shape[-1]
    norm = angles.abs().amax(-1, keepdim=True)
    tolerance, lean = rounding(norm, n), rounding(norm + math.pi, n) / math.pi
    # Where `near` leaves the choice to rounding, as zero does at a half turn, take the principal.
    guide = Guide(near + Planes(found.rows, found.angles * lean).generator())
    if near.is_complex():
        found = _cut_at_widest_gap(found)
    allowed = torch.zeros_like(norm) if noise is None else noise
    # Two angles that are each off by the noise can be twice that apart.
    A = _choose(kernels, found, guide, tolerance, allowed, tolerance + 2 * allowed)
    far = _is_far(kernels, A - near)
    if noise is not None and far.any():
        # Noise tilts two planes by its ratio to the gap between their angles, and the logarithm
        # moves by that tilt times its norm. So after many turns it makes a jump at wider gaps.
        blur = tolerance + torch.maximum(2 * noise, (2 * noise * norm / math.pi).clamp(max=1))
        again = found.at(far), Guide(guide.matrix, angles).at(far)
        A[far] = _choose(kernels, *again, tolerance[far], noise[far], blur[far])
        far = _is_far(kernels, A - near)
    return skew(A), far
