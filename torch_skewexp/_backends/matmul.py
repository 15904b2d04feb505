"""The backend of matrix products only, for devices on which factorizations are slow."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._math import polynomial
from .._math.factors import (
    DEXP,
    DEXP_ADJOINT,
    empty_shape,
    no_factors,
)
from .._math.matrices import far_from_skew, not_skew, skew
from .._torch.precision import full_precision
from .linalg import Linalg


class Matmul(Linalg):
    """Factors, for the functions that need them and for norms out of reach, are torch.linalg's."""

    name = "matmul"

    def state_shape(self, A: Tensor) -> tuple[int, ...]:
        return empty_shape(A)

    @full_precision
    def exp(self, A: Tensor, check: bool) -> tuple[Tensor, Tensor]:
        def finish(E: Tensor, squarings: int) -> Tensor:
            if squarings > 0:  # each doubled the loss of orthogonality: one Newton-Schulz step
                defect = (E + E.mH).baddbmm_(E.mH, E)
                Q = torch.add(E, defect, alpha=-0.5).baddbmm_(E, defect, alpha=-0.5)
            else:
                Q = E.clone()
            Q.diagonal(dim1=-2, dim2=-1).add_(1)
            return Q

        def factorize(far: Tensor) -> Tensor:
            return self.compose(self.factor(A[far], False))

        return _evaluate(A, skew(A), [], check, finish, factorize), no_factors(A)

    @full_precision
    def derivative(self, A: Tensor, state: Tensor, X: Tensor, adjoint: bool) -> Tensor:
        if A.numel() == 0:
            return torch.empty_like(A)
        X, scale = polynomial.normalized(X)

        def factorize(far: Tensor) -> Tensor:
            return self.apply(self.factor(A[far], False), X[far], DEXP_ADJOINT if adjoint else DEXP)

        if adjoint:  # Dexp(A)* = Dexp(A^H)
            D = _evaluate(A, skew(A.mH), [X], False, lambda E, _: skew(E), factorize)
        else:
            D = _evaluate(A, skew(A), [skew(X)], False, lambda E, _: E.clone(), factorize)
        return D.mul_(scale)


def _evaluate(
    A: Tensor,
    generator: Tensor,
    directions: Sequence[Tensor],
    check: bool,
    finish: Callable[[Tensor, int], Tensor],
    factorize: Callable[[Tensor], Tensor],
) -> Tensor:
    """The polynomial on every matrix, overwritten where the norm is huge or not a number."""
    if A.numel() == 0:
        return torch.empty_like(A)
    powers = polynomial.jet_of(generator, directions)
    bounds = polynomial.raise_powers(powers)
    bound, any_far, *refused = polynomial.survey(bounds, *([far_from_skew(A)] if check else []))
    if any(refused):
        raise not_skew(A)
    squarings = polynomial.squarings_for(bound, len(directions))
    result = finish(polynomial.expm1(powers, squarings)[-1], squarings)
    result = result.view(A.shape).detach()  # autograd lets no one write to a node's view
    if any_far:
        far = ~(bounds <= polynomial.REACH).view(A.shape[:-2])
        result[far] = factorize(far)
    return result
