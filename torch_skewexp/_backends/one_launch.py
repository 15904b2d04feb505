"""What the CUDA library and Triton's kernels share: one launch does a whole call."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._compat.host_sync import capturing
from .._math.layouts import FULL, LOWER, dense_shape
from .._math.skew_check import check_skew
from .matmul import Matmul
from .saved import Saved, State, memo_parts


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
    stages: Sequence[Tensor] = ()  # The exponential fills these, and its derivative reads them.


class OneLaunch(Matmul):
    """An exponential or a derivative takes one launch, at any norm. Only the check needs a sync."""

    reads_norm = False
    flag_dtype = torch.int32

    @abstractmethod
    def launch(self, call: Launch) -> Tensor:
        """Runs the kernel, and returns its result."""

    def best_state(self, A: Tensor) -> State:
        return State.NOTHING

    def new_stages(self, shape: Sequence[int], like: Tensor) -> Sequence[Tensor]:
        """Room for what a kernel can keep for the derivative, if anything."""
        return ()

    def exp(self, A: Tensor, check: bool, save: State) -> tuple[Tensor, Saved]:
        reports = check and self.max_norm is None and not capturing(A)
        flag = A.new_zeros((), dtype=self.flag_dtype) if reports else None
        stages = self.new_stages(A.shape, A) if save is State.STAGES else ()
        Q = self.launch(Launch(A, FULL, torch.empty_like(A), check=check, flag=flag, stages=stages))
        if flag is not None and flag.item():
            check_skew(A)
        return Q, _saved(stages)

    def derivative(self, A: Tensor, saved: Saved, X: Tensor, adjoint: bool) -> Tensor:
        result, stages = torch.empty_like(X), _stages(saved)
        return self.launch(Launch(A, FULL, result, FULL, X, adjoint, stages=stages))

    def weight(self, X: Tensor, base: Tensor, save: bool) -> tuple[Tensor, Saved]:
        memo = X.new_empty(2 * X.numel()) if save else None
        stages = self.new_stages(X.shape, X) if save else ()
        W = self.launch(Launch(X, LOWER, torch.empty_like(X), base=base, memo=memo, stages=stages))
        return W, _saved(stages, memo)

    def weight_adjoint(self, memo: Saved, G: Tensor) -> Tensor:
        (A, base, _), result = memo_parts(memo, G), torch.empty_like(G)
        return self.launch(Launch(A, FULL, result, LOWER, G, True, base, stages=_stages(memo)))

    def exp_of_packed(self, packed: Tensor, layout: int, save: bool) -> tuple[Tensor, Saved]:
        Q = packed.new_empty(dense_shape(packed, layout))
        stages = self.new_stages(Q.shape, Q) if save else ()
        return self.launch(Launch(packed, layout, Q, stages=stages)), _saved(stages)

    def packed_adjoint(self, packed: Tensor, layout: int, saved: Saved, G: Tensor) -> Tensor:
        result, stages = torch.empty_like(packed), _stages(saved)
        return self.launch(Launch(packed, layout, result, layout, G, True, stages=stages))


def _saved(stages: Sequence[Tensor], memo: Tensor | None = None) -> Saved:
    return Saved(State.STAGES if stages else State.NOTHING, memo, 0, stages)


def _stages(saved: Saved) -> Sequence[Tensor]:
    """A state of another kind may come from another backend."""
    return saved.stages if saved.state is State.STAGES else ()
