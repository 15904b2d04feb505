"""The Schur form and its maps in batched torch.linalg, for any device and with no compiler."""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._compat.host_sync import before_host_sync
from .._compat.precision import full_precision
from .._math.factors import (
    BOTH_BACK,
    INVERSE,
    LEFT_BACK,
    RIGHT_BACK,
    angles_of,
    factor_shape,
    lost,
    rotate_pairs,
    rotation_less_one,
    rounding,
    sinc,
    synthesize,
)
from .._math.matrices import eye_like, power_of_two, skew
from .._math.skew_check import check_skew
from .base import Backend

Factorization = Callable[..., tuple[Tensor, Tensor]]
# cuSOLVER's batched eigh is reported to fail above about 32,000 matrices.
CUSOLVER_BATCH = 16384


def _not_on_mps(factorize: Factorization) -> Factorization:
    """MPS has no eigh, and its QR is missing or takes n^2 memory."""

    @functools.wraps(factorize)
    def anywhere(M: Tensor, **options: str) -> tuple[Tensor, Tensor]:
        first, second = factorize(M.cpu() if M.is_mps else M, **options)
        return first.to(M.device), second.to(M.device)

    return anywhere


def ready_for_qr(M: Tensor) -> tuple[Tensor, Tensor | None]:
    """M, within a rounding and divided by a scale, which is None if that is 1.

    If many entries are equal, each complex reflection leaves only the rounding of the one before.
    That soon underflows, and LAPACK then gives NaN. So each entry gets a rounding of its own.
    A GPU's QR overflows in the squares of a long column, so there a real M is scaled too.
    """
    if (M.is_cpu and not M.is_complex()) or M.numel() == 0:
        return M, None
    scale = power_of_two(M.abs().amax(-2, keepdim=True))
    if not M.is_complex():
        return M / scale, scale
    places = torch.arange(M.shape[-2] * M.shape[-1], device=M.device, dtype=scale.dtype)
    noise = (places.square() + 1).sin().view(M.shape[-2:]) * torch.finfo(M.dtype).eps
    M = M * scale.reciprocal()
    return M + M * noise, scale


@_not_on_mps
def qr(M: Tensor, mode: str = "reduced") -> tuple[Tensor, Tensor]:
    M, scale = ready_for_qr(M)
    Q, R = torch.linalg.qr(M, mode)
    return Q, R if scale is None else R * scale


@_not_on_mps
def eigh(H: Tensor) -> tuple[Tensor, Tensor]:
    """torch.linalg.eigh, guarded against the ways in which it is known to fail."""
    # In complex64, eigh's error on clustered eigenvalues nears the accuracy bound. In single
    # precision cuSOLVER's exceeds it, and its vectors are at times far from orthonormal.
    is_single = H.dtype in (torch.float32, torch.complex64)
    if is_single and (H.is_cuda or (H.is_complex() and H.shape[-1] > 256)):
        values, vectors = eigh(H.to(torch.promote_types(H.dtype, torch.float64)))
        return values.float(), vectors.to(H.dtype)
    if not H.is_cuda or H.numel() == 0:
        return _eigh_with_second_try(H)
    parts = map(_eigh_with_second_try, H.reshape(-1, *H.shape[-2:]).split(CUSOLVER_BATCH))
    values, vectors = map(torch.cat, zip(*parts, strict=True))
    return values.view(H.shape[:-1]), vectors.view(H.shape)


def _eigh_with_second_try(H: Tensor) -> tuple[Tensor, Tensor]:
    """If the iteration gives up, it is run again in another basis."""
    try:
        return torch.linalg.eigh(H)
    except torch.linalg.LinAlgError:  # type: ignore[attr-defined]
        v = torch.arange(1, H.shape[-1] + 1, device=H.device).sin().to(H.dtype)
        mirror = eye_like(H) - 2 * torch.outer(v, v) / v.dot(v)
        values, vectors = torch.linalg.eigh(mirror @ H @ mirror)
        return values, mirror @ vectors


