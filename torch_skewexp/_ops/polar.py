"""The nearest orthogonal or unitary matrix, and the equation for its derivative."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._backends.linalg import eigh
from .._compat.precision import full_precision
from .._math.batches import where
from .._math.matrices import corrected, defect_of, eye_like, inner, skew
from .operator import Gradients, Rule, operator, total
from .product import product

MAX_DEFECT = 1e-2


def _times(A: Tensor, B: Tensor) -> Tensor:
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
    defect = defect_of(Q, _times)
    worst, drift = defect.abs().amax((-2, -1)), inner(defect, defect).sqrt()
    bad = ~(worst <= MAX_DEFECT)
    if not bad.any() and drift.max() > 0.5:  # Many small defects can add up to a singular matrix.
        bad = eigh(defect)[0].abs().amax(-1) > 0.5
    if bad.any():
        kind = "unitary" if Q.is_complex() else "orthogonal"
        raise ValueError(
            f"Q is not {kind}{where(bad)}: max |Q'Q - I| is {worst[bad][0]:.2g} there. "
            "If that is meant, take U @ Vh from its SVD first"
        )
    # Each matrix takes its own number of steps: a needless one could turn an angle of pi into -pi.
    size = drift.clamp(max=0.5)[..., None, None]
    while (rough := size > 2 * eps).any():
        Q = corrected(Q, defect * rough, _times)
        # Each step squares the defect, so this bounds the new one.
        size = size.square()
        if (size > 2 * eps).any():
            defect = defect_of(Q, _times)
    return Q, drift, poison


def _sylvester(H: Tensor, Y: Tensor) -> Tensor:
    """The skew X with (X H + H X) / 2 = skew(Y), for Hermitian H within a half of I."""
    H, Y = _fast_layout(H), _fast_layout(Y)
    Y, E = skew(Y), (H + H.mH) / 2 - eye_like(H)
    if Y.numel() == 0:
        return Y
    rate = inner(E, E).nan_to_num(0).max().sqrt().clamp(1e-30, 0.5).item()
    X = Y
    for _ in range(math.ceil(math.log(4 * torch.finfo(H.dtype).eps) / math.log(rate)) - 1):
        X = Y - skew(_times(X, E))
    return X.contiguous()


class Sylvester(Rule):
    """The skew X with (X H + H X) / 2 = skew(Y), for H's symmetric part. It is self-adjoint."""

    saves = "H", "result0"
    shaped_like = "Y"

    @staticmethod
    @full_precision
    def kernel(H: Tensor, Y: Tensor) -> Tensor:
        return _sylvester(H, Y)

    @staticmethod
    def vjp(G: Tensor, needed: Sequence[bool], H: Tensor, X: Tensor) -> Gradients:
        Z = sylvester(H, G)
        return _symmetric(product(X, Z)) if needed[0] else None, Z

    @staticmethod
    def jvp(tangents: Gradients, H: Tensor, X: Tensor) -> Tensor:
        dH, dY = tangents
        return sylvester(H, total(dY, None if dH is None else -product(X, _symmetric(dH))))


def _symmetric(M: Tensor) -> Tensor:
    return M - skew(M)


sylvester = operator("sylvester(Tensor H, Tensor Y) -> Tensor", Sylvester)
