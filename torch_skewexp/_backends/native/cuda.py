"""The native backend on CUDA devices, behind a check of each device on first use."""

import ctypes
import threading
import warnings
from typing import Any

import torch
from torch import Tensor

from ..._math.matrices import require_skew
from ..base import Backend
from ..matmul import Matmul
from ..self_check import self_check
from . import library
from .base import Native, Task, native_state_shape
from .stand_in import StandIn


class Kernels(Native):
    """Launches on PyTorch's current stream. Only a check of skewness waits for the device."""

    def __init__(self, c: ctypes.CDLL) -> None:
        super().__init__(c)
        self.error_text = c.skewexp_error_text
        self.error_text.restype = ctypes.c_char_p

    def exponentiate(
        self, task: Task, A: Tensor, Q: int | None, state: int | None, check: bool
    ) -> None:
        if check and not capturing(A):
            require_skew(A)
        super().exponentiate(task, A, Q, state, False)

    def invert(self, factors: Tensor, X: Tensor, bits: int) -> tuple[Tensor, bool]:
        return super().invert(factors, X, bits)[0], True  # these kernels raise no alarm

    def run(self, function: Any, task: Task, like: Tensor, *args: int | None) -> int:
        method = library.CLOSED if task is Task.CLOSED else library.SMALL
        batch, n = like.shape[:-2].numel(), like.shape[-1]
        plan = library.Plan(batch, n, like.itemsize, method, library.SWEEPS)
        with torch.cuda.device_of(like):
            if like.is_cuda:  # the emulated kernels take CPU tensors
                plan.stream = torch.cuda.current_stream().cuda_stream
            status: int = function(ctypes.byref(plan), *args)
        if status != library.OK:
            raise RuntimeError(f"a CUDA kernel did not launch: {self.error_text(status).decode()}")
        return status


def capturing(like: Tensor) -> bool:
    """Whether a CUDA graph is being captured, during which nothing may wait for the device."""
    return like.is_cuda and torch.cuda.is_current_stream_capturing()


class Cuda(Backend):
    """The kernels on each device where they pass the self-check, and products elsewhere."""

    name = "native"

    def __init__(self, c: ctypes.CDLL) -> None:
        self.kernels, self.fallback = Kernels(c), StandIn(Matmul())
        self.faults: dict[torch.device, str | None] = {}
        self.lock = threading.Lock()

    def on(self, like: Tensor) -> Backend:
        device = like.device
        if device not in self.faults:
            if capturing(like):
                raise RuntimeError(
                    "torch_skewexp checks its kernels on first use, which a CUDA graph cannot "
                    "capture: run one step before capturing"
                )
            with self.lock:
                if device not in self.faults:
                    self.faults[device] = fault = self_check(self.kernels, device)
                    if fault:
                        message = (
                            f"torch_skewexp's CUDA kernels failed their self-check on {device}"
                        )
                        warnings.warn(f"{message} ({fault}); using matrix products", stacklevel=2)
        return self.fallback if self.faults[device] else self.kernels

    state_shape = staticmethod(native_state_shape)

    def factor(self, A: Tensor, check: bool) -> Tensor:
        return self.on(A).factor(A, check)

    def compose(self, factors: Tensor) -> Tensor:
        return self.on(factors).compose(factors)

    def apply(self, factors: Tensor, X: Tensor, bits: int) -> Tensor:
        return self.on(X).apply(factors, X, bits)

    def exp(self, A: Tensor, check: bool) -> tuple[Tensor, Tensor]:
        return self.on(A).exp(A, check)

    def exp_alone(self, A: Tensor, check: bool) -> Tensor:
        return self.on(A).exp_alone(A, check)

    def derivative(self, A: Tensor, state: Tensor, X: Tensor, adjoint: bool) -> Tensor:
        return self.on(A).derivative(A, state, X, adjoint)
