"""The polar decomposition X = W H, whose W is the nearest matrix with orthonormal columns.

A matrix that is nearly orthogonal takes Newton and Schulz's iteration. Any other takes a singular
value decomposition, by the quickest way that is accurate for it. The derivative divides by sums of
singular values, and never by their gaps, so it is smooth where they meet.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._backends import choose, through_cpu
from .._backends.linalg import eigh
from .._backends.native.frames import polar_adjoint
from .._backends.policy import AUTO, Policy
from .._compat.host_sync import before_host_sync
from .._compat.precision import full_precision
from .._math.batches import where
from .._math.layouts import FULL
from .._math.matrices import Multiply, corrected, defect_of, eye_like, inner, norm_of, skew
from .layouts import to_skew
from .operator import Gradients, HostSync, Rule, dense, is_plain_backward, operator, total
from .product import exact_product, product
from .singular import decompose, is_native

MAX_DEFECT = 1e-2


def _times(A: Tensor, B: Tensor) -> Tensor:
    """A @ B. For n <= 3, sums of outer products vectorize over the batch, and bmm does not."""
    if not 0 < A.shape[-1] <= 3:
        return A @ B
    product = A[..., :, :1] * B[..., :1, :]
    for k in range(1, A.shape[-1]):
        product.addcmul_(A[..., :, k : k + 1], B[..., k : k + 1, :])
    return product


def _times_by(policy: Policy) -> Multiply:
    return lambda A, B: exact_product(A, B, policy)


def _fast_layout(M: Tensor) -> Tensor:
    """The same values; for n <= 3, with each entry contiguous over the batch."""
    if M.shape[-1] > 3:
        return M
    return M.movedim((-2, -1), (0, 1)).contiguous().movedim((0, 1), (-2, -1))


def _iterate(Q: Tensor, defect: Tensor, size: Tensor, multiply: Multiply) -> Tensor:
    """`size` bounds the 2-norm of each defect, and is at most 1/2."""
    eps, size = torch.finfo(Q.dtype).eps, size[..., None, None]
    # Each matrix takes its own number of steps: a needless one could turn an angle of pi into -pi.
    while (rough := size > 2 * eps).any():
        Q = corrected(Q, defect * rough, multiply)
        # Each step squares the defect, so this bounds the new one.
        size = size.square()
        if (size > 2 * eps).any():
            defect = defect_of(Q, multiply)
    return Q


def _bound_on(defect: Tensor, multiply: Multiply) -> Tensor:
    """At least its 2-norm. The square is taken only where the Frobenius norm is above 1/2."""
    size = norm_of(defect)
    return (
        size if (size <= 0.5).all() else size.minimum(norm_of(multiply(defect.mH, defect)).sqrt())
    )


def is_far(defect: Tensor, multiply: Multiply) -> Tensor:
    """Marks the finite defects whose 2-norm is above 1/2."""
    may_be = _bound_on(defect, multiply) > 0.5
    return eigh(defect)[0].abs().amax(-1) > 0.5 if may_be.any() else may_be


def nearest(Q: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The nearest orthogonal matrix; |Q'Q - I|_F; and NaN to add where Q is not finite, else 0.

    This is for a logarithm, and refuses a Q that is far from orthogonal.
    """
    Q = _fast_layout(Q)
    poison = (Q * 0).sum((-2, -1), keepdim=True)
    if poison.any():
        Q = torch.where(poison == 0, Q, eye_like(Q))
    defect = defect_of(Q, _times)
    worst, drift = defect.abs().amax((-2, -1)), inner(defect, defect).sqrt()
    bad = ~(worst <= MAX_DEFECT)
    if not bad.any() and drift.max() > 0.5:  # Many small defects can add up to a singular matrix.
        bad = is_far(defect, _times)
    if bad.any():
        kind = "unitary" if Q.is_complex() else "orthogonal"
        raise ValueError(
            f"Q is not {kind}{where(bad)}: max |Q'Q - I| is {worst[bad][0]:.2g} there. "
            "If that is meant, pass torch_skewexp.polar(Q)"
        )
    return _iterate(Q, defect, drift.clamp(max=0.5), _times), drift, poison


@full_precision
def polar_factor(X: Tensor, policy: Policy, proper: bool = False) -> Tensor:
    """W for a tall or square X, with no derivative."""
    before_host_sync(X)
    if X.numel() > 0 and not proper:
        # In single precision, the roundings of so many equal entries add up beyond the contract.
        is_long = X.shape[-2] > 16384 and not X.is_mps
        W = X.to(torch.promote_types(X.dtype, torch.float64)) if is_long else X
        defect = defect_of(W, times := _times_by(policy))
        if defect.abs().amax() <= 0.5 and ((size := _bound_on(defect, times)) <= 0.5).all():
            W = _iterate(W, defect, size, times)
            return W.to(X.dtype, copy=True, memory_format=torch.contiguous_format)
    return Polar.kernel(X.contiguous().resolve_conj(), proper, policy)[0]


