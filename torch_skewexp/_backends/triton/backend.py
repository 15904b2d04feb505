"""The two backends on tensor cores: one for small matrices, and one for all others."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..base import Backend
from ..matmul import Matmul
from ..one_launch import Launch, OneLaunch
from ..saved import State, ThinMemo, ThinResult
from . import blocks, large, product, small, thin

# A smaller product takes PyTorch less time than our three launches do.
_LEAST_FOR_PRODUCTS = 512


def _flat(M: Tensor) -> Tensor:
    return M.resolve_conj().reshape(-1, *M.shape[-2:])


class TensorCores(Matmul):
    """What does not depend on the size. `for_angles` gives the backend that factors a matrix."""

    name = "triton"
    has_own_factors = False
    flag_dtype = torch.float32  # So any other tensor can stand in for a flag that is not needed.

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


class Large(TensorCores, OneLaunch):
    def best_state(self, A: Tensor) -> State:
        return State.STAGES

    def new_stages(self, shape: Sequence[int], like: Tensor) -> Sequence[Tensor]:
        return large.new_stages(shape, like)

    def launch(self, call: Launch) -> Tensor:
        return large.run(call)
