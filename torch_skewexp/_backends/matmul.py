"""The backend of matrix products only, for devices on which factorizations are slow."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._compat.precision import full_precision
from .._math import gram, polynomial
from .._math.factors import DEXP, DEXP_ADJOINT
from .._math.matrices import corrected, skew
from .._math.reflections import Reflections
from .._math.skew_check import check_skew, is_suspect
from .._switch import GRAM_FORM
from . import through_cpu
from .linalg import Linalg
from .saved import NOTHING, Saved, State, ThinMemo, ThinResult


def _fill_powers(A: Tensor, powers: Tensor) -> Tensor:
    """The powers of the skew part of A. If that overflows, its matrix is merely out of reach."""
    torch.sub(A, A.mH, out=powers[0, 0].view(A.shape)).mul_(0.5)
    return polynomial.raise_powers(powers)


class Matmul(Linalg):
    """The exponential is a polynomial. Factors are the CPU library's, or else torch.linalg's."""

    name = "matmul"
    reads_norm = True

    def factor(self, A: Tensor, check: bool) -> Tensor:
        if through_cpu.is_quicker(A):
            return through_cpu.run(lambda cpu, A: cpu.factor(A, check), A)
        return super().factor(A, check)

    def best_state(self, A: Tensor) -> State:
        return State.POWERS

    @full_precision
    def exp(self, A: Tensor, check: bool, save: State) -> tuple[Tensor, Saved]:
        if A.numel() == 0:
            return torch.empty_like(A), NOTHING
        powers = _fill_powers(A, polynomial.empty_powers(A, 0))
        squarings, out_of_reach = self._count_squarings(A, powers, check)
        Q, saved = polynomial.expm1(powers, squarings)[0].view(A.shape).clone(), NOTHING
        Q.diagonal(dim1=-2, dim2=-1).add_(1)
        for _ in range(math.ceil(squarings / polynomial.MAX_SQUARINGS)):
            Q = corrected(Q)  # Each squaring has doubled the loss of orthogonality.
        if save is State.POWERS and (out_of_reach is None or self.max_norm is not None):
            saved = Saved(State.POWERS, None, squarings, [powers])
        self._replace(Q, out_of_reach, lambda far: self.compose(self.factor(A[far], False)))
        return Q, saved

    @full_precision
    def derivative(self, A: Tensor, saved: Saved, X: Tensor, adjoint: bool) -> Tensor:
        """The adjoint on X is the conjugate transpose of the derivative in the direction X^H."""
        if A.numel() == 0:
            return torch.empty_like(A)
        powers, scale = polynomial.empty_powers(A, 1), polynomial.scale_of(X)
        torch.div(X.mH if adjoint else skew(X), scale, out=powers[0, 1].view(A.shape))
        squarings, out_of_reach = saved.squarings, None
        if saved.state is State.POWERS:
            powers[:, :1].copy_(saved.stages[0])
            polynomial.raise_powers(powers, 1)
        else:
            _fill_powers(A, powers)
        if saved.state is not State.POWERS or self.max_norm is not None:
            squarings, out_of_reach = self._count_squarings(A, powers, False)
        D = polynomial.expm1(powers, squarings)[1].view(A.shape)
        D = (D - D.mH).mul_(-0.5).mul_(scale) if adjoint else D * scale
        bits = DEXP_ADJOINT if adjoint else DEXP
        self._replace(
            D, out_of_reach, lambda far: self.apply(self.factor(A[far], False), X[far], bits)
        )
        return D

    def _count_squarings(self, A: Tensor, powers: Tensor, check: bool) -> tuple[int, Tensor | None]:
        """The number of squarings, and a mask of any matrices that they do not serve."""
        is_bounded = self.max_norm is not None
        flags = [is_suspect(A).any()] if check and not is_bounded else []
        bound, out_of_reach, suspect = polynomial.measure(powers, self.max_norm, *flags)
        if any(suspect):
            check_skew(A)
        if out_of_reach is not None:
            out_of_reach = out_of_reach.view(A.shape[:-2])
            if check and is_bounded:
                out_of_reach = out_of_reach | is_suspect(A)
        return polynomial.squarings_for(bound, 1), out_of_reach

    def _replace(
        self, Y: Tensor, out_of_reach: Tensor | None, by_factors: Callable[[Tensor], Tensor]
    ) -> None:
        """Matrices out of reach are factored. `max_norm` forbids that, and then they are NaN."""
        if out_of_reach is not None and self.max_norm is not None:
            Y.masked_fill_(out_of_reach[..., None, None], math.nan)
        elif out_of_reach is not None:
            Y[out_of_reach] = by_factors(out_of_reach)

    def to_skew(self, stored: Tensor, layout: int, check: bool, t: Tensor | None = None) -> Tensor:
        if not check or self.max_norm is None:
            return super().to_skew(stored, layout, check, t)
        A = super().to_skew(stored, layout, False)
        return A.masked_fill_(is_suspect(stored, t)[..., None, None], math.nan)

    @full_precision
    def thin_weight(self, X: Tensor, base: Sequence[Tensor], save: bool) -> ThinResult:
        """The Gram form. The backward pass reuses its powers, and so its host sync."""
        if not (gram.is_thin(X) and GRAM_FORM.taken()):
            return None
        if not (found := gram.measure(A := gram.thin_form(X), self.max_norm)):
            return None
        (powers, bound), W = found, gram.columns(A, *found)
        memo = ThinMemo(functools.partial(_thin_gradient, bound), _thin_inputs)
        if not base:
            return W, [A, powers], memo
        reflections = Reflections.of(base, torch.matmul)
        return reflections.times(W), [A, powers, *reflections[:3]], memo


@full_precision
def _thin_gradient(bound: float, saved: Sequence[Any], G: Tensor) -> Tensor:
    A, powers, *base = saved
    G = Reflections(*base).adjoint_times(G) if base else G
    return gram.thin_form(gram.gradient(A, powers, bound, G))


def _thin_inputs(saved: Sequence[Any], _: Tensor) -> list[Tensor]:
    A, _, *base = saved
    top, below = gram.halves(A)
    X = torch.cat([top / 2, below], -2)
    return [X, *Reflections(*base).as_stored()] if base else [X]
