"""What only the CPU library has: layouts, products, and whole layers and paths in one call."""

import ctypes
import functools
import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._math.layouts import FULL, dense_shape, pairs, stored_shape
from ..._math.skew_check import check_skew
from . import library
from .addresses import address, square_shape
from .base import Native, State, Task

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
        A = stored.new_empty(dense_shape(stored, layout))
        pointers = address(stored, stored_shape(A, layout), A), address(A, square_shape(A), A)
        if self.run(self.c.skewexp_unfold, Task.PLAIN, A, *pointers, layout, check):
            check_skew(stored, t)
        return A

    def fold(self, G: Tensor, layout: int) -> Tensor:
        stored = G.new_empty(shape := stored_shape(G, layout))
        pointers = address(G, square_shape(G), G), address(stored, shape, G)
        self.run(self.c.skewexp_fold, Task.PLAIN, G, *pointers, layout)
        return stored

    def multiply(self, A: Tensor, B: Tensor, out: Tensor | None = None) -> Tensor:
        shape, columns = A.shape, B.shape[-1]
        *batch, rows, depth = shape
        C = A.new_empty((*batch, rows, columns)) if out is None else out
        operands = _operands(shape, columns, A.stride(), B.stride(), C.stride())
        if operands is None or columns > library.MAX_N:
            return super().multiply(A, B, out)
        pointers = (
            address(A, shape, A, any_strides=True),
            address(B, (*batch, depth, columns), A, any_strides=True),
            address(C, (*batch, rows, columns), A, any_strides=True),
        )
        self.run(self.c.skewexp_product, Task.PLAIN, C, operands, *pointers)
        return C

    def memo_length(self, kind: State, X: Tensor) -> int:
        n = X.shape[-1]
        return X.numel() // n * (2 * n + self.field.rows(kind, n))

    def weight(self, X: Tensor, base: Tensor, keep: bool) -> tuple[Tensor, Tensor | None]:
        W, shape = torch.empty_like(X), square_shape(X)
        given, result = (address(X, shape, X), address(base, shape, X)), address(W, shape, X)
        if not keep:
            task = self.field.alone_task(shape[-1])
            self.run(self.c.skewexp_weight, task, X, library.EXP, *given, None, result)
            return W, None
        kind = self.eager_state(shape, X.itemsize, torch.get_num_threads())
        memo = X.new_empty(length := self.memo_length(kind, X))
        pointers = *given, address(memo, (length,), X), result
        self.run(self.c.skewexp_weight, kind.writer, X, library.EXP_AND_FACTOR, *pointers)
        return W, memo

    def weight_adjoint(self, memo: Tensor, G: Tensor) -> Tensor:
        dX, shape, n = torch.empty_like(G), square_shape(G), G.shape[-1]
        kind = self.field.state_of(memo.numel() * n // G.numel() - 2 * n, n)
        saved = address(memo, (self.memo_length(kind, G),), G)
        pointers = saved, address(G, shape, G), address(dX, shape, G)
        self.run(self.c.skewexp_weight_adjoint, kind.reader, G, *pointers)
        return dX

    def rotate(self, x: Tensor, packed: Tensor, layout: int, back: bool) -> Tensor:
        y = torch.empty_like(x)
        if x.numel() > 0:
            shape, given = _rotation_arguments(x, packed, layout, back)
            task, result = self.field.alone_task(shape[-1]), address(y, x.shape, x)
            self.run(self.c.skewexp_rotate, task, x, *given, result, shape=shape)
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
        Q = factors.new_empty(shape := (*t.shape, n, n))
        self.run_flow(self.c.skewexp_flow, factors, t, address(Q, shape, factors))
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
