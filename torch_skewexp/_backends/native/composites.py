"""What only the CPU library has: layouts, products, and whole layers and paths in one call."""

import ctypes
import functools
import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._math.layouts import FULL, dense_shape, stored_shape
from ..._math.matrices import not_skew
from . import library
from .base import Native, State, Task

TIMES_MAX_N = 32  # up to here the times of one matrix go in lanes


@functools.lru_cache(maxsize=1024)
def _operands(shape: torch.Size, columns: int, *strides: tuple[int, ...]) -> Any:
    """The description of a product's operands, or None for strides that the library cannot take."""
    *batch, rows, depth = shape
    if 0 in (rows, columns, depth) or any(1 not in stride[-2:] for stride in strides):
        return None
    numbers = [rows, columns, depth]
    for *outer, row, column in strides:
        axes = [(size, step) for size, step in zip(batch, outer, strict=True) if size != 1]
        if any(step != size * inner for (_, step), (size, inner) in itertools.pairwise(axes)):
            return None
        numbers += [axes[-1][1] if axes else 0, row, column]
    return library.Operands(*numbers)


def _across_batch(factors: Tensor, t: Tensor) -> bool:
    """Whether the times are too few to fill the lanes, so that the batch has to."""
    return factors.shape[-1] <= TIMES_MAX_N and t.shape[-1] < 8


def _parts(factors: Tensor, t: Tensor) -> int:
    """Into how many tasks the times of each item are cut. The threads must not change the sum."""
    least = 128 if factors.shape[-1] <= TIMES_MAX_N else 8
    return max(1, min(t.shape[-1] // least, 16 // max(1, t.shape[:-1].numel())))


class Composites(Native):
    c: ctypes.CDLL
    run: Callable[..., int]
    eager_state: Callable[..., State]

    def unfold(self, stored: Tensor, layout: int, check: bool) -> Tensor:
        A = stored.new_empty(dense_shape(stored, layout))
        pointers = stored.data_ptr(), A.data_ptr()
        if self.run(self.c.skewexp_unfold, Task.PLAIN, A, *pointers, layout, check):
            raise not_skew(stored)
        return A

    def fold(self, G: Tensor, layout: int) -> Tensor:
        stored = G.new_empty(stored_shape(G, layout))
        self.run(self.c.skewexp_fold, Task.PLAIN, G, G.data_ptr(), stored.data_ptr(), layout)
        return stored

    def multiply(self, A: Tensor, B: Tensor, out: Tensor | None = None) -> Tensor:
        shape, columns = A.shape, B.shape[-1]
        C = A.new_empty((*shape[:-1], columns)) if out is None else out
        operands = _operands(shape, columns, A.stride(), B.stride(), C.stride())
        if operands is None or columns > library.MAX_N:
            return super().multiply(A, B, out)
        pointers = A.data_ptr(), B.data_ptr(), C.data_ptr()
        self.run(self.c.skewexp_product, Task.PLAIN, C, operands, *pointers)
        return C

    def weight(self, X: Tensor, base: Tensor, keep: bool) -> tuple[Tensor, Tensor | None]:
        W, memo, n = torch.empty_like(X), None, X.shape[-1]
        if keep:
            kind = self.eager_state(X.shape, X.itemsize, torch.get_num_threads())
            task, memo = (
                kind.writer,
                X.new_empty(X.numel() // n * (2 * n + self.field.rows(kind, n))),
            )
        else:
            task = self.field.alone_task(n)
        pointers = X.data_ptr(), base.data_ptr(), None if memo is None else memo.data_ptr()
        self.run(self.c.skewexp_weight, task, X, *pointers, W.data_ptr())
        return W, memo

    def weight_adjoint(self, memo: Tensor, G: Tensor) -> Tensor:
        dX, n = torch.empty_like(G), G.shape[-1]
        task = self.field.state_of(memo.numel() * n // G.numel() - 2 * n, n).reader
        pointers = memo.data_ptr(), G.data_ptr(), dX.data_ptr()
        self.run(self.c.skewexp_weight_adjoint, task, G, *pointers)
        return dX

    def rotate(self, x: Tensor, packed: Tensor, layout: int, back: bool) -> Tensor:
        y = torch.empty_like(x)
        if x.numel() > 0:
            self.run_rotate(x, packed, layout, back, None, y.data_ptr(), None)
        return y

    def rotate_adjoint(
        self, x: Tensor, packed: Tensor, G: Tensor, layout: int, back: bool, in_x: bool
    ) -> tuple[Tensor | None, Tensor]:
        dx, gradient = torch.empty_like(x) if in_x else None, torch.empty_like(packed)
        if x.numel() == 0:
            return dx, gradient.zero_()
        pointers = G.data_ptr(), None if dx is None else dx.data_ptr(), gradient.data_ptr()
        self.run_rotate(x, packed, layout, back, *pointers)
        return dx, gradient

    def run_rotate(
        self,
        x: Tensor,
        packed: Tensor,
        layout: int,
        back: bool,
        G: int | None,
        *results: int | None,
    ) -> None:
        shape = torch.Size(dense_shape(packed, layout))
        rows = library.Rows(shape[-3], x.numel() // shape[:-1].numel(), layout, back)
        given = ctypes.byref(rows), packed.data_ptr(), x.data_ptr(), G
        if G is None:
            task = self.field.alone_task(shape[-1])
        else:
            task = self.eager_state(shape, x.itemsize, torch.get_num_threads()).writer
        self.run(self.c.skewexp_rotate, task, x, *given, *results, shape=shape)

    def flow(self, factors: Tensor, t: Tensor) -> Tensor:
        if _across_batch(factors, t):
            return super().flow(factors, t)
        n = factors.shape[-1]
        Q = factors.new_empty((*t.shape, n, n))
        self.run_flow(factors, t, None, Q.data_ptr(), None)
        return Q

    def flow_adjoint(
        self, A: Tensor, factors: Tensor, t: Tensor, G: Tensor
    ) -> tuple[Tensor, Tensor]:
        if _across_batch(factors, t):
            return super().flow_adjoint(A, factors, t, G)
        W, dt = factors[..., :-1, :], torch.empty_like(t)
        sums = W.new_empty((*W.shape[:-2], _parts(factors, t), W.shape[-2], W.shape[-2]))
        self.run_flow(factors, t, G.data_ptr(), sums.data_ptr(), dt.data_ptr())
        return self.fold(self.multiply(W.mT, self.multiply(sums.sum(-3), W)), FULL), dt

    def run_flow(self, factors: Tensor, t: Tensor, *pointers: int | None) -> None:
        task = Task.TIMES if factors.shape[-1] <= TIMES_MAX_N else Task.PLAIN
        sizes = t.shape[-1], _parts(factors, t)
        given = factors.data_ptr(), t.data_ptr()
        self.run(self.c.skewexp_flow, task, factors, *given, *pointers, *sizes)
