"""The Stiefel logarithm and its derivative, in a small basis in which the start is [I; 0].

A velocity there is [O; B], with O skew. Its generator is X = [[O, -B^H], [B, 0]], and it leads to
exp(X)[:, :k]. For the Euclidean metric X has 2 O, and exp(-O) follows on the right.

To find X from the end Y, complete Y to a rotation, and turn the completion until the logarithm of
that rotation has a lower block of zero. For the Euclidean metric, O is turned along with it. That
is a stationary point of a squared length, so Newton's matrix is self-adjoint. All batches are flat.
"""

import math
from typing import TypeGuard

import torch
from torch import Tensor

from .._backends.base import Backend
from .._backends.linalg import qr
from .._backends.native.cpu import Cpu
from .._backends.native.frames import solve_completion, turn_completion
from .._backends.saved import State
from .._math.factors import BOTH_BACK, TRIVIALIZED_INVERSE, on_locus
from .._math.krylov import dot, least_residual, within_radius
from .._math.matrices import eye_like, skew
from .._switch import NATIVE_STIEFEL
from .logarithm import quiet_logarithm
from .singular import decompose

_MOST_STEPS, _STEPS_AFTER_SHOOTING, _MOST_INNER_STEPS, _MOST_SHOTS = 100, 8, 200, 400
# A step of Newton's is no longer than these, in the root mean square over the columns.
_LONGEST_DESCENT, _LONGEST_STEP = 1.0, 0.3
# The CPU library leaves a derivative to `least_residual` if it would be longer than this.
_LONGEST_SOLUTION = 1e4


def _exp(kernels: Backend, X: Tensor) -> Tensor:
    return kernels.exp(X.contiguous(), False, State.NOTHING)[0]


def _is_native(kernels: Backend, X: Tensor, k: int) -> TypeGuard[Cpu]:
    """A completion of one column has nowhere to turn."""
    is_served = isinstance(kernels, Cpu) and X.dtype == torch.float64
    return is_served and NATIVE_STIEFEL.taken(X.shape[-1] > k + 1)


def _generator(V: Tensor, top: float) -> Tensor:
    """The skew matrix whose first columns are those of V, with their upper block times `top`."""
    m, k = V.shape[-2:]
    X = V.new_zeros(len(V), m, m)
    X[..., :k] = V
    X[:, :k] *= top / 2
    return X - X.mH


def _velocity(X: Tensor, k: int, top: float) -> Tensor:
    V = X[..., :k].clone()
    V[:, :k] /= top
    return V


def _end(kernels: Backend, V: Tensor, is_euclidean: bool) -> Tensor:
    k = V.shape[-1]
    Y = _exp(kernels, _generator(V, 1 + is_euclidean))[..., :k]
    return Y @ _exp(kernels, -V[:, :k]) if is_euclidean else Y


class _Newton:
    """Newton's matrix at X, on block-diagonal skew matrices. `omega` is None if it is canonical."""

    def __init__(self, kernels: Backend, X: Tensor, omega: Tensor | None, mask: Tensor) -> None:
        self.kernels, self.X, self.omega, self.halves = kernels, X, omega, mask / 2
        self.factors = kernels.factor(X, False)
        self.own_factors = None if omega is None else kernels.factor(omega.contiguous(), False)

    def upper_step(self, z: Tensor) -> Tensor:
        """How far omega moves, so that its exponential turns by the upper block of z."""
        assert self.own_factors is not None
        k = self.own_factors.shape[-1]
        return self.kernels.apply(self.own_factors, z[:, :k, :k].contiguous(), TRIVIALIZED_INVERSE)

    def __call__(self, z: Tensor) -> Tensor:
        z = z.contiguous()
        M = self.kernels.apply(self.factors, z, TRIVIALIZED_INVERSE).baddbmm_(self.X, z, alpha=-1)
        if self.omega is not None:
            k = self.omega.shape[-1]
            M[:, :k, :k].sub_(self.upper_step(z), alpha=2).add_(self.omega @ z[:, :k, :k], alpha=2)
        return (M - M.mH).mul_(self.halves)


def _mask(like: Tensor, k: int, is_euclidean: bool) -> Tensor:
    """Ones on the blocks that Newton's method turns."""
    mask = like.real.new_zeros(like.shape[-2], like.shape[-2])
    mask[k:, k:] = 1
    if is_euclidean:
        mask[:k, :k] = 1
    return mask


