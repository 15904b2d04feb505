"""The Schur form as an object, to factor once and use many times, and what needs that form."""

import torch
from torch import Tensor

from .._backends.policy import setting
from .._compat.tracing import is_traced
from .._math.batches import Nesting, broadcast
from .._math.factors import (
    DEXP,
    DEXP_ADJOINT,
    DEXP_INVERSE,
    INVERSE,
    TRIVIALIZED,
    TRIVIALIZED_INVERSE,
    distance_to_locus,
    sorted_planes,
)
from .._ops.exponential import compose, derivative, factor
from .._ops.layouts import checked_skew
from .._ops.operator import needs_node
from .._ops.product import product
from .._ops.schur import angles, exp_at_times, frozen, plane_map, solve
from .checks import check_like, check_time_points
from .exponential import dexp_from, generator


class Schur:
    """What `schur` returns. Its methods broadcast their arguments against the batch of A."""

    def __init__(self, A: Tensor) -> None:
        ready = generator(A)
        self._dtype, self._policy = A.dtype, setting.policy
        self._factors = factor(ready, self._policy, check=True)
        self._generator = ready.clone()

    @property
    def angles(self) -> Tensor:
        """Descending: n // 2 that are not negative, or for a complex A n of either sign."""
        n, found = self._factors.shape[-1], angles(self._generator, self._factors)
        if self._dtype.is_complex:
            return found.sort(dim=-1, descending=True, stable=True).values
        found = found.abs().sort(dim=-1, descending=True, stable=True).values
        return found[..., : n // 2].to(self._dtype)

    @property
    def vectors(self) -> Tensor:
        """An orthogonal R (..., n, n) whose columns 2j and 2j + 1 span plane j.

        R^T A R has the blocks [[0, -angle], [angle, 0]]. For odd n, A maps the last column to zero.
        For a complex A it is a unitary V, and A = V diag(i angles) V^H. It has no derivative.
        """
        n, rows = (
            self._factors.shape[-1],
            sorted_planes(frozen(self._generator, self._factors)).rows,
        )
        if self._dtype.is_complex:
            return rows.mH.resolve_conj()
        rows = torch.stack(rows.tensor_split(2, -2), -2).flatten(-3, -2)
        return rows[..., :n, :].mT.to(self._dtype)

    def expm(self, t: float | Tensor = 1) -> Tensor:
        """exp(t A). A tensor `t` broadcasts against the batch shape, and may require a gradient."""
        A = self._generator
        nesting = Nesting(A, t := check_time_points(t, A))
        t = nesting.nest(t, 1).flatten(-3)
        A = checked_skew(A, t, self._policy)
        return nesting.restore(exp_at_times(A, self._factors, t, self._policy)).to(self._dtype)

    def dexp(self, X: Tensor, *, trivialized: bool = False) -> Tensor:
        """As `torch_skewexp.dexp`, for X of shape (..., n, n)."""
        return self._map(X, "X", TRIVIALIZED if trivialized else DEXP)

    def dexp_adjoint(self, G: Tensor) -> Tensor:
        """As `torch_skewexp.dexp_adjoint`, for G of shape (..., n, n)."""
        return self._map(G, "G", DEXP_ADJOINT)

    def dexp_inv(self, D: Tensor, *, trivialized: bool = False) -> Tensor:
        """As `torch_skewexp.dexp_inv`, for D of shape (..., n, n)."""
        return self._map(D, "D", TRIVIALIZED_INVERSE if trivialized else DEXP_INVERSE)

    def conjugate_distance(self) -> Tensor:
        """As `torch_skewexp.conjugate_distance`, of shape (...)."""
        found, n = angles(self._generator, self._factors), self._factors.shape[-1]
        distance = distance_to_locus(found, n, self._dtype.is_complex)
        return distance if self._dtype.is_complex else distance.to(self._dtype)

    def _map(self, X: Tensor, name: str, bits: int) -> Tensor:
        X = check_like(X, name, self._generator, self._dtype)
        # A traced graph may later be differentiated in A, even if A needs no gradient now.
        if not (needs_node([self._generator]) or is_traced([self._generator])):
            return plane_map(*broadcast(self._factors, X), bits, self._policy).to(self._dtype)
        A, factors, X = broadcast(self._generator, self._factors, X)
        if bits == DEXP_ADJOINT:
            return derivative(A, factors, X, True, self._policy).to(self._dtype)
        if not bits & INVERSE:
            return dexp_from(A, factors, X, bits == TRIVIALIZED, self._policy).to(self._dtype)
        if bits == DEXP_INVERSE:
            X = product(compose(A, factors, self._policy).mH, X)
        return solve(A, factors, X, self._policy).to(self._dtype)


def schur(A: Tensor) -> Schur:
    """Factors the skew part of A once, to use it many times.

    All but its vectors are differentiable in A, as the functions of the same names are.

    Args:
        A: skew, of shape `(..., n, n)`, real or complex.

    Returns:
        An object with the angles and vectors of A, and its exponential and `dexp` family.

    Raises:
        TypeError: for what is not a dense floating-point tensor.
        ValueError: if A is not square, or is far from skew.

    Examples:
        >>> factors = se.schur(se.skew(torch.randn(5, 5)))
        >>> factors.angles.shape, factors.expm(torch.linspace(0, 1, 9)).shape
        (torch.Size([2]), torch.Size([9, 5, 5]))
    """
    return Schur(A)


def dexp_inv(A: Tensor, D: Tensor, *, trivialized: bool = False) -> Tensor:
    """The inverse of `dexp` at A.

    On the conjugate locus, to rounding, it warns and returns the solution of least norm.

    Args:
        A: skew, of shape `(..., n, n)`.
        D: a change of the exponential, of shape `(..., n, n)`. The batch shapes broadcast.
        trivialized: as in `dexp`.

    Returns:
        The skew X, of shape `(..., n, n)`, whose `dexp` is nearest to D.

    Raises:
        TypeError: for what is not a dense floating-point tensor, or two dtypes.
        ValueError: if A is far from skew, or the shapes or devices do not go together.

    Examples:
        >>> A, X = se.skew(torch.rand(2, 4, 4))
        >>> torch.allclose(se.dexp_inv(A, se.dexp(A, X)), X, atol=1e-5)
        True
    """
    return Schur(A).dexp_inv(D, trivialized=trivialized)


def conjugate_distance(A: Tensor) -> Tensor:
    """The distance in the 2-norm from A to where `dexp` is singular.

    It has a first derivative, and no second.

    Args:
        A: skew, of shape `(..., n, n)`.

    Returns:
        Real distances, of shape `(...)`. They are infinite for real n <= 2.

    Raises:
        TypeError: for what is not a dense floating-point tensor.
        ValueError: if A is not square, or is far from skew.

    Examples:
        >>> se.conjugate_distance(torch.zeros(4, 4))
        tensor(3.1416)
    """
    return Schur(A).conjugate_distance()
