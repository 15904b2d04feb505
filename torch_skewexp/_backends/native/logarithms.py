"""The CPU library's logarithms, for real and complex matrices."""

import ctypes
from collections.abc import Callable

import torch
from torch import Tensor

from ..._math.factors import factor_shape
from . import library
from .addresses import address, square_shape
from .base import Native, Task


def _squares(*matrices: Tensor) -> list[int]:
    """The addresses of batches of square matrices, which must all be like the first."""
    return [address(M, square_shape(matrices[0]), matrices[0]) for M in matrices]


def _numbers(numbers: Tensor, like: Tensor) -> int:
    """The address of one real number for each matrix."""
    return address(numbers, like.shape[:-2], like, like.dtype.to_real())


class Logarithms(Native):
    c: ctypes.CDLL
    run: Callable[..., int]
    method_of: Callable[[Task, Tensor], int]

    def log_task(self, Q: Tensor) -> Task:
        return Task.CLOSED if self.field.is_closed(Q.shape[-1]) else Task.FACTOR

    def quick_log(self, Q: Tensor) -> tuple[Tensor, Tensor]:
        A, drift = torch.empty_like(Q), Q.real.new_empty(Q.shape[:-2])
        self.run(self.c.skewexp_log, self.log_task(Q), Q, *_squares(Q, A), _numbers(drift, Q))
        return A, drift

    def log_adjoint(self, Q: Tensor, A: Tensor, G: Tensor) -> Tensor | None:
        Y = torch.empty_like(Q)
        status = self.run(self.c.skewexp_log_adjoint, self.log_task(Q), Q, *_squares(Q, A, G, Y))
        return None if status == library.ALARM else Y

    def quick_log_near(
        self, principal: Tensor, near: Tensor
    ) -> tuple[Tensor, Tensor | None] | None:
        task = self.log_task(principal)
        if self.method_of(task, principal) not in (library.CLOSED, library.SMALL):
            return None
        A, unsure = torch.empty_like(principal), principal.real.new_empty(principal.shape[:-2])
        pointers = *_squares(principal, near, A), _numbers(unsure, principal)
        status = self.run(self.c.skewexp_log_near, task, principal, *pointers)
        return A, unsure.bool() if status == library.ALARM else None

    def walk(
        self, factors: Tensor, noise: Tensor, start: Tensor, keep_turns: bool
    ) -> tuple[Tensor, Tensor]:
        (paths, count), n = noise.shape, start.shape[-1]
        logs = start.new_empty(paths, count + 1, n, n)
        logs[:, 0], far = start, torch.empty_like(noise, dtype=torch.bool)
        pointers = (
            address(factors, (paths, count, *factor_shape(start)[-2:]), start),
            address(noise, (paths, count), start, start.dtype.to_real()),
            address(logs, (paths, count + 1, n, n), start),
            address(far, (paths, count), start, torch.bool),
        )
        self.run(self.c.skewexp_walk, Task.PLAIN, logs[:, 0], *pointers, count, keep_turns)
        return logs, far
