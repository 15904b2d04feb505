"""What only the CPU library has: layouts, products, and whole layers and paths in one call."""

import ctypes
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._math.layouts import FULL, dense_shape, pairs, stored_shape
from ..._math.skew_check import check_skew
from . import library
from .addresses import address, allocate, square_shape
from .base import Field, Native, State, Task

TIMES_MAX_N = 32  # up to here the times of one matrix go in lanes


@functools.lru_cache(maxsize=1024)
def _operands(shape: torch.Size, columns: int, *strides: tuple[int, ...]) -> Any:
    """The description of a product's operands, or None for strides that the library cannot take."""
    *batch, rows, depth = shape
    if 0 in (rows, columns, depth):
        return None
    if any(len(stride) != len(shape) or 1 not in stride[-2:] for stride in strides):
        return None
    numbers = [rows, columns, depth]
    for *outer, row, column in strides:
        axes = [(size, step) for size, step in zip(batch, outer, strict=True) if size != 1]
        if any(step != size * inner for (_, step), (size, inner) in itertools.pairwise(axes)):
            return None
        numbers += [axes[-1][1] if axes else 0, row, column]
    return library.Operands(*numbers)


def _across_batch(factors: Tensor, t: Tensor) -> bool:
    """Whether the time points are too few to fill the lanes, or the matrices have no entries."""
    return factors.numel() == 0 or (factors.shape[-1] <= TIMES_MAX_N and t.shape[-1] < 8)


