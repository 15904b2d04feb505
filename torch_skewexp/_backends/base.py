"""What every backend offers."""

import copy
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from .._math import layouts
from .._math.blocks import by_block, gradient_factors
from .._math.factors import DEXP, DEXP_ADJOINT, factor_shape, scale_angles
from .._math.matrices import inner, skew
from .._math.skew_check import check_skew
from .._torch.precision import full_precision


def _at_times(factors: Tensor, t: Tensor) -> Tensor:
    each = factors.unsqueeze(-3).expand(*t.shape, *factors.shape[-2:])
    return scale_angles(each, t[..., None, None]).contiguous()


def memo_parts(memo: Tensor, shape: torch.Size) -> tuple[Tensor, Tensor, Tensor]:
    """A, the base and the state, for a weight of this shape."""
    count = shape.numel()
    A, base, state = memo.tensor_split([count, 2 * count])
    return (
        A.view(shape),
        base.view(shape),
        state.view(*shape[:-2], len(state) * shape[-1] // count, shape[-1]),
    )


class Backend(ABC):
    """Arguments are contiguous, of shape (..., rows, n), and share one batch shape and dtype."""

    name: str
    max_norm: float | None = None  # as promised to `use_backend`
    # Whether an exponential reads the norm from the device, when none is promised.
    waits_for_norm = False

    def within(self, max_norm: float) -> "Backend":
        promised = copy.copy(self)
        promised.max_norm = max_norm
        return promised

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

    def exp_eagerly(self, A: Tensor, check: bool) -> tuple[Tensor, Tensor]:
        """As `exp`, where no graph records the state, so that it may have any shape."""
        return self.exp(A, check)

    def invert(self, factors: Tensor, X: Tensor, bits: int) -> tuple[Tensor, bool]:
        """As `apply` for an inverse map, and whether any matrix may be on the conjugate locus."""
        return self.apply(factors, X, bits), True

    def quick_log(self, Q: Tensor) -> tuple[Tensor, Tensor] | None:
        """As `skewexp_log` in csrc/skewexp.h. None leaves every matrix to the careful method."""
        return None

    def log_adjoint(self, Q: Tensor, A: Tensor, G: Tensor) -> Tensor | None:
        """The gradient in Q of its logarithm A. None leaves it to the operators."""
        return None

    def quick_log_near(
        self, principal: Tensor, near: Tensor
    ) -> tuple[Tensor, Tensor | None] | None:
        """As `skewexp_log_near`: the logarithms, and a mask of any unsure ones. None declines."""
        return None

    def walk(
        self, factors: Tensor, noise: Tensor, start: Tensor, keep_turns: bool
    ) -> tuple[Tensor, Tensor] | None:
        """As `skewexp_walk`: the logarithms, and a mask of the far ones. None declines."""
        return None

    def unfold(self, stored: Tensor, layout: int, check: bool, t: Tensor | None = None) -> Tensor:
        """The skew matrix that is stored in this layout. `check` and its t are for the full one."""
        if check:
            check_skew(stored, t)
        return layouts.unfold(stored, layout).contiguous()

    def fold(self, G: Tensor, layout: int) -> Tensor:
        """The adjoint of `unfold`."""
        return layouts.fold(G, layout).contiguous()

    @full_precision
    def multiply(self, A: Tensor, B: Tensor, out: Tensor | None = None) -> Tensor:
        """A @ B, for any strides. It is contiguous, or is `out`, whose rows must be."""
        return A @ B if out is None else out.copy_(A @ B)

    def weight(self, X: Tensor, base: Tensor, keep: bool) -> tuple[Tensor, Tensor | None]:
        """base @ exp(A) for the layout LOWER, and with `keep` a memo for `weight_adjoint`."""
        if not keep:
            return self.multiply(base, self.exp_stored(X, layouts.LOWER)), None
        A = self.unfold(X, layouts.LOWER, False)
        Q, state = self.exp_eagerly(A, False)
        return self.multiply(base, Q), torch.cat([A.flatten(), base.flatten(), state.flatten()])

    def weight_adjoint(self, memo: Tensor, G: Tensor) -> Tensor:
        A, base, state = memo_parts(memo, G.shape)
        return self.fold(self.derivative(A, state, self.multiply(base.mH, G), True), layouts.LOWER)

    def turn(self, x: Tensor, Q: Tensor, back: bool) -> Tensor:
        """The rows x times the blocks Q, as in `_math/blocks.py`. Both may have any strides."""
        y = Q.new_empty(x.shape)
        self.multiply(by_block(x, Q), Q.mT if back else Q, by_block(y, Q))
        return y

    def rotate(self, x: Tensor, packed: Tensor, layout: int, back: bool) -> Tensor:
        """The same, from the blocks' generators."""
        return self.turn(x, self.exp_stored(packed, layout), back)

    def exp_stored(self, stored: Tensor, layout: int) -> Tensor:
        return self.exp_alone(self.unfold(stored, layout, False), False)

    def rotate_adjoint(
        self, x: Tensor, packed: Tensor, G: Tensor, layout: int, back: bool, in_x: bool
    ) -> tuple[Tensor | None, Tensor]:
        """The gradients in x, if that is wanted, and in the generators."""
        A = self.unfold(packed, layout, False)
        Q, state = self.exp_eagerly(A, False)
        dA = self.derivative(A, state, self.multiply(*gradient_factors(x, G, Q, back)), True)
        return self.turn(G, Q, not back) if in_x else None, self.fold(dA, layout)

    def flow(self, factors: Tensor, t: Tensor) -> Tensor:
        """exp(t A), of shape (..., times, n, n), for t of shape (..., times)."""
        return self.compose(_at_times(factors, t))

    def flow_adjoint(
        self, A: Tensor, factors: Tensor, t: Tensor, G: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The gradients in A and in t."""
        D = self.apply(_at_times(factors, t), G, DEXP_ADJOINT)
        return skew((D * t[..., None, None]).sum(-3)), inner(D, skew(A).unsqueeze(-3))
