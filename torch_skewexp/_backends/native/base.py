"""Calling a C library on tensors. Subclasses say how, for their device."""

import ctypes
from abc import abstractmethod
from enum import Enum, IntEnum, auto
from typing import Any

from torch import Tensor

from ..._math.factors import DEXP, DEXP_ADJOINT, factor_shape
from ..._math.skew_check import check_skew
from ..base import Backend
from . import library
from .addresses import address, allocate, square_shape

CLOSED_MAX_N = 4
# For smaller n, batches go in SIMD lanes, where the Schur form is cheap at any norm.
ADAPTIVE_MIN_N = 65


def has_closed_form(n: int, is_complex: bool) -> bool:
    """Traced code calls this, since PyTorch 2.6 cannot trace the methods of an Enum."""
    return n == 2 if is_complex else n <= CLOSED_MAX_N


class Task(IntEnum):
    """What a call asks of the library. The method that serves it best depends on that."""

    CLOSED = auto()  # works from A alone
    FACTOR = auto()  # writes factors
    MAP = auto()  # reads factors
    ADAPTIVE = auto()  # writes or reads an adaptive state
    ALONE = auto()  # an exponential that saves nothing
    PLAIN = auto()  # has one method only
    TIMES = auto()  # puts the times of one matrix in lanes


class State(Enum):
    """What an exponential saves for its derivative, with the tasks that write it and read it."""

    NOTHING = Task.CLOSED, Task.CLOSED
    FACTORS = Task.FACTOR, Task.MAP
    ADAPTIVE = Task.ADAPTIVE, Task.ADAPTIVE  # factors or a polynomial's powers, and one more row

    def __init__(self, writer: Task, reader: Task) -> None:
        self.writer, self.reader = writer, reader


class Field(Enum):
    """Real or complex matrices, which differ in their closed forms and in their states."""

    REAL = auto()
    COMPLEX = auto()

    def is_closed(self, n: int) -> bool:
        return has_closed_form(n, self is Field.COMPLEX)

    def alone_task(self, n: int) -> Task:
        """The task of an exponential that no derivative will follow."""
        if self.is_closed(n):
            return Task.CLOSED
        return Task.ALONE if self is Field.REAL else Task.FACTOR

    def saved_at(self, n: int) -> State:
        """What a graph records. For complex matrices that has always been the factors."""
        if self is Field.COMPLEX:
            return State.FACTORS
        if self.is_closed(n):
            return State.NOTHING
        return State.FACTORS if n < ADAPTIVE_MIN_N else State.ADAPTIVE

    def state_of(self, rows: int, n: int) -> State:
        """A derivative gets what the exponential saved, or the factors from `schur` or `dexp`."""
        if self.is_closed(n):
            return State.NOTHING
        return State.FACTORS if rows == self.rows(State.FACTORS, n) else State.ADAPTIVE

    def rows(self, state: State, n: int) -> int:
        planes = n + n % 2 if self is Field.REAL else n
        return 0 if state is State.NOTHING else planes + 1 + int(state is State.ADAPTIVE)


def field_of(A: Tensor) -> Field:
    return Field.COMPLEX if A.is_complex() else Field.REAL


def native_state_shape(A: Tensor) -> tuple[int, ...]:
    *batch, n, _ = A.shape
    field = field_of(A)
    return (*batch, field.rows(field.saved_at(n), n), n)


class Native(Backend):
    name = "native"
    field = Field.REAL

    def __init__(self, c: ctypes.CDLL) -> None:
        self.c_exp, self.c_map = c.skewexp_exp, c.skewexp_map

    @abstractmethod
    def run(self, function: Any, task: Task, like: Tensor, *args: int | None) -> int:
        """Calls `function` with a plan for `task` on matrices like these. Returns its status."""

    state_shape = staticmethod(native_state_shape)

    def factor(self, A: Tensor, check: bool) -> Tensor:
        factors, to_factors = allocate(A, factor_shape(A))
        self.exponentiate(Task.FACTOR, library.FACTOR, A, None, to_factors, check)
        return factors

    def exp(self, A: Tensor, check: bool) -> tuple[Tensor, Tensor]:
        return self.exp_saving(self.field.saved_at(A.shape[-1]), A, check)

    def exp_saving(self, kind: State, A: Tensor, check: bool) -> tuple[Tensor, Tensor]:
        *batch, n, _ = A.shape
        Q, to_Q = allocate(A)
        state, to_state = allocate(A, (*batch, self.field.rows(kind, n), n))
        self.exponentiate(kind.writer, library.EXP_AND_FACTOR, A, to_Q, to_state, check)
        return Q, state

    def exp_alone(self, A: Tensor, check: bool) -> Tensor:
        Q, to_Q = allocate(A)
        self.exponentiate(self.field.alone_task(A.shape[-1]), library.EXP, A, to_Q, None, check)
        return Q

    def exponentiate(
        self, task: Task, step: int, A: Tensor, Q: int | None, state: int | None, check: bool
    ) -> None:
        given = address(A, square_shape(A), A)
        if self.run(self.c_exp, task, A, step, given, Q, state, check) == library.ALARM:
            check_skew(A)

    def compose(self, factors: Tensor) -> Tensor:
        *batch, _, n = factors.shape
        Q, to_Q = allocate(factors, (*batch, n, n))
        pointers = None, to_Q, address(factors, factor_shape(Q), Q)
        self.run(self.c_exp, Task.MAP, Q, library.COMPOSE, *pointers, False)
        return Q

    def apply(self, factors: Tensor, X: Tensor, bits: int) -> Tensor:
        return self.invert(factors, X, bits)[0]

    def invert(self, factors: Tensor, X: Tensor, bits: int) -> tuple[Tensor, bool]:
        Y, to_Y = allocate(X)
        pointers = address(factors, factor_shape(X), X), address(X, square_shape(X), X), to_Y
        return Y, self.run(self.c_map, Task.MAP, X, None, *pointers, bits) == library.ALARM

    def derivative(self, A: Tensor, state: Tensor, X: Tensor, adjoint: bool) -> Tensor:
        *batch, n, _ = shape = square_shape(A)
        (Y, to_Y), kind = allocate(X), self.field.state_of(state.shape[-2], n)
        saved = None
        if kind is not State.NOTHING:
            saved = address(state, (*batch, self.field.rows(kind, n), n), A)
        pointers = address(A, shape, A), saved, address(X, shape, A), to_Y
        self.run(self.c_map, kind.reader, A, *pointers, DEXP_ADJOINT if adjoint else DEXP)
        return Y
