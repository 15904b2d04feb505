"""What every backend offers."""

from abc import ABC, abstractmethod

from torch import Tensor

from .._math.factors import DEXP, DEXP_ADJOINT, factor_shape


class Backend(ABC):
    """Arguments are contiguous, of shape (..., rows, n), and share one batch shape and dtype."""

    name: str

    @abstractmethod
    def factor(self, A: Tensor, check: bool) -> Tensor:
        """The factors of the skew part of A. With `check`, refuses an A far from skew."""

    @abstractmethod
    def compose(self, factors: Tensor) -> Tensor:
        """exp(A) from the factors of A."""

    @abstractmethod
    def apply(self, factors: Tensor, X: Tensor, bits: int) -> Tensor:
        """The linear map of these bits, applied to X."""

    def state_shape(self, A: Tensor) -> tuple[int, ...]:
        """Of what `exp` saves. It has no rows if `derivative` works from A alone."""
        return factor_shape(A)

    def exp(self, A: Tensor, check: bool) -> tuple[Tensor, Tensor]:
        """exp(A), and the state that `derivative` needs."""
        factors = self.factor(A, check)
        return self.compose(factors), factors

    def exp_alone(self, A: Tensor, check: bool) -> Tensor:
        """exp(A), when no derivative will follow."""
        return self.exp(A, check)[0]

    def derivative(self, A: Tensor, state: Tensor, X: Tensor, adjoint: bool) -> Tensor:
        """Dexp(A)[skew(X)] or its adjoint. `state` is from `exp`, or is the factors of A."""
        return self.apply(state, X, DEXP_ADJOINT if adjoint else DEXP)
