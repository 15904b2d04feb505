"""The three required methods of a backend, as calls of `skewexp_exp` and `skewexp_map`."""

import ctypes
from abc import abstractmethod
from typing import Any

from torch import Tensor

from ..._math.factors import factor_shape
from ..._math.skew_check import check_skew
from ..base import Backend
from .arguments import address, allocate, square_shape
from .library import ALARM, Step
from .plan import Task


class SchurCalls(Backend):
    """Both libraries have those two functions."""

    c: ctypes.CDLL

    @abstractmethod
    def run(self, function: Any, task: Task, like: Tensor, *args: Any) -> int:
        """Calls `function` with a plan for `task` on matrices like these. Returns its status."""

    def factor(self, A: Tensor, check: bool) -> Tensor:
        factors, to_factors = allocate(A, factor_shape(A))
        pointers = address(A, square_shape(A), A), None, to_factors
        if self.run(self.c.skewexp_exp, Task.FACTOR, A, Step.FACTOR, *pointers, check) == ALARM:
            check_skew(A)
        return factors

    def compose(self, factors: Tensor) -> Tensor:
        *batch, _, n = factors.shape
        Q, to_Q = allocate(factors, (*batch, n, n))
        pointers = None, to_Q, address(factors, factor_shape(Q), Q)
        self.run(self.c.skewexp_exp, Task.MAP, Q, Step.COMPOSE, *pointers, False)
        return Q

    def apply(self, factors: Tensor, X: Tensor, bits: int) -> Tensor:
        return self.apply_with_alarm(factors, X, bits)[0]

    def apply_with_alarm(self, factors: Tensor, X: Tensor, bits: int) -> tuple[Tensor, bool]:
        """On the CPU, the alarm says that an inverse map has met the conjugate locus."""
        Y, to_Y = allocate(X)
        pointers = None, address(factors, factor_shape(X), X), address(X, square_shape(X), X), to_Y
        return Y, self.run(self.c.skewexp_map, Task.MAP, X, *pointers, bits) == ALARM
