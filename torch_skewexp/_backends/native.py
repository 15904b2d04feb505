"""Calling a C library on tensors. Subclasses say how, for their device."""

import ctypes
from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from .._checks import not_skew
from . import library
from .base import DEXP, DEXP_ADJOINT, Backend, factor_shape

CLOSED_MAX_N = 4
ADAPTIVE_MIN_N = 65  # below, batches go in lanes, where the Schur form is cheap at any norm


def native_state_shape(A: Tensor) -> tuple[int, ...]:
    *batch, n, _ = A.shape
    rows = 0 if n <= CLOSED_MAX_N else (n + 1) // 2 * 2 + 1 + (n >= ADAPTIVE_MIN_N)
    return (*batch, rows, n)


class Native(Backend):
    name = "native"

    def __init__(self, c: ctypes.CDLL) -> None:
        self.c_exp, self.c_map = c.skewexp_exp, c.skewexp_map

    @abstractmethod
    def run(self, function: Any, task: str, like: Tensor, *args: int | None) -> int:
        """Calls `function` with a plan for `task` on matrices like these, and returns its status.

        The task is "closed"; "factor" or "map", which write and read factors; "adaptive", which
        writes or reads the state of that method; or "alone", for an exponential with no state.
        """

    state_shape = staticmethod(native_state_shape)

    def factor(self, A: Tensor, check: bool) -> Tensor:
        factors = A.new_empty(factor_shape(A))
        self.exponentiate("factor", A, None, factors.data_ptr(), check)
        return factors

    def exp(self, A: Tensor, check: bool) -> tuple[Tensor, Tensor]:
        Q, state, n = torch.empty_like(A), A.new_empty(native_state_shape(A)), A.shape[-1]
        task = "closed" if n <= CLOSED_MAX_N else "factor" if n < ADAPTIVE_MIN_N else "adaptive"
        self.exponentiate(task, A, Q.data_ptr(), state.data_ptr(), check)
        return Q, state

    def exp_alone(self, A: Tensor, check: bool) -> Tensor:
        Q = torch.empty_like(A)
        task = "closed" if A.shape[-1] <= CLOSED_MAX_N else "alone"
        self.exponentiate(task, A, Q.data_ptr(), None, check)
        return Q

    def exponentiate(
        self, task: str, A: Tensor, Q: int | None, state: int | None, check: bool
    ) -> None:
        if self.run(self.c_exp, task, A, A.data_ptr(), Q, state, check) == library.NOT_SKEW:
            raise not_skew(A)

    def compose(self, factors: Tensor) -> Tensor:
        *batch, _, n = factors.shape
        Q = factors.new_empty((*batch, n, n))
        self.run(self.c_exp, "map", Q, None, Q.data_ptr(), factors.data_ptr(), False)
        return Q

    def apply(self, factors: Tensor, X: Tensor, bits: int) -> Tensor:
        Y = torch.empty_like(X)
        self.run(self.c_map, "map", X, None, factors.data_ptr(), X.data_ptr(), Y.data_ptr(), bits)
        return Y

    def derivative(self, A: Tensor, state: Tensor, X: Tensor, adjoint: bool) -> Tensor:
        Y, bits = torch.empty_like(X), DEXP_ADJOINT if adjoint else DEXP
        rows, n = state.shape[-2:]  # factors have an odd number of rows
        task = "closed" if n <= CLOSED_MAX_N else "map" if rows % 2 else "adaptive"
        pointers = A.data_ptr(), state.data_ptr(), X.data_ptr(), Y.data_ptr()
        self.run(self.c_map, task, X, *pointers, bits)
        return Y