class Polar(Rule):
    """W, and a basis for `Lyapunov`, for a tall or square X.

    With M = W^H dX, W moves by W Z + (dX - W M) H^-1, where (H Z + Z H) / 2 = skew(M). That map is
    its own adjoint.
    """

    saves = "X", "result0", "result1"

    @staticmethod
    def kernel(X: Tensor, proper: bool, policy: Policy) -> tuple[Tensor, Tensor]:
        if X.numel() == 0:
            return Polar.fake(X)
        before_host_sync(X)
        if policy.by_products(X) and through_cpu.is_quicker(X):
            W, basis = decompose(choose(AUTO, here := X.cpu()), here, proper)
            return W.to(X.device), basis.to(X.device)
        return decompose(choose(policy, X), X, proper)

    @staticmethod
    def fake(X: Tensor, *_: object) -> tuple[Tensor, Tensor]:
        k = X.shape[-1]
        return X.new_empty(X.shape), X.new_empty((*X.shape[:-2], k + 1, k))

    @staticmethod
    def vjp(G: Tensor, _: object, X: Tensor, W: Tensor, basis: Tensor, *options: Any) -> Gradients:
        if is_plain_backward(G, W) and is_native(kernels := choose(options[-1], W), W):
            return (polar_adjoint(kernels, *dense((W, basis, G))),)
        return (Polar.jvp((G,), X, W, basis, *options),)

    @staticmethod
    def jvp(tangents: tuple[Tensor], X: Tensor, W: Tensor, basis: Tensor, *options: Any) -> Tensor:
        (dX,), times = tangents, _times_by(policy := options[-1])
        M = times(W.mH, dX)
        # The kernel works from the basis. H only leads higher derivatives to X.
        H = M if is_plain_backward(dX) else times(W.mH, X)
        dW = times(W, lyapunov(H, basis, to_skew(M, FULL, False, policy), policy))
        if W.shape[-2] == W.shape[-1]:
            return dW
        inverse = lyapunov(H, basis, eye_like(M).expand_as(M), policy)
        return dW + times(dX - times(W, M), inverse)


class Frames(Polar):
    """The same for an X that must be nearly orthonormal. `eps` is that of the user's dtype."""

    @staticmethod
    @full_precision
    def kernel(X: Tensor, name: str, eps: float, policy: Policy) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        if X.numel() == 0:
            return Polar.fake(X)
        before_host_sync(X)
        defect, (n, k) = defect_of(X), X.shape[-2:]
        worst = defect.abs().amax((-2, -1))
        if worst.max() <= 4 * torch.finfo(X.dtype).eps * math.sqrt(n):
            basis = X.new_ones(*X.shape[:-2], k + 1, k)
            basis[..., :k, :] = eye_like(X)
            return corrected(X, defect), basis
        is_finite = X.isfinite().all((-2, -1))
        bad = is_finite & ~(worst <= max(MAX_DEFECT, 4 * eps))
        if bad.any() or (bad := is_far(defect.where(is_finite[..., None, None], 0), _times)).any():
            raise ValueError(
                f"{name} is not orthonormal{where(bad)}: max |W'W - I| is {worst[bad][0]:.2g} "
                f"there. If that is meant, pass torch_skewexp.polar({name})"
            )
        return Polar.kernel(X, False, policy)


class Lyapunov(Rule):
    """The Z with (H Z + Z H) / 2 = Y, for H's Hermitian part. It is self-adjoint.

    The basis has the eigenvectors of H as V^H, and then its eigenvalues. Where two of them add up
    to zero, this is the solution of least norm.
    """

    host_sync = HostSync.NEVER
    saves = "H", "basis", "result0"
    shaped_like = "Y"

    @staticmethod
    def kernel(H: Tensor, basis: Tensor, Y: Tensor, policy: Policy) -> Tensor:
        if Y.numel() == 0:
            return torch.empty_like(Y)
        Vh, halves = basis[..., :-1, :], basis[..., -1:, :].real / 2
        sums = halves + halves.mT
        least = 8 * torch.finfo(sums.dtype).eps * halves.abs().amax(-1, keepdim=True)
        times = choose(policy, Y).multiply
        inside = times(times(Vh, Y), Vh.mH).div_(sums.masked_fill_(sums.abs() <= least, math.inf))
        return times(times(Vh.mH, inside), Vh)

    @staticmethod
    def vjp(
        G: Tensor, needed: Sequence[bool], H: Tensor, basis: Tensor, Z: Tensor, policy: Policy
    ) -> Gradients:
        U = lyapunov(H, basis, G, policy)
        return -_symmetric(product(U, Z.mH) + product(Z.mH, U)) / 2 if needed[0] else None, None, U

    @staticmethod
    def jvp(tangents: Gradients, H: Tensor, basis: Tensor, Z: Tensor, policy: Policy) -> Tensor:
        dH, _, dY = tangents
        if dH is not None:
            dY = total(dY, -(product(_symmetric(dH), Z) + product(Z, _symmetric(dH))) / 2)
        return lyapunov(H, basis, dY, policy)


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
polar = operator("polar(Tensor X, bool proper, str backend) -> (Tensor, Tensor)", Polar)
lyapunov = operator("lyapunov(Tensor H, Tensor basis, Tensor Y, str backend) -> Tensor", Lyapunov)
frames = operator("frames(Tensor X, str name, float eps, str backend) -> (Tensor, Tensor)", Frames)
