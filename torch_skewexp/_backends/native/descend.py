"""An optimizer's whole step on real weights, in one call of the CPU library."""

import array
import ctypes
from enum import IntEnum
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..saved import has_closed_form
from . import library
from .arguments import address, addresses, allocate
from .cpu import Cpu
from .plan import Task


class UpdateRule(IntEnum):
    SGD, MOMENTUM, NESTEROV, ADAM = range(4)


class Descent(NamedTuple):
    rule: UpdateRule
    lr: float
    maximize: bool
    momentum: float  # For Adam, this is the first beta.
    beta2: float = 0
    eps: float = 0

    @property
    def moments(self) -> tuple[str, ...]:
        """The keys of the tensors that this rule keeps in a weight's state."""
        if self.rule is UpdateRule.ADAM:
            return "exp_avg", "exp_avg_sq"
        return () if self.rule is UpdateRule.SGD else ("momentum_buffer",)


def descend(
    cpu: Cpu,
    weights: list[Tensor],
    gradients: list[Tensor],
    states: list[dict[str, Any]],
    shape: tuple[int, int, int],
    descent: Descent,
    drift: tuple[float, int],
) -> Tensor | None:
    """Updates the weights, each of which is matrices of this shape, and their states in place.

    `drift` is the norm of a long step, and the period. If some steps were too long for the library,
    this returns a step for every matrix, with zeros for those that have moved.
    """
    like, (rule, lr, maximize, *averaging) = weights[0], descent
    moments = [state[key] for key in descent.moments for state in states]
    pointers = addresses([state["step"] for state in states], (), like, torch.float32)
    pointers += addresses(weights + gradients + moments, like.shape, like, like.dtype)
    table = array.array("Q", pointers)
    options = library.Descent(
        table.buffer_info()[0], *shape, lr, *averaging, *drift, rule, maximize
    )
    count, rows, columns = len(weights) * shape[0], *shape[1:]
    if rows == columns:
        task = Task.CLOSED if has_closed_form(rows, False) else Task.SHORT_STEP
    else:
        task = Task.THIN
        steps, options.unfinished = allocate(like, (count, rows, columns))
        is_unfinished = like.new_empty((count, 1, 1), dtype=torch.bool)
        options.is_unfinished = address(is_unfinished, (count, 1, 1), like, torch.bool)
    tall = torch.Size((count, max(rows, columns), min(rows, columns)))
    status = cpu.run(cpu.c.skewexp_descend, task, like, ctypes.byref(options), shape=tall)
    return steps.where(is_unfinished, 0) if status == library.ALARM else None
