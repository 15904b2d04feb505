"""The exponential and its derivatives, as functions."""

from torch import Tensor

from ._autograd.angles import angles
from ._autograd.exponential import compose, derivative, exp, factor
from ._autograd.inverse import solve
from ._autograd.product import product
from ._backends import setting
from ._checks import companion, square, times
from ._math import matrices
from ._math.angles import distance_to_locus
from ._math.batches import broadcast
from ._math.factors import scale_angles


def skew(X: Tensor) -> Tensor:
    """The skew part (X - X^H) / 2 of X, of shape (..., n, n)."""
    return matrices.skew(square(X, "X")).to(X.dtype)


def expm(A: Tensor, *, t: float | Tensor | None = None, check: bool = True) -> Tensor:
    """The exponential of the skew part of A, of shape (..., n, n): a rotation, or a unitary matrix.

    An A that is far from skew is refused as a mistake, unless `check` is off. On a GPU the check
    waits for the device. The gradient is skew.

    With `t`, which broadcasts against the batch shape, it is exp(t A), from one factorization of
    each A, and differentiable in both.
    """
    ready = square(A, "A")
    if t is None:
        Q = exp(ready, bool(check), setting.name)
    else:
        M, factors, t = broadcast(
            ready, factor(ready, setting.name, check=bool(check)), times(t, ready)
        )
        Q = compose(t * M, scale_angles(factors, t.detach()), setting.name)
    return Q if ready is A else Q.to(A.dtype)


def _factored(A: Tensor, X: Tensor, name: str, always: bool) -> list[Tensor]:
    """A, its factors and X, on one batch. A is factored before it is broadcast."""
    ready = square(A, "A")
    X = companion(X, name, ready, A.dtype)
    return broadcast(ready, factor(ready, setting.name, check=True, always=always), X)


def dexp(A: Tensor, X: Tensor, *, trivialized: bool = False) -> Tensor:
    """The derivative of the exponential at A in the direction skew(X), all of shape (..., n, n).

    If `trivialized`, the result is multiplied by exp(-A) on the left, which makes it skew.
    """
    ready, factors, X = _factored(A, X, "X", always=bool(trivialized))
    D = derivative(ready, factors, X, False, setting.name)
    if trivialized:
        D = matrices.skew(product(compose(ready, factors, setting.name).mH, D))
    return D.to(A.dtype)


def dexp_adjoint(A: Tensor, G: Tensor) -> Tensor:
    """The adjoint of `dexp` at A on any G, all (..., n, n): the backward pass of `expm`."""
    return derivative(*_factored(A, G, "G", always=False), True, setting.name).to(A.dtype)


def dexp_inv(A: Tensor, D: Tensor, *, trivialized: bool = False) -> Tensor:
    """The skew X with dexp(A, X, trivialized=trivialized) nearest to D, all of shape (..., n, n).

    On the conjugate locus, to rounding, it warns and returns the solution of least norm.
    """
    ready, factors, D = _factored(A, D, "D", always=True)
    if not trivialized:
        D = product(compose(ready, factors, setting.name).mH, D)
    return solve(ready, factors, D, setting.name).to(A.dtype)


def conjugate_distance(A: Tensor) -> Tensor:
    """The distance in the 2-norm from A (..., n, n) to where `dexp` is singular, of shape (...).

    It is infinite for real n <= 2. It has a first derivative, and no second.
    """
    ready = square(A, "A")
    found = angles(ready, factor(ready, setting.name, check=True))
    distance = distance_to_locus(found, A.shape[-1], A.is_complex())
    return distance if A.is_complex() else distance.to(A.dtype)
