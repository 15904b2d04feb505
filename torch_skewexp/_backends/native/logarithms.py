"""The CPU library's logarithms, for real and complex matrices."""

import ctypes
from collections.abc import Callable

import torch
from torch import Tensor

from . import library
from .base import Native, Task


class Logarithms(Native):
    c: ctypes.CDLL
    run: Callable[..., int]

    def run_log(self, function: object, Q: Tensor, *others: Tensor) -> int:
        closed = self.field.is_closed(Q.shape[-1])
        pointers = [M.data_ptr() for M in (Q, *others)]
        return self.run(function, Task.CLOSED if closed else Task.FACTOR, Q, *pointers)

    def quick_log(self, Q: Tensor) -> tuple[Tensor, Tensor]:
        A, drift = torch.empty_like(Q), Q.real.new_empty(Q.shape[:-2])
        self.run_log(self.c.skewexp_log, Q, A, drift)
        return A, drift

    def log_adjoint(self, Q: Tensor, A: Tensor, G: Tensor) -> Tensor | None:
        Y = torch.empty_like(Q)
        return None if self.run_log(self.c.skewexp_log_adjoint, Q, A, G, Y) == library.ALARM else Y

    def walk(self, factors: Tensor, noise: Tensor, logs: Tensor, done: Tensor) -> None:
        pointers = [M.data_ptr() for M in (factors, noise, logs, done)]
        self.run(self.c.skewexp_walk, Task.PLAIN, logs[:, 0], *pointers, noise.shape[-1])
