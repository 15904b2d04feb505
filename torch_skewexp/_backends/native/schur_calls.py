"""The three required methods of a backend, as calls of `skewexp_exp` and `skewexp_map`.

Both libraries have these two functions. `run(function, task, like, *arguments)` adds the plan.
"""

import ctypes
from collections.abc import Callable

from torch import Tensor

from ..._math.factors import factor_shape
from .addresses import address, allocate, square_shape
from .library import ALARM, Step
from .plan import Task

Run = Callable[..., int]


def factor(c: ctypes.CDLL, run: Run, A: Tensor, check: bool) -> tuple[Tensor, bool]:
    """The factors, and whether the check has raised the alarm."""
    factors, to_factors = allocate(A, factor_shape(A))
    pointers = address(A, square_shape(A), A), None, to_factors
    return factors, run(c.skewexp_exp, Task.FACTOR, A, Step.FACTOR, *pointers, check) == ALARM


def compose(c: ctypes.CDLL, run: Run, factors: Tensor) -> Tensor:
    *batch, _, n = factors.shape
    Q, to_Q = allocate(factors, (*batch, n, n))
    pointers = None, to_Q, address(factors, factor_shape(Q), Q)
    run(c.skewexp_exp, Task.MAP, Q, Step.COMPOSE, *pointers, False)
    return Q


def apply(c: ctypes.CDLL, run: Run, factors: Tensor, X: Tensor, bits: int) -> tuple[Tensor, bool]:
    """The result, and whether an inverse map has met the conjugate locus."""
    Y, to_Y = allocate(X)
    pointers = None, address(factors, factor_shape(X), X), address(X, square_shape(X), X), to_Y
    return Y, run(c.skewexp_map, Task.MAP, X, *pointers, bits) == ALARM
