"""An optimizer's whole step on real weights, in one call of the CPU library."""

import array
import ctypes
from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from ..saved import has_closed_form
from . import library
from .arguments import addresses
from .cpu import Cpu
from .plan import Task


class UpdateRule(IntEnum):
    SGD, MOMENTUM, NESTEROV, ADAM = range(4)


class Descent(NamedTuple):
    """A rule and its options, as `skewexp_descend` takes them."""

    lr: float
    momentum: float  # For Adam, this is the first beta.
    beta2: float
    eps: float
    rule: UpdateRule
    maximize: bool


def descend(
    cpu: Cpu, tensors: list[Tensor], count: int, shape: tuple[int, ...], step: float, how: Descent
) -> bool:
    """Updates `count` weights and their moments in place. Each is matrices of this shape.

    `tensors` has all the weights, then their gradients, and then each kind of moment. If one is
    unusual, or a weight is not orthogonal, nothing is written, and the answer is False.
    """
    like, (matrices, rows, columns) = tensors[0], shape
    if like.numel() != matrices * rows * columns or (pointers := addresses(tensors)) is None:
        return False
    table = array.array("Q", pointers)
    options = library.Descent(table.buffer_info()[0], *shape, step, *how)
    task = Task.THIN
    if rows == columns:
        task = Task.CLOSED if has_closed_form(rows, False) else Task.SHORT_STEP
    tall = torch.Size((count * matrices, max(rows, columns), min(rows, columns)))
    status = cpu.run(cpu.c.skewexp_descend, task, like, ctypes.byref(options), shape=tall)
    return status != library.ALARM
