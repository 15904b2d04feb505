"""The nearest rotation to a matrix, and its planes and angles."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._backends.base import Backend
from .._backends.linalg import Linalg, eigh
from .._math.angles import rounding
from .._math.batches import where
from .._math.matrices import eye_like, skew
from .._math.planes import synthesize

MAX_DEFECT = 1e-2


class Planes(NamedTuple):
    rows: Tensor  # as in the factors of a skew matrix
    angles: Tensor  # of a rotation, from pi down to 0

    def at(self, index: int | Tensor) -> "Planes":
        return Planes(self.rows[index], self.angles[index])

    def generator(self) -> Tensor:
        return synthesize(self.rows, torch.zeros_like(self.angles), self.angles)

    def rotation(self) -> Tensor:
        return synthesize(self.rows, self.angles.cos(), self.angles.sin())


def times(A: Tensor, B: Tensor) -> Tensor:
    """A @ B. For n <= 3, sums of outer products vectorize over the batch, and bmm does not."""
    if not 0 < A.shape[-1] <= 3:
        return A @ B
    product = A[..., :, :1] * B[..., :1, :]
    for k in range(1, A.shape[-1]):
        product.addcmul_(A[..., :, k : k + 1], B[..., k : k + 1, :])
    return product


def _fast_layout(M: Tensor) -> Tensor:
    """The same values; for n <= 3, with each entry contiguous over the batch."""
    if M.shape[-1] > 3:
        return M
    return M.movedim((-2, -1), (0, 1)).contiguous().movedim((0, 1), (-2, -1))


def nearest(Q: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The nearest orthogonal matrix; |Q'Q - I|_F; and NaN to add where Q is not finite, else 0."""
    eye, eps = eye_like(Q), torch.finfo(Q.dtype).eps
    Q = _fast_layout(Q)
    poison = (Q * 0).sum((-2, -1), keepdim=True)
    if poison.any():
        Q = torch.where(poison == 0, Q, eye)
    defect = times(Q.mT, Q).sub_(eye)
    worst, drift = defect.abs().amax((-2, -1)), defect.square().sum((-2, -1)).sqrt()
    bad = ~(worst <= MAX_DEFECT)
    if not bad.any() and drift.max() > 0.5:  # many small defects can add up to a singular matrix
        bad = eigh(defect)[0].abs().amax(-1) > 0.5
    if bad.any():
        raise ValueError(
            f"Q is not orthogonal{where(bad)}: max |Q'Q - I| is {worst[bad][0]:.2g} there. "
            "If that is meant, take U @ Vh from its SVD first"
        )
    # Each matrix takes its own number of steps: a needless one could turn an angle of pi into -pi.
    size = drift.clamp(max=0.5)[..., None, None]
    while (rough := size > 2 * eps).any():
        Q = Q - 0.5 * times(Q, defect * rough)
        size = size.square()  # as Newton-Schulz does to the defect
        if (size > 2 * eps).any():
            defect = times(Q.mT, Q).sub_(eye)
    return Q, drift, poison


def _refuse_reflections(bad: Tensor) -> None:
    if bad.any():
        raise ValueError(
            f"Q is a reflection{where(bad)}, with determinant -1, and has no real logarithm: "
            "change the sign of one column"
        )


