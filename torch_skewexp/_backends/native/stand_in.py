"""Another backend in the place of a native library that is missing or faulty.

A compiled graph holds the shape of each saved state, and PyTorch's cache on disk hands it to later
processes. So that shape must not depend on whether the library is there.
"""

import torch
from torch import Tensor

from ..base import Backend
from .base import native_state_shape


class StandIn(Backend):
    def __init__(self, backend: Backend) -> None:
        self.backend, self.name = backend, backend.name

    state_shape = staticmethod(native_state_shape)

    def factor(self, A: Tensor, check: bool) -> Tensor:
        return self.backend.factor(A, check)

    def compose(self, factors: Tensor) -> Tensor:
        return self.backend.compose(factors)

    def apply(self, factors: Tensor, X: Tensor, bits: int) -> Tensor:
        return self.backend.apply(factors, X, bits)

    def exp(self, A: Tensor, check: bool) -> tuple[Tensor, Tensor]:
        Q, state = self.backend.exp(A, check)
        spare = native_state_shape(A)[-2] - state.shape[-2]  # negative where the native has none
        return Q, torch.nn.functional.pad(state, (0, 0, 0, spare)) if spare else state

    def exp_alone(self, A: Tensor, check: bool) -> Tensor:
        return self.backend.exp_alone(A, check)

    def derivative(self, A: Tensor, state: Tensor, X: Tensor, adjoint: bool) -> Tensor:
        rows = self.backend.state_shape(A)[-2]
        state = self.factor(A, False) if state.shape[-2] < rows else state[..., :rows, :]
        return self.backend.derivative(A, state, X, adjoint)
