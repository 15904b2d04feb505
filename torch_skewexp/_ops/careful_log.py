"""The careful principal logarithm of a rotation or a unitary matrix, at any spectrum."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._backends.base import Backend
from .._backends.linalg import eigh
from .._math.batches import where
from .._math.factors import Planes, rounding
from .._math.matrices import eye_like, skew


def _refuse_reflections(bad: Tensor) -> None:
    if bad.any():
        raise ValueError(
            f"Q is a reflection{where(bad)}, with determinant -1, and has no real logarithm: "
            "change the sign of one column. If Q is a fit, give its cross-covariance to "
            "torch_skewexp.polar(..., proper=True), which finds the best rotation"
        )


def _by_quaternion(Q: Tensor) -> Tensor:
    """The logarithm for real n <= 3."""
    shape, n = Q.shape, Q.shape[-1]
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
    q[3] += length == 0  # The identity is given the axis z.
    axis = q[1:] / torch.where(length == 0, 1, length).copysign(q[0])
    x, y, z = axis * (2 * length.atan2(q[0].abs()))
    zero = torch.zeros_like(x)
    A = [(zero, -z, y), (z, zero, -x), (-y, x, zero)]
    return torch.stack([entry for row in A[:n] for entry in row[:n]], -1).view(shape)


def planes_within(kernels: Backend, rows: Tensor, guide: Tensor) -> Tensor:
    """The planes of `guide`, once that is confined to the span of these orthonormal rows."""
    return kernels.factor((rows @ guide @ rows.mH).contiguous(), False)[..., :-1, :] @ rows


def _settle_half_turns(kernels: Backend, rows: Tensor, angles: Tensor) -> None:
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
        x, y = planes_within(kernels, rows[chosen, :, :count].flatten(1, 2), guide).chunk(2, -2)
        sense = ((y @ guide) * x).sum(-1, keepdim=True)
        rows[chosen, :, :count] = torch.stack([x, torch.where(sense < 0, -y, y)], 1)
        angles[chosen, :count] = math.pi


def _invariant_rows(kernels: Backend, Q: Tensor) -> Tensor:
    """The planes of Q in a flat batch: (batch, 2, h, n), or (batch, 1, n, n) if Q is complex.

    The skew part cannot tell an angle from its supplement, and the symmetric part loses half the
    digits near 0 and pi. So the symmetric part only splits the space in two, at a wide gap between
    cosines. On each side the Cayley transform of Q, or of -Q, is a well-conditioned skew matrix.
    """
    batch, n, halves = Q.shape[:-2], Q.shape[-1], 1 if Q.is_complex() else 2
    Q = Q.reshape(-1, n, n)
    cosines, V = eigh((Q + Q.mH) / 2)
    fenced = pad(pad(cosines.clamp(-0.5, 0.5), (1, 0), value=-0.5), (0, 1), value=0.5)
    splits = fenced.diff().argmax(-1)
    # A reflection has an odd number of eigenvalues on the side of -1.
    _refuse_reflections((splits % halves == 1).view(batch))
    rows = Q.new_empty(len(Q), halves, math.ceil(n / halves), n)
    for split in splits.unique().tolist():
        chosen = splits == split
        sides = []
        for sign, basis in zip((-1, 1), V[chosen].tensor_split([split], -1), strict=True):
            # Subtracting I before the products keeps a tiny rotation from being rounded away.
            E = basis.mH @ (sign * Q[chosen] - eye_like(Q)) @ basis
            E = E.cpu() if E.is_mps else E  # MPS cannot solve a complex system.
            cayley = torch.linalg.solve(E + 2 * eye_like(E), E).to(Q.device).contiguous()
            side = kernels.factor(cayley, False)[..., :-1, :] @ basis.mH
            sides.append(side.unflatten(-2, (halves, side.shape[-2] // halves)))
        rows[chosen] = torch.cat(sides, -2)
    return rows


def _real_planes(kernels: Backend, Q: Tensor, rows: Tensor) -> Planes:
    x, y = rows.unbind(1)
    angles = (y @ skew(Q) * x).sum(-1).atan2((x @ Q * x + y @ Q * y).sum(-1) / 2)
    found = Planes(rows.flatten(1, 2), angles).sorted()
    _settle_half_turns(kernels, found.rows.view(rows.shape), found.angles)
    return found


def _complex_planes(Q: Tensor, rows: Tensor) -> Planes:
    """An eigenvalue of -1, to rounding, gets the angle +pi."""
    sines, cosines = ((rows @ M * rows.conj()).sum(-1) for M in (skew(Q), Q))
    angles = sines.imag.atan2(cosines.real)
    half_turn = angles <= rounding(angles, Q.shape[-1]) / 2 - math.pi
    return Planes(rows, torch.where(half_turn, angles + 2 * math.pi, angles))


def careful_log(kernels: Backend, Q: Tensor) -> Tensor:
    """For a Q that is orthogonal or unitary to rounding."""
    if Q.shape[-1] <= 3 and not Q.is_complex():
        return _by_quaternion(Q)
    rows, flat = _invariant_rows(kernels, Q), Q.reshape(-1, *Q.shape[-2:])
    found = (
        _complex_planes(flat, rows[:, 0]) if Q.is_complex() else _real_planes(kernels, flat, rows)
    )
    return skew(found.generator()).contiguous().view(Q.shape)
