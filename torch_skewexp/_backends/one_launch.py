"""What the CUDA library and Triton's small kernel share: one launch does a whole call."""

from abc import abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from .._compat.host_sync import capturing
from .._math.layouts import FULL, LOWER, dense_shape
from .._math.skew_check import check_skew
from .matmul import Matmul
from .saved import NOTHING, Saved, State, memo_parts


class Launch(NamedTuple):
    """The exponential of what is stored in `layout`, or its derivative. It fills `result`."""

    stored: Tensor
    layout: int
    result: Tensor
    result_layout: int = FULL
    direction: Tensor | None = None  # With this it is the derivative, or else its `adjoint`.
    adjoint: bool = False
    base: Tensor | None = None  # This multiplies the exponential from the left.
    memo: Tensor | None = None  # This gets copies of the skew matrix and the base.
    check: bool = False
    flag: Tensor | None = None  # A failed check sets this. Without a flag it gives NaN.


class OneLaunch(Matmul):
    """An exponential or a derivative takes one launch, at any norm. Only the check needs a sync."""

    reads_norm = False

    @abstractmethod
    def launch(self, call: Launch) -> Tensor:
        """Runs the kernel, and returns its result."""

    def best_state(self, A: Tensor) -> State:
        return State.NOTHING

    def exp(self, A: Tensor, check: bool, save: State) -> tuple[Tensor, Saved]:
        reports = check and self.max_norm is None and not capturing(A)
        flag = A.new_zeros((), dtype=torch.int32) if reports else None
        Q = self.launch(Launch(A, FULL, torch.empty_like(A), check=check, flag=flag))
        if flag is not None and flag.item():
            check_skew(A)
        return Q, NOTHING

    def derivative(self, A: Tensor, saved: Saved, X: Tensor, adjoint: bool) -> Tensor:
        return self.launch(Launch(A, FULL, torch.empty_like(X), FULL, X, adjoint))

    def weight(self, X: Tensor, base: Tensor, save: bool) -> tuple[Tensor, Saved]:
        memo = X.new_empty(2 * X.numel()) if save else None
        W = self.launch(Launch(X, LOWER, torch.empty_like(X), base=base, memo=memo))
        return W, Saved(State.NOTHING, memo)

    def weight_adjoint(self, memo: Saved, G: Tensor) -> Tensor:
        A, base, _ = memo_parts(memo, G)
        return self.launch(Launch(A, FULL, torch.empty_like(G), LOWER, G, True, base))

    def exp_of_packed(self, packed: Tensor, layout: int, save: bool) -> tuple[Tensor, Saved]:
        Q = packed.new_empty(dense_shape(packed, layout))
        return self.launch(Launch(packed, layout, Q)), NOTHING

    def packed_adjoint(self, packed: Tensor, layout: int, saved: Saved, G: Tensor) -> Tensor:
        return self.launch(Launch(packed, layout, torch.empty_like(packed), layout, G, True))
