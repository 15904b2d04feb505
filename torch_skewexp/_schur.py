"""The Schur form as an object, to factor once and use many times."""

import warnings

import torch
from torch import Tensor

from ._autograd.exponential import factor
from ._autograd.inverse import plane_map
from ._autograd.layouts import checked_skew
from ._autograd.time_points import exp_at_times
from ._backends.choice import setting
from ._checks import check_like, check_time_points
from ._compat.tracing import carries_derivative, run_when_traced
from ._exponential import generator
from ._math.angles import distance_to_locus
from ._math.batches import Nesting, broadcast
from ._math.factors import (
    DEXP,
    DEXP_ADJOINT,
    DEXP_INVERSE,
    TRIVIALIZED,
    TRIVIALIZED_INVERSE,
    angles_of,
    sorted_planes,
)
from ._math.matrices import skew


class Schur:
    """What `schur` returns. Its methods broadcast their arguments against the batch of A."""

    def __init__(self, A: Tensor) -> None:
        ready = generator(A).detach()
        self._dtype, self._backend = A.dtype, setting.backend
        self._factors = factor(ready, self._backend, check=True)
        self._generator = ready.clone()

    @property
    def angles(self) -> Tensor:
        """Descending: n // 2 that are not negative, or for a complex A n of either sign."""
        n, angles = self._factors.shape[-1], sorted_planes(self._factors).angles
        return angles if self._dtype.is_complex else angles[..., : n // 2].to(self._dtype)

    @property
    def vectors(self) -> Tensor:
        """An orthogonal R (..., n, n) whose columns 2j and 2j + 1 span plane j.

        R^T A R has the blocks [[0, -angle], [angle, 0]]. For odd n, A maps the last column to zero.
        For a complex A it is a unitary V, and A = V diag(i angles) V^H.
        """
        n, rows = self._factors.shape[-1], sorted_planes(self._factors).rows
        if self._dtype.is_complex:
            return rows.mH.resolve_conj()
        rows = torch.stack(rows.tensor_split(2, -2), -2).flatten(-3, -2)
        return rows[..., :n, :].mT.to(self._dtype)

    def expm(self, t: float | Tensor = 1) -> Tensor:
        """exp(t A). A tensor `t` broadcasts against the batch shape, and may require a gradient."""
        A = self._generator
        nesting = Nesting(A, t := check_time_points(t, A))
        t = nesting.nest(t, 1)[..., 0, 0]
        # On a GPU, checking A again for these time points would cost a host sync.
        A = checked_skew(A, t, self._backend) if A.is_cpu else skew(A)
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
        angles, n = angles_of(self._factors), self._factors.shape[-1]
        distance = distance_to_locus(angles, n, self._dtype.is_complex)
        return distance if self._dtype.is_complex else distance.to(self._dtype)

    def _map(self, X: Tensor, name: str, bits: int) -> Tensor:
        X = check_like(X, name, self._generator, self._dtype)
        return plane_map(*broadcast(self._factors, X), bits, self._backend).to(self._dtype)


@run_when_traced
def _warn_of_lost_gradient() -> None:
    warnings.warn(
        "schur(A) is constant in A, so no derivative reaches A through it: use expm(A, t=...) and "
        "the dexp functions, which are differentiable in A, or pass A.detach()",
        stacklevel=3,
    )


def schur(A: Tensor) -> Schur:
    """Factors the skew part of A once, to use it many times.

    The result is constant in A, and there is a warning if A requires a gradient.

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
    factors = Schur(A)
    if carries_derivative(A):
        _warn_of_lost_gradient()
    return factors