def _parts(factors: Tensor, t: Tensor) -> int:
    """Into how many tasks the times of each item are cut. The threads must not change the sum."""
    least = 128 if factors.shape[-1] <= TIMES_MAX_N else 8
    return max(1, min(t.shape[-1] // least, 16 // max(1, t.shape[:-1].numel())))


@functools.lru_cache(maxsize=1024)
def _memo_length(kind: State, shape: tuple[int, ...]) -> int:
    """A weight's memo holds A, the base and a state of this kind."""
    n = shape[-1]
    return math.prod(shape[:-1]) * (2 * n + Field.REAL.rows(kind, n))


@functools.lru_cache(maxsize=1024)
def _memo_kind(length: int, shape: tuple[int, ...]) -> tuple[State, tuple[int]]:
    """The kind of state in a memo of this length, and the shape that such a memo must have."""
    n = shape[-1]
    kind = Field.REAL.state_of(length // math.prod(shape[:-1]) - 2 * n, n)
    return kind, (_memo_length(kind, shape),)


def _rotation_arguments(
    x: Tensor, packed: Tensor, layout: int, back: bool
) -> tuple[torch.Size, tuple[Any, int, int]]:
    """The shape of the blocks, and the first three arguments of `skewexp_rotate`."""
    *groups, blocks, n, _ = shape = torch.Size(dense_shape(packed, layout))
    count = x.numel() // shape[:-1].numel()
    rows = ctypes.byref(library.Rows(blocks, count, layout, back))
    stored = address(packed, (*groups, blocks, pairs(n)), x)
    return shape, (rows, stored, address(x.view(-1), (count * shape[:-1].numel(),), x))


class Composites(Native):
    c: ctypes.CDLL
    run: Callable[..., int]
    eager_state: Callable[..., State]

    def unfold(self, stored: Tensor, layout: int, check: bool, t: Tensor | None = None) -> Tensor:
        *batch, _, n = dense_shape(stored, layout)
        A, to_A = allocate(stored, (*batch, n, n))
        pointers = address(stored, stored_shape(A, layout), A), to_A
        if self.run(self.c.skewexp_unfold, Task.PLAIN, A, *pointers, layout, check):
            check_skew(stored, t)
        return A

    def fold(self, G: Tensor, layout: int) -> Tensor:
        stored, to_stored = allocate(G, stored_shape(G, layout))
        pointers = address(G, square_shape(G), G), to_stored
        self.run(self.c.skewexp_fold, Task.PLAIN, G, *pointers, layout)
        return stored

    def multiply(self, A: Tensor, B: Tensor, out: Tensor | None = None) -> Tensor:
        shape, columns = A.shape, B.shape[-1]
        *batch, rows, depth = shape
        if out is None:
            C, to_C = allocate(A, (*batch, rows, columns))
        else:
            C, to_C = out, address(out, (*batch, rows, columns), A, any_strides=True)
        operands = _operands(shape, columns, A.stride(), B.stride(), C.stride())
        if operands is None or columns > library.MAX_N:
            return super().multiply(A, B, out)
        pointers = (
            address(A, shape, A, any_strides=True),
            address(B, (*batch, depth, columns), A, any_strides=True),
            to_C,
        )
        self.run(self.c.skewexp_product, Task.PLAIN, C, operands, *pointers)
        return C

    def weight(self, X: Tensor, base: Tensor, keep: bool) -> tuple[Tensor, Tensor | None]:
        (W, to_W), shape = allocate(X), square_shape(X)
        given = address(X, shape, X), address(base, shape, X)
        if not keep:
            task = self.field.alone_task(shape[-1])
            self.run(self.c.skewexp_weight, task, X, library.EXP, *given, None, to_W)
            return W, None
        kind = self.eager_state(shape, X.itemsize, torch.get_num_threads())
        memo, to_memo = allocate(X, (_memo_length(kind, shape),))
        self.run(
            self.c.skewexp_weight, kind.writer, X, library.EXP_AND_FACTOR, *given, to_memo, to_W
        )
        return W, memo

    def weight_adjoint(self, memo: Tensor, G: Tensor) -> Tensor:
        (dX, to_dX), shape = allocate(G), square_shape(G)
        kind, memo_shape = _memo_kind(memo.numel(), shape)
        pointers = address(memo, memo_shape, G), address(G, shape, G), to_dX
        self.run(self.c.skewexp_weight_adjoint, kind.reader, G, *pointers)
        return dX

    def rotate(self, x: Tensor, packed: Tensor, layout: int, back: bool) -> Tensor:
        y, to_y = allocate(x)
        if x.numel() > 0:
            shape, given = _rotation_arguments(x, packed, layout, back)
            task = self.field.alone_task(shape[-1])
            self.run(self.c.skewexp_rotate, task, x, *given, to_y, shape=shape)
        return y

    def rotate_adjoint(
        self, x: Tensor, packed: Tensor, G: Tensor, layout: int, back: bool, in_x: bool
    ) -> tuple[Tensor | None, Tensor]:
        dx, gradient = torch.empty_like(x) if in_x else None, torch.empty_like(packed)
        if x.numel() == 0:
            return dx, gradient.zero_()
        shape, given = _rotation_arguments(x, packed, layout, back)
        pointers = *given, address(G, x.shape, x), address(gradient, packed.shape, x)
        result = None if dx is None else address(dx, x.shape, x)
        task = self.eager_state(shape, x.itemsize, torch.get_num_threads()).writer
        self.run(self.c.skewexp_rotate_adjoint, task, x, *pointers, in_x, result, shape=shape)
        return dx, gradient

    def flow(self, factors: Tensor, t: Tensor) -> Tensor:
        if _across_batch(factors, t):
            return super().flow(factors, t)
        n = factors.shape[-1]
        Q, to_Q = allocate(factors, (*t.shape, n, n))
        self.run_flow(self.c.skewexp_flow, factors, t, to_Q)
        return Q

    def flow_adjoint(
        self, A: Tensor, factors: Tensor, t: Tensor, G: Tensor
    ) -> tuple[Tensor, Tensor]:
        if _across_batch(factors, t):
            return super().flow_adjoint(A, factors, t, G)
        W, dt = factors[..., :-1, :], torch.empty_like(t)
        *batch, rows, n = W.shape
        sums = W.new_empty(shape := (*batch, _parts(factors, t), rows, rows))
        pointers = address(G, (*t.shape, n, n), W), address(sums, shape, W), address(dt, t.shape, W)
        self.run_flow(self.c.skewexp_flow_adjoint, factors, t, *pointers)
        return self.fold(self.multiply(W.mT, self.multiply(sums.sum(-3), W)), FULL), dt

    def run_flow(self, function: Any, factors: Tensor, t: Tensor, *pointers: int) -> None:
        *batch, _, n = factors.shape
        given = (
            address(factors, (*batch, self.field.rows(State.FACTORS, n), n), factors),
            address(t, (*batch, t.shape[-1]), factors),
        )
        task = Task.TIMES if n <= TIMES_MAX_N else Task.PLAIN
        self.run(function, task, factors, *given, *pointers, t.shape[-1], _parts(factors, t))
