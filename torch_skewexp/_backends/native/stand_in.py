"""torch.linalg in the place of a CPU library that is missing.

A compiled graph holds the shape of each saved state, and PyTorch's cache on disk hands it to later
processes. So that shape must not depend on whether the library is there.
"""

import torch
from torch import Tensor

from ..._math.factors import factor_shape
from ..linalg import Linalg
from .base import native_state_shape


class StandIn(Linalg):
    state_shape = staticmethod(native_state_shape)

    def exp(self, A: Tensor, check: bool) -> tuple[Tensor, Tensor]:
        Q, state = super().exp(A, check)
        # A closed form saves nothing, and then the negative padding removes every row.
        spare = native_state_shape(A)[-2] - state.shape[-2]
        return Q, torch.nn.functional.pad(state, (0, 0, 0, spare)) if spare else state

    def derivative(self, A: Tensor, state: Tensor, X: Tensor, adjoint: bool) -> Tensor:
        rows = factor_shape(A)[-2]
        state = self.factor(A, False) if state.shape[-2] < rows else state[..., :rows, :]
        return super().derivative(A, state, X, adjoint)
