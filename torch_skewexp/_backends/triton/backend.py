"""The two backends on tensor cores: one for small matrices, and one for all others."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..._math.layouts import FULL, LOWER, dense_shape
from ..base import Backend
from ..matmul import Matmul
from ..one_launch import Launch, OneLaunch
from ..saved import NOTHING, Saved, State, ThinMemo, ThinResult, memo_parts
from . import blocks, large, product, small, thin
from .launch import real_size
from .product import Product, lengths_of, matrix, multiply
from .series import radius
from .stored import MULTIPLES

# A smaller product takes PyTorch less time than our three launches do.
_LEAST_FOR_PRODUCTS = 512


def _flat(M: Tensor) -> Tensor:
    return M.resolve_conj().reshape(-1, *M.shape[-2:])


class TensorCores(Matmul):
    """What does not depend on the size. `for_angles` gives the backend that factors a matrix."""

    name = "triton"
    has_own_factors = False

    def __init__(self, for_angles: Callable[[Tensor], Backend]) -> None:
        self.for_angles = for_angles

    def factor(self, A: Tensor, check: bool) -> Tensor:
        return self.for_angles(A).factor(A, check)

    def compose(self, factors: Tensor) -> Tensor:
        return self.for_angles(factors).compose(factors)

    def apply(self, factors: Tensor, X: Tensor, bits: int) -> Tensor:
        return self.for_angles(X).apply(factors, X, bits)

    def exact_product(self, A: Tensor, B: Tensor) -> Tensor:
        rows, depth, columns = *A.shape[-2:], B.shape[-1]
        if min(rows, depth, columns) < _LEAST_FOR_PRODUCTS or max(rows, depth) * columns >= 2**29:
            return self.multiply(A, B)
        return product.of_any_scale(_flat(A), _flat(B)).view(*A.shape[:-1], columns)

    def corrected(self, W: Tensor) -> Tensor:
        return product.corrected(_flat(W)).view(W.shape)

    def apply_blocks(self, x: Tensor, Q: Tensor, transposed: bool) -> Tensor:
        if not blocks.fits(x, Q):
            return super().apply_blocks(x, Q, transposed)
        return blocks.rotate(x, Q, transposed, True)[0]  # type: ignore[return-value]

    def apply_blocks_adjoint(
        self, x: Tensor, Q: Tensor, G: Tensor, transposed: bool, needs_dx: bool
    ) -> tuple[Tensor | None, Tensor]:
        if not blocks.fits(x, Q) or G.dtype != x.dtype:
            return super().apply_blocks_adjoint(x, Q, G, transposed, needs_dx)
        return blocks.rotate(G, Q, not transposed, needs_dx, x)  # type: ignore[return-value]

    def thin_weight(self, X: Tensor, base: Sequence[Tensor], save: bool) -> ThinResult:
        if not base:
            return super().thin_weight(X, base, save)
        reflectors, taus, signs = base
        numbers = taus.reshape(-1, X.shape[-1]), signs.reshape(-1, X.shape[-1])
        if (found := thin.weight(_flat(X), _flat(reflectors), *numbers, self.max_norm)) is None:
            return None
        return found[0].view(X.shape), found[1], ThinMemo(self._thin_gradient, thin.inputs)

    def _thin_gradient(self, saved: Sequence[Tensor], G: Tensor) -> Tensor:
        return thin.gradient(saved, _flat(G), self.max_norm).view(G.shape)


class Small(TensorCores, OneLaunch):
    def launch(self, call: Launch) -> Tensor:
        return small.run(call)


class Large(TensorCores):
    """One launch for each product. A batch with a NaN, or a norm above 1e4, goes to `Matmul`."""

    def best_state(self, A: Tensor) -> State:
        return State.STAGES

    def _measured(
        self, stored: Tensor, layout: int, A: Tensor, check: bool
    ) -> tuple[large.Measured, int] | None:
        """Fills A from what is stored, and counts its squarings. None if it is out of reach."""
        n, multiple, A = A.shape[-1], MULTIPLES[layout], _flat(A)
        surveys = large.convert(stored, A, (layout, FULL), (multiple, -multiple), check=check)
        bound = limit = large.LARGEST_ENTRY
        if self.max_norm is not None:
            inflation = large.MARGIN * (real_size(n, A) / 2) ** (1 / 8)
            bound = max(radius(n), self.max_norm * inflation)
            limit = min(limit, 2 * bound)
        measured = large.measure(A, bound, limit, surveys)
        if self.max_norm is None:
            bound, is_suspect = measured.read()
            if is_suspect or bound > large.LARGEST_ENTRY:
                return None
        return measured, large.squarings_for(bound, n)

    def _exp(
        self, found: tuple[large.Measured, int], identity: float, save: bool
    ) -> tuple[Tensor, Saved]:
        """The stages of many squarings would take much memory, and so are computed again."""
        keep = save and found[1] <= large.FEW_SQUARINGS
        Y, stages = large.exponential(*found, identity, keep=keep)
        return Y, Saved(State.STAGES, stages=stages) if keep else NOTHING

    def _stages(self, A: Tensor, saved: Saved) -> Sequence[Tensor] | None:
        if saved.stages:
            return [stage.contiguous() for stage in saved.stages]
        found = self._measured(A, FULL, torch.empty_like(A), False)
        return found and large.exponential(*found, 0.0, keep=True)[1]

    def exp(self, A: Tensor, check: bool, save: State) -> tuple[Tensor, Saved]:
        if (found := self._measured(A, FULL, torch.empty_like(A), check)) is None:
            return super().exp(A, check, State.NOTHING)
        Q, saved = self._exp(found, 1.0, save is State.STAGES)
        return Q.view(A.shape), saved

    def derivative(self, A: Tensor, saved: Saved, X: Tensor, adjoint: bool) -> Tensor:
        if (stages := self._stages(A, saved)) is None:
            return super().derivative(A, NOTHING, X, adjoint)
        if adjoint:
            return _adjoint(stages, _flat(X), torch.empty_like(X), FULL)
        lengths, D = lengths_of(_flat(X)), torch.empty_like(X)
        half = matrix(_flat(X), lengths).times(0.5)
        unit = large.derivative(stages, (half, half.adjoint().times(-1.0)))
        large.convert(unit, D, (FULL, FULL), (1.0, 0.0), lengths)
        return D

    def weight(self, X: Tensor, base: Tensor, save: bool) -> tuple[Tensor, Saved]:
        memo = X.new_empty(1 + save, *X.shape)
        if (found := self._measured(X, LOWER, memo[0], False)) is None:
            return super().weight(X, base, save)
        E, saved = self._exp(found, 0.0, save)
        frame = (matrix(_flat(memo[1].copy_(base) if save else base)),)
        W = multiply(E, [Product(frame, (matrix(E),), X.shape[-1])], 1.0, frame)
        return W.view(X.shape), saved._replace(data=memo.view(-1))

    def weight_adjoint(self, memo: Saved, G: Tensor) -> Tensor:
        A, base, saved = memo_parts(memo, G)
        if (stages := self._stages(A, saved)) is None:
            return super().weight_adjoint(memo, G)
        return _adjoint(stages, _flat(G), torch.empty_like(G), LOWER, _flat(base))

    def exp_of_packed(self, packed: Tensor, layout: int, save: bool) -> tuple[Tensor, Saved]:
        A = packed.new_empty(dense_shape(packed, layout))
        if (found := self._measured(packed, layout, A, False)) is None:
            return super().exp_of_packed(packed, layout, save)
        Q, saved = self._exp(found, 1.0, save)
        return Q.view(A.shape), saved

    def packed_adjoint(self, packed: Tensor, layout: int, saved: Saved, G: Tensor) -> Tensor:
        if not saved.stages:
            return super().packed_adjoint(packed, layout, saved, G)
        return _adjoint(saved.stages, _flat(G), torch.empty_like(packed), layout)


def _adjoint(
    stages: Sequence[Tensor], G: Tensor, result: Tensor, layout: int, base: Tensor | None = None
) -> Tensor:
    """The adjoint on G is the conjugate transpose of the derivative in the direction G^H."""
    lengths, multiple = lengths_of(G), MULTIPLES[layout]
    direction = matrix(G, lengths).adjoint()
    if base is not None:
        direction = matrix(multiply(G, [Product((direction,), (matrix(base),), G.shape[-1])]))
    D = large.derivative(stages, (direction,))
    large.convert(D, result, (FULL, layout), (-multiple, multiple), lengths)
    return result