def _completed(kernels: Backend, Y: Tensor, guide: Tensor | None) -> Tensor:
    """The rotation that begins with Y, and is otherwise nearest to the guide, or to I."""
    k = Y.shape[-1]
    rest = qr(Y, mode="complete")[0][..., k:]
    if not Y.is_complex():
        rest[..., -1:] *= torch.linalg.det(torch.cat([Y, rest], -1)).sign()[:, None, None]
    overlap = rest[:, k:].mH if guide is None else rest.mH @ guide[..., k:]
    turn = decompose(kernels, overlap.contiguous().resolve_conj(), not Y.is_complex())[0]
    return torch.cat([Y, rest @ turn], -1)


def _tangent(Y: Tensor, D: Tensor) -> Tensor:
    M = Y.mH @ D
    return D.baddbmm(Y, M + M.mH, alpha=-0.5)


def _shoot(kernels: Backend, Y: Tensor, V: Tensor, tolerance: float) -> Tensor:
    """Improves Euclidean velocities. Each miss is carried back along its geodesic, and added."""
    V, places = V.clone(), torch.arange(len(Y), device=Y.device)
    times = Y.real.new_tensor([1, 2 / 3, 1 / 3, 0]).view(4, 1, 1, 1)
    # This shows a way out where a miss has no tangent part, as towards a negated column.
    nudge = torch.ones_like(Y.real[0]).flatten().cumsum(0).square().sin().view_as(Y[0]) * 1e-6
    for _ in range(_MOST_SHOTS):
        path = _end(kernels, (times * V[places]).flatten(0, 1), True).unflatten(0, (4, -1))
        miss = Y[places] - path[0]
        size = dot(miss, miss).sqrt_()
        miss = miss.addcmul_(size, nudge)
        for point in path:
            miss = _tangent(point, miss)
        V[places] += miss * (size / dot(miss, miss).sqrt_().clamp_(min=1e-30))
        if len(places := places[size.flatten() > tolerance]) == 0:
            break
    return V


def _solve(
    kernels: Backend, Y: Tensor, guess: Tensor | None, euclidean: bool, tolerance: float, steps: int
) -> Tensor:
    """Where Newton's method ends. With no guess, it seeks the least canonical length."""
    (count, _, k), top = Y.shape, 1 + euclidean
    near = None if guess is None else _generator(guess, top)
    omega = skew(guess[:, :k]) if guess is not None and euclidean else None
    P = _completed(kernels, Y, None if near is None else _exp(kernels, near))
    longest = (_LONGEST_DESCENT if guess is None else _LONGEST_STEP) * math.sqrt(k)
    if guess is None and _is_native(kernels, P, k):
        # The loop below checks this, and does whatever is left.
        P = turn_completion(kernels, P, k, tolerance, longest)

    def logarithm(P: Tensor, omega: Tensor | None, near: Tensor | None) -> Tensor:
        if omega is not None:
            P = torch.cat([P[..., :k] @ _exp(kernels, omega), P[..., k:]], -1)
        return quiet_logarithm(kernels, P, near)[0]

    X = logarithm(P, omega, near)
    found = torch.empty_like(X)
    places, mask = torch.arange(count, device=Y.device), _mask(Y, k, euclidean)
    radius = mask.new_full((count, 1, 1), longest)
    for _ in range(steps):
        residual = X * -mask
        if omega is not None:
            residual[:, :k, :k].add_(omega, alpha=2)
        size = dot(residual, residual).sqrt_()
        if not (is_open := size.flatten() > tolerance).all():
            found[places] = X
            if not is_open.any():
                return _velocity(found, k, top)
            places, P, X, radius, residual, size = (
                M[is_open] for M in (places, P, X, radius, residual, size)
            )
            omega = None if omega is None else omega[is_open]
        H = _Newton(kernels, X, omega, mask)
        goal = (size * size.mul(0.003).clamp_(max=0.01)).clamp_(min=tolerance / 4)
        if guess is None:
            z = within_radius(H, residual, goal, radius, _MOST_INNER_STEPS)
            turned = P @ _exp(kernels, z)
            moved = logarithm(turned, None, None)
            if (is_worse := dot(moved, moved) > dot(X, X) * (1 + 1e-13)).any():
                turned, moved = P.where(is_worse, turned), X.where(is_worse, moved)
                radius = (dot(z, z).sqrt_() / 4).where(is_worse, radius)
            P, X, radius = turned, moved, radius.mul_(1.5).clamp_(max=longest)
        else:
            z = least_residual(H, residual, goal, _MOST_INNER_STEPS)
            z *= (radius / dot(z, z).sqrt_()).clamp_(max=1)
            omega = None if omega is None else omega + H.upper_step(z)
            P = torch.cat([P[..., :k], P[..., k:] @ _exp(kernels, z[:, k:, k:])], -1)
            X = logarithm(P, omega, X)
    found[places] = X
    return _velocity(found, k, top)


