"""The native backend on the CPU: its instruction set, its threads and its table of methods."""

import ctypes
import functools
import itertools
import math
import os
import platform
from typing import Any

import torch
from torch import Tensor

from ..._math.layouts import FULL, dense_shape, stored_shape
from ..._math.matrices import not_skew
from ..._torch import private
from . import library
from .base import ADAPTIVE_MIN_N, CLOSED_MAX_N, Native, State, Task

INSTRUCTION_SETS = ("baseline", "avx2", "avx512")
PACK_BYTES = (16, 32, 64)
# Large float64 matrices meet the contract only with x86's 80-bit numbers: see blocked_schur.h.
X86 = platform.machine().lower() in ("x86_64", "amd64")

LANES_MAX_N = ADAPTIVE_MIN_N - 1
# For each task: the n at which one group of full lanes takes as long as its matrices do one by one,
# and the method for one by one. The cost of a group, in single matrices, grows about as n.
# `benchmarks/sweep.py` measures both ways.
METHODS = {
    Task.FACTOR: (107, library.LARGE),
    Task.ALONE: (107, library.ADAPTIVE),
    Task.MAP: (55, library.LARGE),
    Task.ADAPTIVE: (0, library.ADAPTIVE),
}
FIXED = {Task.CLOSED: library.CLOSED, Task.PLAIN: library.LARGE, Task.TIMES: library.SMALL}
TIMES_MAX_N = 32


def method_for(task: Task, batch: int, n: int, lanes: int, threads: int) -> int:
    if task in FIXED:
        return FIXED[task]
    break_even, one_by_one = METHODS[task]
    rounds, single_rounds = math.ceil(batch / (lanes * threads)), math.ceil(batch / threads)
    in_lanes = n <= 8 or (n <= LANES_MAX_N and rounds * lanes * n <= break_even * single_rounds)
    return library.SMALL if in_lanes else one_by_one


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
    return library.Operands(*numbers, rows * columns, columns, 1)


def _across_batch(factors: Tensor, t: Tensor) -> bool:
    """Whether the times are too few to fill the lanes, so that the batch has to."""
    return factors.shape[-1] <= TIMES_MAX_N and t.shape[-1] < 8


def _parts(factors: Tensor, t: Tensor) -> int:
    """Into how many tasks the times of each item are cut. The threads must not change the sum."""
    least = 128 if factors.shape[-1] <= TIMES_MAX_N else 8
    return max(1, min(t.shape[-1] // least, 16 // max(1, t.shape[:-1].numel())))


def _parallel_for() -> int | None:
    """The address of PyTorch's own parallel loop, which it exports from 2.10 on."""
    try:
        function = ctypes.CDLL(private.EXTENSION).torch_parallel_for
    except (OSError, AttributeError):
        return None
    return ctypes.cast(function, ctypes.c_void_p).value


class Cpu(Native):
    """The arguments force a choice, for tests and benchmarks."""

    def __init__(
        self,
        instruction_set: str | None = None,
        method: int | None = None,
        sweeps: int = library.SWEEPS,
    ) -> None:
        assert library.CPU is not None
        super().__init__(library.CPU)
        self.c = library.CPU
        self.available = INSTRUCTION_SETS[: library.CPU.skewexp_instruction_set() + 1]
        self.forced = instruction_set or os.environ.get("TORCH_SKEWEXP_ISA")
        self.instruction_set = self.forced or self.available[-1]
        if self.instruction_set not in self.available:
            raise ValueError(
                f"TORCH_SKEWEXP_ISA is {self.instruction_set!r}, and this processor has only "
                f"{', '.join(self.available)}: choose one of those, or unset it"
            )
        self.method, self.sweeps, self.parallel_for = method, sweeps, _parallel_for()
        self.plan = functools.lru_cache(maxsize=1024)(self.make_plan)
        self.eager_state = functools.lru_cache(maxsize=1024)(self.choose_state)

    def make_plan(self, task: Task, shape: torch.Size, itemsize: int, threads: int) -> Any:
        batch, n = shape[:-2].numel(), shape[-1]
        level = INSTRUCTION_SETS.index(self.instruction_set)
        if not self.forced and batch * n * n <= 2048:
            level = min(level, 1)  # waking the AVX-512 units would take longer than the work
        method = method_for(task, batch, n, PACK_BYTES[level] // itemsize, threads)
        if self.method is not None and task not in (*FIXED, Task.ADAPTIVE):
            method = self.method
        plan = library.Plan(
            batch, n, itemsize, method, self.sweeps, level, threads, self.parallel_for
        )
        return ctypes.byref(plan)

    def run(self, function: Any, task: Task, like: Tensor, *args: int | None) -> int:
        status: int = function(
            self.plan(task, like.shape, like.itemsize, torch.get_num_threads()), *args
        )
        if status == library.NO_MEMORY:
            raise MemoryError(
                f"no memory to work on matrices of shape {tuple(like.shape)}: free some, or use "
                "smaller blocks"
            )
        if status > library.NO_MEMORY:
            raise RuntimeError(f"the native library refused the call, with status {status}")
        return status

    def choose_state(self, shape: torch.Size, itemsize: int, threads: int) -> State:
        """Matrices that are taken one by one may as well try the polynomial, at any size."""
        saved = State.saved_at(shape[-1])
        if saved is not State.FACTORS or self.method is not None:
            return saved
        lanes = PACK_BYTES[INSTRUCTION_SETS.index(self.instruction_set)] // itemsize
        method = method_for(Task.FACTOR, shape[:-2].numel(), shape[-1], lanes, threads)
        return saved if method == library.SMALL else State.ADAPTIVE

    def exp_eagerly(self, A: Tensor, check: bool) -> tuple[Tensor, Tensor]:
        kind = self.eager_state(A.shape, A.itemsize, torch.get_num_threads())
        return self.exp_saving(kind, A, check)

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

    def multiply(self, A: Tensor, B: Tensor) -> Tensor:
        shape, columns = A.shape, B.shape[-1]
        operands = _operands(shape, columns, A.stride(), B.stride())
        if operands is None or columns > library.MAX_N:
            return super().multiply(A, B)
        C = A.new_empty((*shape[:-1], columns))
        pointers = A.data_ptr(), B.data_ptr(), C.data_ptr()
        self.run(self.c.skewexp_product, Task.PLAIN, C, operands, *pointers)
        return C

    def weight(self, X: Tensor, base: Tensor, keep: bool) -> tuple[Tensor, Tensor | None]:
        W, memo, n = torch.empty_like(X), None, X.shape[-1]
        if keep:
            kind = self.eager_state(X.shape, X.itemsize, torch.get_num_threads())
            task, memo = kind.writer, X.new_empty(X.numel() // n * (2 * n + kind.rows(n)))
        else:
            task = Task.CLOSED if n <= CLOSED_MAX_N else Task.ALONE
        pointers = X.data_ptr(), base.data_ptr(), None if memo is None else memo.data_ptr()
        self.run(self.c.skewexp_weight, task, X, *pointers, W.data_ptr())
        return W, memo

    def weight_adjoint(self, memo: Tensor, G: Tensor) -> Tensor:
        dX, n = torch.empty_like(G), G.shape[-1]
        task = State.of(memo.numel() * n // G.numel() - 2 * n, n).reader
        pointers = memo.data_ptr(), G.data_ptr(), dX.data_ptr()
        self.run(self.c.skewexp_weight_adjoint, task, G, *pointers)
        return dX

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