def _axis_angle(Q: Tensor) -> tuple[Tensor, Tensor]:
    """For n <= 3: a unit axis, on the first dimension, and an angle from 0 to pi."""
    n = Q.shape[-1]
    if n < 3:
        Q = pad(Q, (0, 3 - n, 0, 3 - n))
        Q.diagonal(dim1=-2, dim2=-1)[..., n:] = 1
    (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = Q.movedim((-2, -1), (0, 1))
    _refuse_reflections(
        xx * (yy * zz - yz * zy) + xy * (yz * zx - yx * zz) + xz * (yx * zy - yy * zx) < 0
    )
    # These are the rows of 4 q q', for the quaternion q. The one of largest diagonal is accurate.
    wx, wy, wz, pxy, pxz, pyz = zy - yz, xz - zx, yx - xy, xy + yx, xz + zx, yz + zy
    rows = [
        (1 + xx + yy + zz, wx, wy, wz),
        (wx, 1 + xx - yy - zz, pxy, pxz),
        (wy, pxy, 1 - xx + yy - zz, pyz),
        (wz, pxz, pyz, 1 - xx - yy + zz),
    ]
    q, best = torch.stack(rows[0]), rows[0][0]
    for i in range(1, 4):
        q, best = torch.where(rows[i][i] > best, torch.stack(rows[i]), q), best.maximum(rows[i][i])
    length = q[1].hypot(q[2]).hypot(q[3])
    q[3] += length == 0  # the identity turns about z
    axis = q[1:] / torch.where(length == 0, 1, length).copysign(q[0])
    return axis, 2 * length.atan2(q[0].abs())


def principal_closed(Q: Tensor) -> Tensor:
    """The principal logarithm for n <= 3."""
    axis, angle = _axis_angle(Q)
    (x, y, z), zero, n = axis * angle, torch.zeros_like(angle), Q.shape[-1]
    rows = [(zero, -z, y), (z, zero, -x), (-y, x, zero)]
    return torch.stack([entry for row in rows[:n] for entry in row[:n]], -1).view(Q.shape)


def _closed_planes(Q: Tensor) -> Planes:
    n, (axis, angle) = Q.shape[-1], _axis_angle(Q)
    # A frame around the axis with no branch and no cancellation, after Duff and others.
    (x, y, z), zero = axis, torch.zeros_like(angle)
    sign = torch.ones_like(z).copysign(z)
    a = -1 / (sign + z)
    first = (1 + sign * x * x * a, sign * x * y * a, -sign * x)
    second = (x * y * a, sign + y * y * a, -y)
    rows = [first, (x, y, z), second, (zero,) * 3] if n == 3 else [first[:n], second[:n]]
    angles = torch.stack([angle, zero] if n == 3 else [angle], -1)
    return Planes(torch.stack([torch.stack(row, -1) for row in rows], -2), angles)


def planes_within(backend: Backend, x: Tensor, y: Tensor, guide: Tensor, real: bool) -> Tensor:
    """Within the span of the planes (x, y), on which a rotation has one angle, those of `guide`."""
    if real:  # at an angle of 0 or pi the rotation is a multiple of I, and any planes will do
        rows = torch.cat([x, y], -2)
        return backend.factor((rows @ guide @ rows.mT).contiguous(), False)[..., :-1, :] @ rows
    # Only complex combinations keep the sense of the rotation.
    rows = torch.complex(x, y)
    rows = Linalg().factor(rows @ guide.to(rows.dtype) @ rows.mH, False)[..., :-1, :] @ rows
    return torch.cat([rows.real, rows.imag], -2)


def _settle_half_turns(backend: Backend, rows: Tensor, angles: Tensor) -> None:
    """Gives half turns the planes and the sense of one fixed matrix, in place.

    A half turn has no sense of its own, and two have no planes. Rounding would choose them, and it
    differs with the size of the batch.
    """
    n = rows.shape[-1]
    counts = (angles >= math.pi - rounding(angles, n) / 2).sum(-1)
    for count in counts[counts > 0].unique().tolist():
        chosen = counts == count
        guide = torch.rand(
            n, n, generator=torch.Generator().manual_seed(0), device="cpu", dtype=torch.float32
        )
        guide = skew(guide.tril()).to(rows)
        x, y = rows[chosen, :, :count].unbind(1)
        x, y = planes_within(backend, x, y, guide, True).chunk(2, -2)
        sense = ((y @ guide) * x).sum(-1, keepdim=True)
        rows[chosen, :, :count] = torch.stack([x, torch.where(sense < 0, -y, y)], 1)
        angles[chosen, :count] = math.pi


def planes(backend: Backend, Q: Tensor) -> Planes:
    """The real Schur form of rotations.

    The skew part cannot tell an angle from its supplement, and the symmetric part loses half the
    digits near 0 and pi. So the symmetric part only splits the space in two, at a wide gap between
    cosines. On each side the Cayley transform of Q, or of -Q, is a well-conditioned skew matrix.
    """
    batch, n = Q.shape[:-2], Q.shape[-1]
    if n <= 3:
        return _closed_planes(Q)
    Q = Q.reshape(-1, n, n)
    cosines, V = eigh((Q + Q.mT) / 2)
    fenced = pad(pad(cosines.clamp(-0.5, 0.5), (1, 0), value=-0.5), (0, 1), value=0.5)
    splits = fenced.diff().argmax(-1)
    _refuse_reflections((splits % 2 == 1).view(batch))  # -1 is an eigenvalue an odd number of times
    rows = Q.new_empty(len(Q), 2, (n + 1) // 2, n)
    for split in splits.unique().tolist():
        chosen = splits == split
        sides = []
        for sign, basis in zip((-1, 1), V[chosen].tensor_split([split], -1), strict=True):
            E = basis.mT @ (sign * Q[chosen] - eye_like(Q)) @ basis  # keeps a tiny rotation
            cayley = torch.linalg.solve(E + 2 * eye_like(E), E).contiguous()
            side = backend.factor(cayley, False)[..., :-1, :] @ basis.mT
            sides.append(side.unflatten(-2, (2, side.shape[-2] // 2)))
        rows[chosen] = torch.cat(sides, -2)
    x, y = rows.unbind(1)
    angles = (y @ skew(Q) * x).sum(-1).atan2((x @ Q * x + y @ Q * y).sum(-1) / 2)
    y *= torch.where(angles < 0, -1, 1)[..., None]
    angles, order = angles.abs().sort(dim=-1, descending=True, stable=True)
    rows = rows.take_along_dim(order[:, None, :, None], -2)
    _settle_half_turns(backend, rows, angles)
    return Planes(rows.view(*batch, -1, n), angles.view(*batch, -1))


def sylvester(H: Tensor, Y: Tensor) -> Tensor:
    """The skew X with (X H + H X) / 2 = skew(Y), for symmetric H within a half of I."""
    H, Y = _fast_layout(H), _fast_layout(Y)
    Y, E = skew(Y), (H + H.mT) / 2 - eye_like(H)
    if Y.numel() == 0:
        return Y
    rate = E.square().sum((-2, -1)).nan_to_num(0).max().sqrt().clamp(1e-30, 0.5).item()
    X = Y
    for _ in range(math.ceil(math.log(4 * torch.finfo(H.dtype).eps) / math.log(rate)) - 1):
        X = Y - skew(times(X, E))
    return X.contiguous()
