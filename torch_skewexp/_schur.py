"""The Schur form as an object, to factor once and use many times."""

import torch
from torch import Tensor

from ._autograd.angles import angles, frozen
from ._autograd.exponential import derivative, factor
from ._autograd.inverse import plane_map
from ._autograd.layouts import checked_skew
from ._autograd.time_points import exp_at_times
from ._backends.choice import setting
from ._checks import check_like, check_time_points
from ._compat.tracing import carries_derivative
from ._exponential import dexp_from, dexp_inv_from, generator
from ._math.angles import distance_to_locus
from ._math.batches import Nesting, broadcast
from ._math.factors import (
    DEXP,
    DEXP_ADJOINT,
    DEXP_INVERSE,
    INVERSE,
    TRIVIALIZED,
    TRIVIALIZED_INVERSE,
    sorted_planes,
)


class Schur:
    """What `schur` returns. Its methods broadcast their arguments against the batch of A."""

    def __init__(self, A: Tensor) -> None:
        ready = generator(A)
        self._dtype, self._backend = A.dtype, setting.backend
        self._factors = factor(ready, self._backend, check=True)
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
        t = nesting.nest(t, 1)[..., 0, 0]
        A = checked_skew(A, t, self._backend)
        return nesting.restore(exp_at_times(A, self._factors, t, self._backend)).to(self._dtype)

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
        if not carries_derivative(self._generator):
            return plane_map(*broadcast(self._factors, X), bits, self._backend).to(self._dtype)
        A, factors, X = broadcast(self._generator, self._factors, X)
        if bits == DEXP_ADJOINT:
            return derivative(A, factors, X, True, self._backend).to(self._dtype)
        function = dexp_inv_from if bits & INVERSE else dexp_from
        trivialized = bits in (TRIVIALIZED, TRIVIALIZED_INVERSE)
        return function(A, factors, X, trivialized, self._backend).to(self._dtype)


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