def _rayleigh(A: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """Angles from the vectors. eigh's own values lose accuracy where many of them are equal."""
    lengths = ((x * x.conj()).sum(-1) + (y * y.conj()).sum(-1)).real / 2
    return (y @ A * x.conj()).sum(-1).real / lengths


def _real_planes(A: Tensor) -> tuple[Tensor, Tensor]:
    """The rows of the factors, and the angles."""
    n, m = A.shape[-1], A.shape[-1] // 2
    vectors = eigh(A * 1j)[1]
    pairs = torch.view_as_real(vectors.flip(-1)[..., :m]).flatten(-2)
    # Eigenvectors of zero and tiny angles mix with their conjugates, and their real and imaginary
    # parts are then not orthogonal. Largest first, QR mends those without disturbing the others.
    R, T = qr(pairs, mode="complete")
    flipped = pad(T.diagonal(dim1=-2, dim2=-1), (0, n % 2)) < 0
    rows = pad(torch.where(flipped[..., None], -R.mT, R.mT), (0, 0, 0, n % 2))
    x, y = rows[..., 0::2, :], rows[..., 1::2, :]
    return torch.cat([x, y], -2), _rayleigh(A, x[..., :m, :], y[..., :m, :])


def _gain(gap: Tensor, bits: int, on_locus: Tensor) -> Tensor:
    if not bits & INVERSE:
        return sinc(gap)
    # On the locus, a gain of zero gives the solution of least norm.
    return torch.where(lost(gap, on_locus), 0, 1 / sinc(gap))


def _mix(M: Tensor, angles: Tensor, bits: int, n: int) -> Tensor:
    """The map in the Schur basis. csrc/core/planes.h explains p and q."""
    a, b = angles[..., :, None] / 2, angles[..., None, :] / 2
    on_locus = rounding(angles, n)[..., None]
    left, right = -a if bits & LEFT_BACK else a, -b if bits & RIGHT_BACK else b
    p_gain, p_phase = _gain(a - b, bits, on_locus), left + right
    if M.is_complex():
        return M * torch.complex(p_gain * p_phase.cos(), p_gain * p_phase.sin())
    q_gain, q_phase = _gain(a + b, bits, on_locus), left - right
    # The q of a diagonal block is symmetric, and the inverse would magnify it near pi.
    if bits & INVERSE:
        q_gain.diagonal(dim1=-2, dim2=-1).zero_()
    (xx, xy), (yx, yy) = (rows.tensor_split(2, -1) for rows in (M / 2).tensor_split(2, -2))
    p = rotate_pairs(xx + yy, yx - xy, p_gain * p_phase.cos(), p_gain * p_phase.sin())
    q = rotate_pairs(xx - yy, yx + xy, q_gain * q_phase.cos(), q_gain * q_phase.sin())
    top, bottom = [p[0] + q[0], q[1] - p[1]], [p[1] + q[1], p[0] - q[0]]
    return torch.cat([torch.cat(top, -1), torch.cat(bottom, -1)], -2)


class Linalg(Backend):
    name = "linalg"

    @full_precision
    def factor(self, A: Tensor, check: bool) -> Tensor:
        before_host_sync(A)
        if check:
            check_skew(A)
        if A.numel() == 0:
            return A.new_zeros(factor_shape(A))
        A, limits = skew(A), torch.finfo(A.dtype)
        size = A.abs().amax((-2, -1), keepdim=True)
        finite = size.isfinite()
        scale = power_of_two(size)
        A = A * (1 / scale)
        # Entries that are graded down to underflow make eigh return NaN.
        A = torch.where(A.abs() > limits.eps**2, A, 0).where(finite, 0)
        if A.is_complex():
            rows = eigh(A * -1j)[1].mH
            angles = _rayleigh(A, rows, rows * -1j)
        else:
            rows, angles = _real_planes(A)
        angles = (angles[..., None, :] * scale).clamp(limits.min, limits.max)
        angles = pad(angles, (0, A.shape[-1] - angles.shape[-1]))
        return torch.cat([rows, torch.where(finite, angles, math.nan)], -2)

    @full_precision
    def compose(self, factors: Tensor) -> Tensor:
        Q = synthesize(factors[..., :-1, :], *rotation_less_one(angles_of(factors) / 2))
        Q.diagonal(dim1=-2, dim2=-1).add_(1)
        return Q

    @full_precision
    def apply(self, factors: Tensor, X: Tensor, bits: int) -> Tensor:
        if X.numel() == 0:
            return torch.empty_like(X)
        W = factors[..., :-1, :]
        M = W @ (X if bits & BOTH_BACK == BOTH_BACK else skew(X)) @ W.mH
        Y = W.mH @ _mix(M, angles_of(factors), bits, X.shape[-1]) @ W
        return skew(Y) if bits & BOTH_BACK else Y
