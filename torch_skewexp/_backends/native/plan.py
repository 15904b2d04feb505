"""How the CPU library runs a call: by which method, on which instruction set and threads."""

import ctypes
import functools
import math
import os
from enum import IntEnum, auto
from typing import Any

import torch

from ..saved import LANES_MAX_N
from . import library
from .arguments import check_dtype
from .library import Method, parallel_for

INSTRUCTION_SETS = ("baseline", "avx2", "avx512")
PACK_BYTES = (16, 32, 64)


class Task(IntEnum):
    """What a call asks of the library. The method that serves it best depends on that."""

    CLOSED = auto()  # It works from A alone, by a closed form.
    FACTOR = auto()  # It writes factors.
    MAP = auto()  # It reads factors.
    ADAPTIVE = auto()  # It writes or reads an adaptive state.
    FORWARD_ONLY = auto()  # It is an exponential that saves nothing.
    ONE_BY_ONE = auto()  # It has no form for SIMD lanes.
    TIME_POINTS = auto()  # It puts the time points of one matrix in the lanes.
    THIN = auto()  # It works on matrices that are much larger than their n columns say.
    SHORT_STEP = auto()  # It is an optimizer's step on square matrices, whose norm is small.


_ONLY_METHOD = {
    Task.CLOSED: Method.CLOSED,
    Task.ADAPTIVE: Method.ADAPTIVE,
    Task.ONE_BY_ONE: Method.LARGE,
    Task.TIME_POINTS: Method.SMALL,
    Task.THIN: Method.LARGE,
}
# The other tasks can fill the lanes with matrices, or take them one by one. The cost of one group
# of lanes, counted in single matrices, grows about as n. For each task this table has the n at
# which a full group breaks even, and the method for one by one. `benchmarks/sweep.py` measures both
# ways.
_BREAK_EVEN = {
    Task.FACTOR: (107, Method.LARGE),
    Task.FORWARD_ONLY: (107, Method.ADAPTIVE),
    Task.SHORT_STEP: (28, Method.ADAPTIVE),
    Task.MAP: (55, Method.LARGE),
}


def method_for(task: Task, batch: int, n: int, lanes: int, threads: int) -> Method:
    if task in _ONLY_METHOD:
        return _ONLY_METHOD[task]
    break_even, one_by_one = _BREAK_EVEN[task]
    rounds, single_rounds = math.ceil(batch / (lanes * threads)), math.ceil(batch / threads)
    in_lanes = n <= 8 or (n <= LANES_MAX_N and rounds * lanes * n <= break_even * single_rounds)
    return Method.SMALL if in_lanes else one_by_one


class Planner:
    """Makes the `skewexp_plan` of each call. The arguments force a choice, for tests."""

    def __init__(
        self,
        instruction_set: str | None = None,
        method: Method | None = None,
        sweeps: int = library.SWEEPS,
    ) -> None:
        assert library.CPU is not None
        self.available = INSTRUCTION_SETS[: library.CPU.skewexp_instruction_set() + 1]
        self.forced = instruction_set or os.environ.get("TORCH_SKEWEXP_ISA")
        self.instruction_set = self.forced or self.available[-1]
        if self.instruction_set not in self.available:
            raise ValueError(
                f"TORCH_SKEWEXP_ISA is {self.instruction_set!r}, and here there is only "
                f"{', '.join(self.available)}: choose one of those, or unset it"
            )
        self.method, self.sweeps, self.parallel_for = method, sweeps, parallel_for()
        self.plan = functools.lru_cache(maxsize=1024)(self._make_plan)
        self.takes_lanes = functools.lru_cache(maxsize=1024)(self._takes_lanes)

    def _make_plan(self, task: Task, shape: torch.Size, dtype: torch.dtype, threads: int) -> Any:
        check_dtype(dtype)
        batch, n, itemsize = shape[:-2].numel(), shape[-1], dtype.to_real().itemsize
        level = INSTRUCTION_SETS.index(self.instruction_set)
        if not self.forced and batch * n * (shape[-2] if task is Task.THIN else n) <= 2048:
            # For a tiny call, waking the AVX-512 units would take longer than the work.
            level = min(level, 1)
        # Copies of a weight must take the same step, whatever their numbers of threads.
        counted = 1 if task is Task.SHORT_STEP else threads
        method = method_for(task, batch, n, PACK_BYTES[level] // itemsize, counted)
        if self.method is not None and task in _BREAK_EVEN:
            method = self.method
        plan = library.Plan(batch, n, itemsize, method, self.sweeps, level)
        plan.threads, plan.parallel_for = threads if self.parallel_for else 1, self.parallel_for
        plan.is_complex = dtype.is_complex
        return ctypes.pointer(plan)

    def _takes_lanes(self, shape: torch.Size, dtype: torch.dtype, threads: int) -> bool:
        """Whether a factorization of such matrices puts one in each SIMD lane."""
        return self.plan(Task.FACTOR, shape, dtype, threads).contents.method == Method.SMALL
