"""The velocity of a geodesic between two frames, and its derivatives."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._backends import choose, through_cpu
from .._backends.base import Backend
from .._backends.linalg import qr
from .._backends.policy import Policy
from .._compat.host_sync import before_host_sync
from .._compat.precision import full_precision
from .._math.batches import where
from .._math.factors import no_factors
from .._math.gram import halves
from .._math.matrices import flat, power_of_two, skew
from . import logarithm
from .operator import Gradients, Rule, operator, total
from .product import product
from .stiefel_exp import second_derivative, second_derivative_adjoint
from .stiefel_newton import inverse_derivative, velocities

# From a backend and matrices in a small basis, this computes another one.
Solver = Callable[..., Tensor]


def log(W: Tensor, Y: Tensor, near: Tensor | None, euclidean: bool, policy: Policy) -> Tensor:
    """The velocity of a geodesic from W to Y. All have the same shape."""
    if W.shape[-2] > W.shape[-1]:
        return _log(W, Y, no_factors(W) if near is None else near, euclidean, policy)
    Q = product(W.mH, Y)
    guide = no_factors(Q) if near is None else skew(product(W.mH, near)).detach()
    try:
        return product(W, logarithm.log(Q, guide, False, policy))
    except ValueError:
        raise ValueError(
            f"the frames are square, and have opposite determinants{where(Q.det() < 0)}, so no "
            "path joins them: change the sign of one column"
        ) from None


def _complement(W: Tensor, rest: Tensor) -> tuple[Tensor, Tensor]:
    """Columns U that extend the frames W to hold `rest`, and the coordinates of that in [W, U]."""
    (n, k), inside = W.shape[-2:], W.mH @ rest
    if n >= k + rest.shape[-1]:
        U, T = qr(rest.baddbmm(W, inside, alpha=-1))
        # Where little of the rest is outside W, rounding has chosen U, and may have tilted it.
        if (W.mH @ U).abs().max() <= 20 * torch.finfo(W.dtype).eps * math.sqrt(n):
            return U, torch.cat([inside, T], -2)
    U, T = qr(torch.cat([W, rest], -1))
    return U[..., k:], torch.cat([inside, T[:, k:, k:]], -2)


@full_precision
def _in_small_basis(kernels: Backend, W: Tensor, solver: Solver, *others: Tensor) -> Tensor:
    """What the solver makes of the others in a basis that begins with W. NaN never reaches it."""
    shape, W, rest = W.shape, flat(W), flat(torch.cat(others, -1))
    poison = 0 * (W.sum((-2, -1), keepdim=True) + rest.sum((-2, -1), keepdim=True))
    if poison.any():
        eye = torch.eye(*shape[-2:], dtype=W.dtype, device=W.device)
        W, rest = W.where(poison == 0, eye), rest.where(poison == 0, eye.repeat(1, len(others)))
    U, coordinates = _complement(W, rest)
    top, below = halves(solver(kernels, *coordinates.split(shape[-1], -1)))
    return poison.baddbmm(W, top).baddbmm_(U, below).view(shape)


def _where_quickest(solver: Solver, policy: Policy, W: Tensor, *others: Tensor) -> Tensor:
    if W.numel() == 0:
        return torch.empty_like(W)
    before_host_sync(W)
    if policy.by_products(W) and through_cpu.is_quicker(W):
        return through_cpu.run(_in_small_basis, W, solver, *others)
    # The user's `max_norm` does not bound the generators of an iteration.
    return _in_small_basis(choose(Policy(policy.backend), W, 2 * W.shape[-1]), W, solver, *others)


def _turned(W: Tensor, dW: Tensor, M: Tensor) -> Tensor:
    """S M, for a skew n x n matrix S with S W = dW."""
    D = dW - product(W, product(W.mH, dW)) / 2
    return product(D, product(W.mH, M)) - product(W, product(D.mH, M))


def _turned_adjoint(W: Tensor, G: Tensor, M: Tensor) -> Tensor:
    D = product(G, product(M.mH, W)) - product(M, product(G.mH, W))
    return D - product(W, product(W.mH, D)) / 2


class Log(Rule):
    """For n > k. `near` has no rows if there is none.

    Rotating both frames rotates the logarithm. So a change of W counts as the opposite one of Y.
    """

    saves = "W", "Y", "result0"

    @staticmethod
    def kernel(W: Tensor, Y: Tensor, near: Tensor, euclidean: bool, policy: Policy) -> Tensor:
        def solver(kernels: Backend, end: Tensor, guess: Tensor | None = None) -> Tensor:
            V = velocities(kernels, end, guess, euclidean)
            if (is_lost := V[:, 0, 0].isnan()).any():
                warnings.warn(
                    f"{is_lost.sum()} of {len(V)} logarithms did not converge, and are NaN; the "
                    f"first is the one{where(is_lost.view(W.shape[:-2]))}. The frames may be too "
                    "far apart: pass a close guess as `near`, or use the canonical metric",
                    stacklevel=2,
                )
            return V

        return _where_quickest(solver, policy, W, Y, *([near] if near.shape[-2] else []))

    @staticmethod
    def vjp(
        G: Tensor, needed: Sequence[bool], W: Tensor, Y: Tensor, V: Tensor, *options: Any
    ) -> Gradients:
        U = _solve(W, V, G, True, *options)
        return _turned_adjoint(W, G, V) - _turned_adjoint(W, U, Y) if needed[0] else None, U, None

    @staticmethod
    def jvp(tangents: Gradients, W: Tensor, Y: Tensor, V: Tensor, *options: Any) -> Tensor:
        dW, dY, _ = tangents
        if dW is None:
            return _solve(W, V, dY, False, *options)
        return _turned(W, dW, V) + _solve(W, V, total(dY, -_turned(W, dW, Y)), False, *options)


class Solve(Rule):
    """The inverse of the derivative of `exp` in V, or its adjoint, on the tangent part of R.

    Its rules leave out how the tangent space at the end turns. So they hold only within those of
    `Log`, where R or whatever meets the result is tangent there.
    """

    saves = "W", "V", "R", "result0"

    @staticmethod
    def kernel(
        W: Tensor, V: Tensor, R: Tensor, adjoint: bool, euclidean: bool, policy: Policy
    ) -> Tensor:
        def solver(kernels: Backend, velocity: Tensor, change: Tensor) -> Tensor:
            Z, is_singular = inverse_derivative(kernels, velocity, change, euclidean, adjoint)
            if is_singular.any():
                warnings.warn(
                    f"the geodesic{where(is_singular.view(W.shape[:-2]))} ends at or near a "
                    "conjugate point, where the logarithm has no finite derivative. This one is "
                    "not reliable.",
                    stacklevel=2,
                )
            return Z

        scale = power_of_two(R.abs().amax((-2, -1), keepdim=True)) if R.numel() else 1
        return _where_quickest(solver, policy, W, V, R * (1 / scale)) * scale

    @staticmethod
    def vjp(G: Tensor, _: object, *saved: Any) -> Gradients:
        W, V, R, Z, adjoint, *options = saved
        U = _solve(W, V, G, not adjoint, *options)
        at_end, at_start = (Z, U) if adjoint else (U, Z)
        dV = -second_derivative_adjoint(W, V, at_end, at_start, *options)
        return (
            _turned_adjoint(W, G, Z) - _turned_adjoint(W, U, R) - _turned_adjoint(W, dV, V),
            dV,
            U,
        )

    @staticmethod
    def jvp(tangents: Gradients, *saved: Any) -> Tensor:
        W, V, R, Z, adjoint, *options = saved
        dW, dV, dR = (torch.zeros_like(W) if tangent is None else tangent for tangent in tangents)
        second = second_derivative_adjoint if adjoint else second_derivative
        dR = dR - _turned(W, dW, R) - second(W, V, Z, dV - _turned(W, dW, V), *options)
        return _turned(W, dW, Z) + _solve(W, V, dR, adjoint, *options)


_log = operator(
    "stiefel_log(Tensor W, Tensor Y, Tensor near, bool euclidean, str backend) -> Tensor", Log
)
_solve = operator(
    "stiefel_solve(Tensor W, Tensor V, Tensor R, bool adjoint, bool euclidean, str backend) "
    "-> Tensor",
    Solve,
)
