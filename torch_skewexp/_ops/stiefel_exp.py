"""Where a geodesic of frames ends. Frames have the shape (..., n, k), and orthonormal columns.

For a velocity W O + B, that is [W, I] times the first k columns of exp([[O, -B^H], [B, 0]]). For
the Euclidean metric this has 2 O, and the *twist* exp(-O) follows on the right.
"""

import torch
from torch import Tensor

from .._backends.policy import Policy
from .._math.gram import halves
from .._math.matrices import corrected
from . import exponential
from .exponential import d2exp, derivative, state_for
from .product import product
from .thin import thin, thin_series


def outside(W: Tensor, V: Tensor) -> Tensor:
    """The part of V that is orthogonal to the span of W."""
    return V - product(W, product(W.mH, V))


def _stacked(W: Tensor, V: Tensor, euclidean: bool) -> Tensor:
    """A velocity as `thin` takes it. Projecting twice leaves no rounding of O in the span of W."""
    M = product(W.mH, V)
    return torch.cat([2 * M if euclidean else M, outside(W, V - product(W, M))], -2)


def _joined(W: Tensor, columns: Tensor) -> Tensor:
    top, rest = halves(columns)
    return product(W, top) + rest


def exp(W: Tensor, V: Tensor, euclidean: bool, policy: Policy) -> Tensor:
    """Only the tangent part of V counts."""
    n, k = W.shape[-2:]
    if n == k or k == 0:
        return product(W, exponential.exp(product(W.mH, V), False, policy))
    if n < 2 * k:  # The whole n x n generator is then the smaller one.
        half = V if euclidean else (V + outside(W, V)) / 2
        Y = product(exponential.exp(product(2 * half, W.mH), False, policy), W)
    else:
        Y = _joined(W, thin(_stacked(W, V, euclidean), policy))
    if euclidean:
        Y = product(Y, exponential.exp(-product(W.mH, V), False, policy))
    return corrected(Y, multiply=product)


def second_derivative(
    W: Tensor, V: Tensor, B: Tensor, C: Tensor, euclidean: bool, policy: Policy
) -> Tensor:
    """That of `exp` in V, along B and C."""
    X, XB, XC = (_stacked(W, M, euclidean) for M in (V, B, C))
    columns = thin_series(X, [XB, XC], False, policy)
    if euclidean:
        A, AB, AC = (-product(W.mH, M) for M in (V, B, C))
        state = state_for(A, policy)
        columns = (
            product(columns, exponential.exp(A, False, policy))
            + product(thin_series(X, [XB], False, policy), derivative(A, state, AC, False, policy))
            + product(thin_series(X, [XC], False, policy), derivative(A, state, AB, False, policy))
            + product(thin(X, policy), d2exp(A, AB, AC, False, policy))
        )
    return _joined(W, columns)


def second_derivative_adjoint(
    W: Tensor, V: Tensor, G: Tensor, C: Tensor, euclidean: bool, policy: Policy
) -> Tensor:
    """The adjoint of `second_derivative` in B, on the cotangent G."""
    X, XC, G = (
        _stacked(W, V, euclidean),
        _stacked(W, C, euclidean),
        torch.cat([product(W.mH, G), G], -2),
    )
    if not euclidean:
        top, rest = halves(thin_series(X, [G, XC], True, policy))
        return product(W, top) + outside(W, rest)
    A, AC = (-product(W.mH, M) for M in (V, C))
    state = state_for(A, policy)
    twist, change = exponential.exp(A, False, policy), derivative(A, state, AC, False, policy)
    top, rest = halves(
        thin_series(X, [product(G, twist.mH), XC], True, policy)
        + thin_series(X, [product(G, change.mH)], True, policy)
    )
    of_twist = derivative(
        A, state, product(thin_series(X, [XC], False, policy).mH, G), True, policy
    )
    of_twist = of_twist + d2exp(A, product(thin(X, policy).mH, G), AC, True, policy)
    return product(W, 2 * top - of_twist) + outside(W, rest)
