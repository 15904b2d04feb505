"""The native backend on the CPU: its instruction set, its threads and its table of methods."""

import ctypes
import functools
import os
import platform
from typing import Any

import torch
from torch import Tensor

from . import library
from .native import Native

INSTRUCTION_SETS = ("baseline", "avx2", "avx512")
PACK_BYTES = (16, 32, 64)
# Large float64 matrices meet the contract only with x86's 80-bit numbers: see blocked_schur.h.
X86 = platform.machine().lower() in ("x86_64", "amd64")


def method_for(task: str, batch: int, n: int, lanes: int, threads: int) -> int:
    """One matrix per lane, or one at a time? `benchmarks/sweep.py` measures both."""
    if task == "closed":
        return library.CLOSED
    if task != "adaptive" and (n <= 12 or (n <= (40 if task == "map" else 64) and batch >= lanes)):
        return library.SMALL
    return library.ADAPTIVE if task in ("adaptive", "alone") else library.LARGE


def _parallel_for() -> int | None:
    """The address of PyTorch's own parallel loop, which it exports from 2.10 on."""
    try:
        function = ctypes.CDLL(torch._C.__file__).torch_parallel_for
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
        self.available = INSTRUCTION_SETS[: library.CPU.skewexp_instruction_set() + 1]
        self.instruction_set = (
            instruction_set or os.environ.get("TORCH_SKEWEXP_ISA") or self.available[-1]
        )
        if self.instruction_set not in self.available:
            raise ValueError(
                f"TORCH_SKEWEXP_ISA is {self.instruction_set!r}, and this processor has only "
                f"{', '.join(self.available)}: choose one of those, or unset it"
            )
        self.method, self.sweeps, self.parallel_for = method, sweeps, _parallel_for()
        self.plan = functools.lru_cache(maxsize=1024)(self.make_plan)

    def make_plan(self, task: str, shape: torch.Size, itemsize: int, threads: int) -> Any:
        batch, n = shape[:-2].numel(), shape[-1]
        level = INSTRUCTION_SETS.index(self.instruction_set)
        method = method_for(task, batch, n, PACK_BYTES[level] // itemsize, threads)
        if self.method is not None and task not in ("closed", "adaptive"):
            method = self.method
        plan = library.Plan(
            batch, n, itemsize, method, self.sweeps, level, threads, self.parallel_for
        )
        return ctypes.byref(plan)

    def run(self, function: Any, task: str, like: Tensor, *args: int | None) -> int:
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
