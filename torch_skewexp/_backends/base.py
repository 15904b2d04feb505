"""What every backend offers: three required methods, and others that a kernel may replace."""

import copy
import functools
from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from .._compat.precision import full_precision
from .._math import layouts
from .._math.blocks import pieces
from .._math.factors import DEXP, DEXP_ADJOINT, scale_angles
from .._math.matrices import cast, corrected, inner, skew
from .._math.skew_check import check_skew
from .saved import NOTHING, Saved, State, ThinResult, memo_parts, state_shape


def _factors_at_times(factors: Tensor, t: Tensor) -> Tensor:
    each = factors.unsqueeze(-3).expand(*t.shape, *factors.shape[-2:])
    return scale_angles(each, t[..., None, None]).contiguous()


class Backend(ABC):
    """Arguments are contiguous, of shape (..., rows, n), and share one batch shape and dtype."""

    name: str
    max_norm: float | None = None
    # Whether an exponential takes a host sync to read the norm, when there is no `max_norm`.
    reads_norm = False
    has_own_factors = True  # This is False if `factor` only hands its work to another backend.

    def within(self, max_norm: float) -> "Backend":
        bounded = copy.copy(self)
        bounded.max_norm = max_norm
        return bounded

    # The required core.

    @abstractmethod
    def factor(self, A: Tensor, check: bool) -> Tensor:
        """The factors of the skew part of A. With `check`, it refuses an A far from skew."""

    @abstractmethod
    def compose(self, factors: Tensor) -> Tensor:
        """exp(A) from the factors of A."""

    @abstractmethod
    def apply(self, factors: Tensor, X: Tensor, bits: int) -> Tensor:
        """The linear map of these bits, applied to X. _math/factors.py names the maps."""

    # The exponential and its derivative.

    def best_state(self, A: Tensor) -> State:
        """What this backend would save for a derivative, where no graph has a say."""
        return State.FACTORS

    def exp(self, A: Tensor, check: bool, save: State) -> tuple[Tensor, Saved]:
        """exp(A), and the state that is asked for or a smaller one. See Note [Saved states]."""
        factors = self.factor(A, check)
        saved = NOTHING if save is State.NOTHING else Saved(State.FACTORS, factors)
        return self.compose(factors), saved

    def derivative(self, A: Tensor, saved: Saved, X: Tensor, adjoint: bool) -> Tensor:
        """Dexp(A)[skew(X)], or its adjoint on X."""
        if saved.data is None or saved.state is State.NOTHING:
            factors = self.factor(A, False)
        else:
            factors = saved.data[..., : state_shape(State.FACTORS, A)[-2], :]
        return self.apply(factors, X, DEXP_ADJOINT if adjoint else DEXP)

    def invert(self, factors: Tensor, X: Tensor, bits: int) -> tuple[Tensor, bool]:
        """As `apply` for an inverse map, and whether any matrix may be on the conjugate locus."""
        return self.apply(factors, X, bits), True

    def exp_at_times(self, factors: Tensor, t: Tensor) -> Tensor:
        """exp(t A), of shape (..., T, n, n), for time points t of shape (..., T)."""
        return self.compose(_factors_at_times(factors, t))

    def exp_at_times_adjoint(
        self, A: Tensor, factors: Tensor, t: Tensor, G: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The gradients in A and in t, for the cotangent G."""
        D = self.apply(_factors_at_times(factors, t), G, DEXP_ADJOINT)
        return skew((D * t[..., None, None]).sum(-3)), inner(D, skew(A).unsqueeze(-3))

    # Layouts and products.

    def to_skew(self, stored: Tensor, layout: int, check: bool, t: Tensor | None = None) -> Tensor:
        """The skew matrix that is stored in this layout. `check` and its t are for the full one."""
        if check:
            check_skew(stored, t)
        return layouts.to_skew(stored, layout).contiguous()

    def to_skew_adjoint(self, G: Tensor, layout: int) -> Tensor:
        return layouts.to_skew_adjoint(G, layout).contiguous()

    @full_precision
    def multiply(self, A: Tensor, B: Tensor, out: Tensor | None = None) -> Tensor:
        """A @ B, for any strides. The result is contiguous, or is `out`, whose rows must be."""
        return A @ B if out is None else out.copy_(A @ B)

    def exact_product(self, A: Tensor, B: Tensor) -> Tensor:
        """As `multiply`, but its error may be relative to the norms of A and B."""
        return self.multiply(A, B)

    @full_precision
    def corrected(self, W: Tensor) -> Tensor:
        """Newton and Schulz's step towards orthonormal columns."""
        return corrected(W)

    # All that a square layer or an adapter needs, which a library can do in one call.

    def weight(self, X: Tensor, base: Tensor, save: bool) -> tuple[Tensor, Saved]:
        """base @ exp(A) for the layout LOWER. With `save`, also the memo of `memo_parts`."""
        A = self.to_skew(X, layouts.LOWER, False)
        Q, saved = self.exp(A, False, self.best_state(A) if save else State.NOTHING)
        if save:
            parts = [A, base] if saved.data is None else [A, base, saved.data]
            saved = saved._replace(data=torch.cat([part.flatten() for part in parts]))
        return self.multiply(base, Q), saved

    def weight_adjoint(self, memo: Saved, G: Tensor) -> Tensor:
        """The gradient in X, for the cotangent G of the weight."""
        A, base, saved = memo_parts(memo, G)
        gradient = self.derivative(A, saved, self.multiply(base.mH, G), True)
        return self.to_skew_adjoint(gradient, layouts.LOWER)

    def apply_blocks(self, x: Tensor, Q: Tensor, transposed: bool) -> Tensor:
        """x times the blocks Q, as in `_math/blocks.py`. The result has the dtype of x."""
        y, blocks = x.new_empty(x.shape), Q.mT if transposed else Q
        for rows, out in zip(pieces(x, Q), pieces(y, Q), strict=True):
            if x.dtype == Q.dtype:
                self.multiply(rows, blocks, out)
            else:
                rows = rows.to(Q.dtype)
                out.copy_(self.multiply(rows, blocks, torch.empty_like(rows)))
        return y

    def apply_blocks_adjoint(
        self, x: Tensor, Q: Tensor, G: Tensor, transposed: bool, needs_dx: bool
    ) -> tuple[Tensor | None, Tensor]:
        """The gradients in x, if that is needed, and in the blocks. G has the dtype of x."""
        left, right = (pieces(rows, Q) for rows in ((G, x) if transposed else (x, G)))
        pairs = zip(left, right, strict=True)
        shares = (self.multiply(cast(L, Q.dtype).mT, cast(R, Q.dtype)) for L, R in pairs)
        dQ = functools.reduce(Tensor.add_, shares).contiguous()
        return self.apply_blocks(G, Q, not transposed) if needs_dx else None, dQ

    def exp_of_packed(self, packed: Tensor, layout: int, save: bool) -> tuple[Tensor, Saved]:
        A = self.to_skew(packed, layout, False)
        return self.exp(A, False, self.best_state(A) if save else State.NOTHING)

    def packed_adjoint(self, packed: Tensor, layout: int, saved: Saved, G: Tensor) -> Tensor:
        A = self.to_skew(packed, layout, False)
        return self.to_skew_adjoint(self.derivative(A, saved, G, True), layout)

    def rotate(self, x: Tensor, packed: Tensor, layout: int, transposed: bool) -> Tensor:
        """As `apply_blocks`, from the blocks' generators."""
        return self.apply_blocks(x, self.exp_of_packed(packed, layout, False)[0], transposed)

    def rotate_adjoint(
        self, x: Tensor, packed: Tensor, G: Tensor, layout: int, transposed: bool, needs_dx: bool
    ) -> tuple[Tensor | None, Tensor]:
        """The gradients in x, if that is needed, and in the generators."""
        Q, saved = self.exp_of_packed(packed, layout, True)
        dx, dQ = self.apply_blocks_adjoint(x, Q, G, transposed, needs_dx)
        return dx, self.packed_adjoint(packed, layout, saved, dQ)

    # An optional kernel for a rectangular layer. Its base is the reflectors, taus and signs.

    def thin_weight(self, X: Tensor, base: Sequence[Tensor], save: bool) -> ThinResult:
        """Any strides will do, and there may be no base."""
        return None

    # Optional kernels for logarithms, as in csrc/skewexp.h. None leaves the work to the caller.

    def quick_log(self, Q: Tensor) -> tuple[Tensor, Tensor] | None:
        """The principal logarithms, and each one's drift, which is NaN where it has failed."""
        return None

    def quick_log_near(self, A: Tensor, near: Tensor) -> tuple[Tensor, Tensor | None] | None:
        """From the principal logarithms A to those near `near`, and a mask of any unsure ones."""
        return None

    def log_adjoint(self, Q: Tensor, A: Tensor, G: Tensor) -> Tensor | None:
        """The gradient in Q, for the cotangent G of its logarithm A."""
        return None

    def walk(
        self, factors: Tensor, noise: Tensor, start: Tensor, keep_turns: bool
    ) -> tuple[Tensor, Tensor] | None:
        """The logarithms along paths, and a mask of those that are far from the one before."""
        return None
