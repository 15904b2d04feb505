"""The native backend on the CPU: its instruction set, its threads and its table of methods."""

import ctypes
import functools
import math
import os
from typing import Any

import torch
from torch import Tensor

from ..._math.batches import different_devices
from ..._torch import private
from . import library
from .addresses import check_dtype
from .base import ADAPTIVE_MIN_N, Field, State, Task
from .composites import Composites
from .logarithms import Logarithms

INSTRUCTION_SETS = ("baseline", "avx2", "avx512")
PACK_BYTES = (16, 32, 64)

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


def method_for(task: Task, batch: int, n: int, lanes: int, threads: int) -> int:
    if task in FIXED:
        return FIXED[task]
    break_even, one_by_one = METHODS[task]
    rounds, single_rounds = math.ceil(batch / (lanes * threads)), math.ceil(batch / threads)
    in_lanes = n <= 8 or (n <= LANES_MAX_N and rounds * lanes * n <= break_even * single_rounds)
    return library.SMALL if in_lanes else one_by_one


def _parallel_for() -> int | None:
    """The address of PyTorch's own parallel loop, which it exports from 2.10 on."""
    try:
        function = ctypes.CDLL(private.RUNTIME).torch_parallel_for
    except (OSError, AttributeError):
        return None
    return ctypes.cast(function, ctypes.c_void_p).value


class Planner(Logarithms):
    """Plans each call of the library. The arguments force a choice, for tests and benchmarks."""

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
                f"TORCH_SKEWEXP_ISA is {self.instruction_set!r}, and here there is only "
                f"{', '.join(self.available)}: choose one of those, or unset it"
            )
        self.method, self.sweeps, self.parallel_for = method, sweeps, _parallel_for()
        self.plan = functools.lru_cache(maxsize=1024)(self.make_plan)

    def make_plan(self, task: Task, shape: torch.Size, dtype: torch.dtype, threads: int) -> Any:
        check_dtype(dtype)
        batch, n, itemsize = shape[:-2].numel(), shape[-1], dtype.to_real().itemsize
        level = INSTRUCTION_SETS.index(self.instruction_set)
        if not self.forced and batch * n * n <= 2048:
            # For a tiny call, waking the AVX-512 units would take longer than the work.
            level = min(level, 1)
        method = method_for(task, batch, n, PACK_BYTES[level] // itemsize, threads)
        if self.method is not None and task not in (*FIXED, Task.ADAPTIVE):
            method = self.method
        plan = library.Plan(
            batch,
            n,
            itemsize,
            method,
            self.sweeps,
            level,
            threads if self.parallel_for else 1,
            self.parallel_for,
            None,
            dtype.is_complex,
        )
        return ctypes.pointer(plan)

    def method_of(self, task: Task, like: Tensor) -> int:
        return self.plan(task, like.shape, like.dtype, torch.get_num_threads()).contents.method

    def run(
        self, function: Any, task: Task, like: Tensor, *args: Any, shape: torch.Size | None = None
    ) -> int:
        shape = like.shape if shape is None else shape
        if not like.is_cpu:
            raise different_devices(torch.empty(0, device="cpu"), like)
        status: int = function(self.plan(task, shape, like.dtype, torch.get_num_threads()), *args)
        if status == library.NO_MEMORY:
            raise MemoryError(
                f"no memory to work on matrices of shape {tuple(shape)}: free some, or use "
                "smaller blocks"
            )
        if status > library.NO_MEMORY:
            raise RuntimeError(f"the native library refused the call, with status {status}")
        return status


class ComplexCpu(Planner):
    field = Field.COMPLEX

    def exp_eagerly(self, A: Tensor, check: bool) -> tuple[Tensor, Tensor]:
        closed = self.field.is_closed(A.shape[-1])
        return self.exp_saving(State.NOTHING if closed else State.FACTORS, A, check)

    def exp(self, A: Tensor, check: bool) -> tuple[Tensor, Tensor]:
        Q, state = self.exp_eagerly(A, check)
        return Q, state if state.shape[-2] else A.new_zeros(self.state_shape(A))


class Cpu(Planner, Composites):
    """For real matrices. Complex ones go to `for_complex`, which has the same arguments."""

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        self.for_complex = ComplexCpu(*args, **options)
        self.eager_state = functools.lru_cache(maxsize=1024)(self.choose_state)

    def choose_state(self, shape: torch.Size, itemsize: int, threads: int) -> State:
        """Matrices that are taken one by one may as well try the polynomial, at any size."""
        saved = self.field.saved_at(shape[-1])
        if saved is not State.FACTORS or self.method is not None:
            return saved
        lanes = PACK_BYTES[INSTRUCTION_SETS.index(self.instruction_set)] // itemsize
        method = method_for(Task.FACTOR, shape[:-2].numel(), shape[-1], lanes, threads)
        return saved if method == library.SMALL else State.ADAPTIVE

    def exp_eagerly(self, A: Tensor, check: bool) -> tuple[Tensor, Tensor]:
        kind = self.eager_state(A.shape, A.itemsize, torch.get_num_threads())
        return self.exp_saving(kind, A, check)