def _double(M: Tensor) -> Tensor:
    return M if M.is_mps else M.to(torch.promote_types(M.dtype, torch.float64))


def _misses(kernels: Backend, V: Tensor, Y: Tensor, euclidean: bool, eps: float) -> Tensor:
    return ~((_end(kernels, V, euclidean) - Y).abs().amax((-2, -1)) <= eps ** (2 / 3))


@torch.inference_mode()  # This spares each of many small operations some time.
def velocities(kernels: Backend, Y: Tensor, near: Tensor | None, euclidean: bool) -> Tensor:
    """Those of geodesics to Y, or NaN where the exponential of what was found misses Y."""
    dtype, eps, Y = Y.dtype, torch.finfo(Y.dtype).eps, _double(Y)
    tolerance = 8 * Y.shape[-2] * (eps if Y.dtype == dtype else eps / 64)

    if euclidean and near is None:
        V, rough, is_lost = torch.empty_like(Y), torch.zeros_like(Y), Y[:, 0, 0].isfinite()
        # Near the conjugate locus of X, Newton's method needs a closer start.
        for miss in (0.03, 1e-5, tolerance):
            rough[is_lost] = guess = _shoot(kernels, Y[is_lost], rough[is_lost], miss)
            V[is_lost] = _solve(kernels, Y[is_lost], guess, True, tolerance, _STEPS_AFTER_SHOOTING)
            if not (is_lost := _misses(kernels, V, Y, True, eps)).any():
                break
    else:
        near = None if near is None else _double(near)
        V = _solve(kernels, Y, near, euclidean, tolerance, _MOST_STEPS)
        is_lost = _misses(kernels, V, Y, euclidean, eps)
    return V.masked_fill_(is_lost[:, None, None], math.nan).to(dtype)


@torch.inference_mode()
def inverse_derivative(
    kernels: Backend, V: Tensor, R: Tensor, euclidean: bool, adjoint: bool
) -> tuple[Tensor, Tensor]:
    """The change of V that moves its end by R, or the adjoint map. It also marks singular ones."""
    dtype, eps, V, R = V.dtype, torch.finfo(V.dtype).eps, _double(V), _double(R)
    (_, m, k), top = V.shape, 1 + euclidean
    X, mask = _generator(V, top), _mask(V, k, euclidean)
    H = _Newton(kernels, X, skew(V[:, :k]) if euclidean else None, mask)
    Q, twist = kernels.compose(H.factors), _exp(kernels, V[:, :k]) if euclidean else eye_like(V)
    bits = TRIVIALIZED_INVERSE ^ (BOTH_BACK * adjoint)
    Z = _generator(R, 2 / top) if adjoint else _generator(Q.mH @ R @ twist, 1)
    residual = kernels.apply(H.factors, Z.contiguous(), bits) * -mask
    size = dot(Z, Z).sqrt_()
    z = None
    if not euclidean and _is_native(kernels, X, k):
        z = solve_completion(kernels, X, residual, k, eps, _LONGEST_SOLUTION)
        miss = H(z) - residual
    if z is None or not (dot(miss, miss) <= (4 * m * eps * size) ** 2).all():
        z = least_residual(H, residual, eps * size, 4 * m * m)
        miss = H(z) - residual
    is_lost = ~(dot(miss, miss) <= eps * size**2) | (eps * dot(z, z) > size**2)
    Z = kernels.apply(H.factors, z.add_(Z).contiguous(), bits)
    result = Q @ _velocity(Z, k, 2) @ twist.mH if adjoint else _velocity(Z, k, top)
    return result.to(dtype), is_lost.flatten() | on_locus(H.factors)
