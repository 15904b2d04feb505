"""The backend of matrix products only, for devices on which factorizations are slow."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._math import polynomial
from .._math.factors import DEXP, DEXP_ADJOINT, empty_shape, no_factors
from .._math.matrices import skew
from .._math.skew_check import check_skew, far_from_skew, is_suspect
from .._torch.precision import full_precision
from .linalg import Linalg

_COUNT = len(polynomial.POWERS)


def _saved_powers(state: Tensor) -> Tensor:
    """An eager state has the rows of the powers of A, and one more row for each squaring."""
    n = state.shape[-1]
    return state.reshape(-1, *state.shape[-2:])[:, : _COUNT * n].unflatten(1, (_COUNT, n))


def _skew_powers(A: Tensor, powers: Tensor) -> Tensor:
    """A difference that overflows only sends its matrix out of reach."""
    torch.sub(A, A.mH, out=powers[0, 0].view(A.shape)).mul_(0.5)
    return polynomial.raise_powers(powers)


class Matmul(Linalg):
    """Factors, for the functions that need them and for norms out of reach, are torch.linalg's."""

    name = "matmul"
    waits_for_norm = True

    def state_shape(self, A: Tensor) -> tuple[int, ...]:
        return empty_shape(A)

    def exp(self, A: Tensor, check: bool) -> tuple[Tensor, Tensor]:
        return self.exp_alone(A, check), A.new_zeros(self.state_shape(A))

    def exp_alone(self, A: Tensor, check: bool) -> Tensor:
        return self.exp_keeping(A, check, False)[0]

    def exp_eagerly(self, A: Tensor, check: bool) -> tuple[Tensor, Tensor]:
        return self.exp_keeping(A, check, True)

    @full_precision
    def exp_keeping(self, A: Tensor, check: bool, keep: bool) -> tuple[Tensor, Tensor]:
        if A.numel() == 0:
            return torch.empty_like(A), no_factors(A)
        powers = _skew_powers(A, polynomial.empty_powers(A, 0))
        squarings, far = self.survey(A, powers, check)
        E = polynomial.expm1(powers, squarings)[0]
        for _ in range(math.ceil(squarings / polynomial.MAX_SQUARINGS)):
            # Each squaring doubled the loss of orthogonality. This is Newton and Schulz's step.
            defect = (E + E.mH).baddbmm_(E.mH, E)
            E = torch.add(E, defect, alpha=-0.5).baddbmm_(E, defect, alpha=-0.5)
        Q, state = E.view(A.shape).clone(), no_factors(A)
        Q.diagonal(dim1=-2, dim2=-1).add_(1)
        if keep and (far is None or self.max_norm is not None):
            state = A.new_empty((*A.shape[:-2], _COUNT * A.shape[-1] + squarings, A.shape[-1]))
            _saved_powers(state).copy_(powers[:, 0].transpose(0, 1))
        return self.mend(Q, far, lambda: self.compose(self.factor(A[far], False))), state

    @full_precision
    def derivative(self, A: Tensor, state: Tensor, X: Tensor, adjoint: bool) -> Tensor:
        """The adjoint on X is the conjugate transpose of the derivative in the direction X^H."""
        if A.numel() == 0:
            return torch.empty_like(A)
        powers, scale = polynomial.empty_powers(A, 1), polynomial.scale_of(X)
        torch.div(X.mH if adjoint else skew(X), scale, out=powers[0, 1].view(A.shape))
        squarings, far = state.shape[-2] - _COUNT * A.shape[-1], None
        if squarings >= 0:
            powers[:, 0].copy_(_saved_powers(state).transpose(0, 1))
            polynomial.raise_powers(powers, 1)
        else:
            _skew_powers(A, powers)
        if squarings < 0 or self.max_norm is not None:
            squarings, far = self.survey(A, powers, False)
        D = polynomial.expm1(powers, squarings)[1].view(A.shape)
        D = (D - D.mH).mul_(-0.5).mul_(scale) if adjoint else D * scale
        bits = DEXP_ADJOINT if adjoint else DEXP
        return self.mend(D, far, lambda: self.apply(self.factor(A[far], False), X[far], bits))

    def survey(self, A: Tensor, powers: Tensor, check: bool) -> tuple[int, Tensor | None]:
        """The number of squarings, and a mask of any matrices that they do not serve."""
        promised = self.max_norm is not None
        flags = [is_suspect(A).any()] if check and not promised else []
        bound, far, suspect = polynomial.survey(powers, self.max_norm, *flags)
        if any(suspect):
            check_skew(A)
        if far is not None:
            far = far.view(A.shape[:-2])
            far = far | far_from_skew(A) if check and promised else far
        return polynomial.squarings_for(bound, 1), far

    def mend(self, Y: Tensor, far: Tensor | None, by_factors: Callable[[], Tensor]) -> Tensor:
        if far is not None and self.max_norm is not None:
            Y.masked_fill_(far[..., None, None], math.nan)
        elif far is not None:
            Y[far] = by_factors()
        return Y

    def unfold(self, stored: Tensor, layout: int, check: bool, t: Tensor | None = None) -> Tensor:
        if not check or self.max_norm is None:
            return super().unfold(stored, layout, check, t)
        A = super().unfold(stored, layout, False)
        return A.masked_fill_(far_from_skew(stored)[..., None, None], math.nan)
