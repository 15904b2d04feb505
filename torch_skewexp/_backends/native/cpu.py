"""The native backend on the CPU. Each method is one call of csrc/skewexp.h.

The library has layouts, products and whole layers for real matrices only. For complex ones, those
methods fall back to `Backend`'s, which are built from the others.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._math.batches import different_devices
from ..._math.blocks import piece_size
from ..._math.factors import DEXP, DEXP_ADJOINT, factor_shape
from ..._math.layouts import FULL, dense_shape, stored_shape
from ..._math.skew_check import check_skew
from ..saved import (
    NOTHING,
    Saved,
    State,
    ThinMemo,
    ThinResult,
    has_closed_form,
    state_for_size,
    state_rows,
    state_shape,
)
from . import arguments, library
from .arguments import address, allocate, square_shape
from .library import ALARM, Step
from .plan import Planner, Task
from .schur_calls import SchurCalls

_WRITES = {State.NOTHING: Task.CLOSED, State.FACTORS: Task.FACTOR, State.ADAPTIVE: Task.ADAPTIVE}
_READS = {State.NOTHING: Task.CLOSED, State.FACTORS: Task.MAP, State.ADAPTIVE: Task.ADAPTIVE}


def _forward_only_task(n: int, is_complex: bool) -> Task:
    if has_closed_form(n, is_complex):
        return Task.CLOSED
    return Task.FACTOR if is_complex else Task.FORWARD_ONLY


def _log_task(Q: Tensor) -> Task:
    return Task.CLOSED if has_closed_form(Q.shape[-1], Q.is_complex()) else Task.FACTOR


def _thin_inputs(by_columns: bool, saved: Sequence[Tensor], like: Tensor) -> list[Tensor]:
    """The memo starts with X, the reflectors and the signs. Real reflections need no taus."""
    (*batch, n, k), size = like.shape, like.numel()
    X, Y, signs, _ = saved[0].tensor_split([size, 2 * size, 2 * size + size // n])
    X = X.view(*batch, k, n).mT if by_columns else X.view(like.shape)
    return [X, Y.view(like.shape), signs.view(*batch, k), signs.view(*batch, k)]


class Cpu(SchurCalls):
    name = "native"

    def __init__(self, planner: Planner | None = None) -> None:
        assert library.CPU is not None
        self.c, self.planner = library.CPU, planner or Planner()

    def run(
        self, function: Any, task: Task, like: Tensor, *args: Any, shape: torch.Size | None = None
    ) -> int:
        if not like.is_cpu:
            raise different_devices(torch.empty(0, device="cpu"), like)
        shape = like.shape if shape is None else shape
        plan = self.planner.plan(task, shape, like.dtype, torch.get_num_threads())
        status: int = function(plan, *args)
        if status == library.NO_MEMORY:
            raise MemoryError(
                f"no memory to work on matrices of shape {tuple(shape)}: free some, or use "
                "smaller blocks"
            )
        if status > library.NO_MEMORY:
            raise RuntimeError(f"the native library refused the call, with status {status}")
        return status

    invert = SchurCalls.apply_with_alarm

    def best_state(self, A: Tensor) -> State:
        return self._best_state(A.shape, A.dtype)

    def _best_state(self, shape: torch.Size, dtype: torch.dtype) -> State:
        if has_closed_form(shape[-1], dtype.is_complex):
            return State.NOTHING
        if dtype.is_complex or self.planner.method is not None:
            return state_for_size(shape[-1], dtype.is_complex)
        # Real matrices that are taken one by one may as well try the polynomial, at any size.
        in_lanes = self.planner.takes_lanes(shape, dtype, torch.get_num_threads())
        return State.FACTORS if in_lanes else State.ADAPTIVE

    def exp(self, A: Tensor, check: bool, save: State) -> tuple[Tensor, Saved]:
        (Q, to_Q), n, is_complex = allocate(A), A.shape[-1], A.is_complex()
        if save is State.NOTHING or has_closed_form(n, is_complex):
            task, step, saved, to_data = _forward_only_task(n, is_complex), Step.EXP, NOTHING, None
        else:
            data, to_data = allocate(A, state_shape(save, A))
            task, step, saved = _WRITES[save], Step.EXP_AND_FACTOR, Saved(save, data)
        pointers = address(A, square_shape(A), A), to_Q, to_data
        if self.run(self.c.skewexp_exp, task, A, step, *pointers, check) == ALARM:
            check_skew(A)
        return Q, saved

    def derivative(self, A: Tensor, saved: Saved, X: Tensor, adjoint: bool) -> Tensor:
        (Y, to_Y), shape = allocate(X), square_shape(A)
        if has_closed_form(shape[-1], A.is_complex()):
            task, data = Task.CLOSED, None
        elif saved.data is None or saved.state is State.NOTHING:
            return super().derivative(A, saved, X, adjoint)
        else:
            task, data = _READS[saved.state], address(saved.data, state_shape(saved.state, A), A)
        pointers = address(A, shape, A), data, address(X, shape, A), to_Y
        self.run(self.c.skewexp_map, task, A, *pointers, DEXP_ADJOINT if adjoint else DEXP)
        return Y

    def exp_at_times(self, factors: Tensor, t: Tensor) -> Tensor:
        if not arguments.has_time_point_kernel(factors, t):
            return super().exp_at_times(factors, t)
        n = factors.shape[-1]
        Q, to_Q = allocate(factors, (*t.shape, n, n))
        self._run_at_times(self.c.skewexp_exp_at_times, factors, t, to_Q)
        return Q

    def exp_at_times_adjoint(
        self, A: Tensor, factors: Tensor, t: Tensor, G: Tensor
    ) -> tuple[Tensor, Tensor]:
        if not arguments.has_time_point_kernel(factors, t):
            return super().exp_at_times_adjoint(A, factors, t, G)
        W = factors[..., :-1, :]
        *batch, rows, n = W.shape
        sums, to_sums = allocate(W, (*batch, arguments.time_point_parts(factors, t), rows, rows))
        dt, to_dt = allocate(W, t.shape)
        pointers = address(G, (*t.shape, n, n), W), to_sums, to_dt
        self._run_at_times(self.c.skewexp_exp_at_times_adjoint, factors, t, *pointers)
        return self.to_skew_adjoint(self.multiply(W.mT, self.multiply(sums.sum(-3), W)), FULL), dt

    def _run_at_times(self, function: Any, factors: Tensor, t: Tensor, *pointers: int) -> None:
        *batch, _, n = factors.shape
        given = (
            address(factors, (*batch, state_rows(State.FACTORS, n, False), n), factors),
            address(t, (*batch, t.shape[-1]), factors),
        )
        task = Task.TIME_POINTS if n <= arguments.TIME_POINTS_MAX_N else Task.ONE_BY_ONE
        sizes = t.shape[-1], arguments.time_point_parts(factors, t)
        self.run(function, task, factors, *given, *pointers, *sizes)

    def to_skew(self, stored: Tensor, layout: int, check: bool, t: Tensor | None = None) -> Tensor:
        if stored.is_complex():
            return super().to_skew(stored, layout, check, t)
        *batch, _, n = dense_shape(stored, layout)
        A, to_A = allocate(stored, (*batch, n, n))
        pointers = address(stored, stored_shape(A, layout), A), to_A
        if self.run(self.c.skewexp_to_skew, Task.ONE_BY_ONE, A, *pointers, layout, check) == ALARM:
            check_skew(stored, t)
        return A

    def to_skew_adjoint(self, G: Tensor, layout: int) -> Tensor:
        if G.is_complex():
            return super().to_skew_adjoint(G, layout)
        stored, to_stored = allocate(G, stored_shape(G, layout))
        pointers = address(G, square_shape(G), G), to_stored
        self.run(self.c.skewexp_to_skew_adjoint, Task.ONE_BY_ONE, G, *pointers, layout)
        return stored

    def multiply(self, A: Tensor, B: Tensor, out: Tensor | None = None) -> Tensor:
        if A.is_complex():
            return super().multiply(A, B, out)
        *batch, rows, depth = shape = A.shape
        columns = B.shape[-1]
        if out is None:
            C, to_C = allocate(A, (*batch, rows, columns))
        else:
            C, to_C = out, address(out, (*batch, rows, columns), A, any_strides=True)
        operands = arguments.product_operands(shape, columns, A.stride(), B.stride(), C.stride())
        if operands is None:
            return super().multiply(A, B, out)
        left = address(A, shape, A, any_strides=True)
        right = address(B, (*batch, depth, columns), A, any_strides=True)
        self.run(self.c.skewexp_product, Task.ONE_BY_ONE, C, operands, left, right, to_C)
        return C

    def weight(self, X: Tensor, base: Tensor, save: bool) -> tuple[Tensor, Saved]:
        if X.is_complex():
            return super().weight(X, base, save)
        (W, to_W), shape = allocate(X), square_shape(X)
        if save:
            state = self._best_state(X.shape, X.dtype)
            data, to_data = allocate(X, arguments.memo_shape(state, shape))
            task, step, memo = _WRITES[state], Step.EXP_AND_FACTOR, Saved(state, data)
        else:
            task, step, memo, to_data = (
                _forward_only_task(shape[-1], False),
                Step.EXP,
                NOTHING,
                None,
            )
        pointers = address(X, shape, X), address(base, shape, X), to_data, to_W
        self.run(self.c.skewexp_weight, task, X, step, *pointers)
        return W, memo

    def weight_adjoint(self, memo: Saved, G: Tensor) -> Tensor:
        if G.is_complex() or memo.data is None:
            return super().weight_adjoint(memo, G)
        (dX, to_dX), shape = allocate(G), square_shape(G)
        data = address(memo.data, arguments.memo_shape(memo.state, shape), G)
        pointers = data, address(G, shape, G), to_dX
        self.run(self.c.skewexp_weight_adjoint, _READS[memo.state], G, *pointers)
        return dX

    def thin_weight(self, X: Tensor, base: Sequence[Tensor], save: bool) -> ThinResult:
        if X.is_complex() or not base:
            return None
        (*batch, n, k), by_columns = X.shape, not X.is_contiguous()
        if by_columns and not X.mT.is_contiguous():
            X, by_columns = X.contiguous(), False
        reflectors, signs = base[0].contiguous(), base[2].contiguous()
        W, to_W = allocate(X)
        memo, to_memo = allocate(X, arguments.thin_memo_shape(X.shape)) if save else (None, None)
        given = (
            address(X, X.shape, X, any_strides=True),
            address(reflectors, X.shape, X),
            address(signs, (*batch, k), X),
        )
        step = Step.EXP_AND_FACTOR if save else Step.EXP
        function = self.c.skewexp_thin_weight
        if self.run(function, Task.THIN, X, step, n, by_columns, *given, to_memo, to_W) == ALARM:
            return None
        read = ThinMemo(partial(self._thin_gradient, by_columns), partial(_thin_inputs, by_columns))
        return W, [] if memo is None else [memo], read

    def _thin_gradient(self, by_columns: bool, saved: Sequence[Tensor], G: Tensor) -> Tensor:
        data, stored = saved[0].contiguous(), (G.mT if by_columns else G).contiguous()
        dX, to_dX = allocate(stored)
        given = address(data, arguments.thin_memo_shape(G.shape), G), address(stored, dX.shape, G)
        function = self.c.skewexp_thin_weight_adjoint
        self.run(function, Task.THIN, G, G.shape[-2], by_columns, *given, to_dX)
        return dX.mT if by_columns else dX

    def rotate(self, x: Tensor, packed: Tensor, layout: int, transposed: bool) -> Tensor:
        if x.dtype != packed.dtype:
            if x.numel() > piece_size(x):
                return super().rotate(x, packed, layout, transposed)
            return self.rotate(x.to(packed.dtype), packed, layout, transposed).to(x.dtype)
        y, to_y = allocate(x)
        if x.numel() > 0:
            shape, given = arguments.rotation(x, packed, layout, transposed)
            task = _forward_only_task(shape[-1], False)
            self.run(self.c.skewexp_rotate, task, x, *given, to_y, shape=shape)
        return y

    def rotate_adjoint(
        self, x: Tensor, packed: Tensor, G: Tensor, layout: int, transposed: bool, needs_dx: bool
    ) -> tuple[Tensor | None, Tensor]:
        if x.dtype != packed.dtype:
            options, wide = (layout, transposed, needs_dx), packed.dtype
            if x.numel() > piece_size(x):
                return super().rotate_adjoint(x, packed, G, *options)
            dx, gradient = self.rotate_adjoint(x.to(wide), packed, G.to(wide), *options)
            return None if dx is None else dx.to(x.dtype), gradient
        dx, to_dx = allocate(x) if needs_dx else (None, None)
        gradient, to_gradient = allocate(packed)
        if x.numel() == 0:
            return dx, gradient.zero_()
        shape, given = arguments.rotation(x, packed, layout, transposed)
        task = _WRITES[self._best_state(shape, x.dtype)]
        rest = address(G, x.shape, x), to_gradient, needs_dx, to_dx
        self.run(self.c.skewexp_rotate_adjoint, task, x, *given, *rest, shape=shape)
        return dx, gradient

    def quick_log(self, Q: Tensor) -> tuple[Tensor, Tensor]:
        A, drift = torch.empty_like(Q), Q.real.new_empty(Q.shape[:-2])
        pointers = *arguments.squares(Q, A), arguments.real_numbers(drift, Q)
        self.run(self.c.skewexp_log, _log_task(Q), Q, *pointers)
        return A, drift

    def quick_log_near(self, A: Tensor, near: Tensor) -> tuple[Tensor, Tensor | None] | None:
        task, threads = _log_task(A), torch.get_num_threads()
        if task is not Task.CLOSED and not self.planner.takes_lanes(A.shape, A.dtype, threads):
            return None
        moved, unsure = torch.empty_like(A), A.real.new_empty(A.shape[:-2])
        pointers = *arguments.squares(A, near, moved), arguments.real_numbers(unsure, A)
        status = self.run(self.c.skewexp_log_near, task, A, *pointers)
        return moved, unsure.bool() if status == ALARM else None

    def log_adjoint(self, Q: Tensor, A: Tensor, G: Tensor) -> Tensor | None:
        Y = torch.empty_like(Q)
        pointers = arguments.squares(Q, A, G, Y)
        is_on_locus = self.run(self.c.skewexp_log_adjoint, _log_task(Q), Q, *pointers) == ALARM
        return None if is_on_locus else Y

    def walk(
        self, factors: Tensor, noise: Tensor, start: Tensor, keep_turns: bool
    ) -> tuple[Tensor, Tensor]:
        (paths, count), n = noise.shape, start.shape[-1]
        logs, to_logs = allocate(start, (paths, count + 1, n, n))
        logs[:, 0], far = start, torch.empty_like(noise, dtype=torch.bool)
        pointers = (
            address(factors, (paths, count, *factor_shape(start)[-2:]), start),
            address(noise, (paths, count), start, start.dtype.to_real()),
            to_logs,
            address(far, (paths, count), start, torch.bool),
        )
        self.run(self.c.skewexp_walk, Task.ONE_BY_ONE, logs[:, 0], *pointers, count, keep_turns)
        return logs, far
