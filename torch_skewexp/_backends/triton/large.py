"""An exponential or its derivative in one launch, for matrices of any size.

Each matrix takes its own number of squarings, so any norm is served with no host sync. The
exponential leaves its *stages* for the derivative: its notes, and the slots that it has kept.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._math.layouts import FULL, dense_shape
from ..one_launch import Launch
from ..tensor_cores import processor_count, takes_large_tiles
from .large_kernels import KEPT, NOTES, SPARE, SPARE_FOR_DERIVATIVE, derivative_kernel, exp_kernel
from .launch import launch, tile_count
from .series import GRAM_LIMIT, LIMIT, radius
from .slots import Tiles
from .stored import Form, Has, compiled_layout, optional, skew_form

_PLAIN, _ADJOINT, _UPPER_HALF = Form(1.0, 0.0), Form(0.0, 1.0), Form(1.0, 0.0, has_half=True)
_GRAM_HEADROOM = GRAM_LIMIT / LIMIT


class _Program(NamedTuple):
    """How one program computes its tiles."""

    rows: int
    columns: int
    depth: int
    warps: int
    slabs_ahead: int
    neighbours: int  # This many programs fit on one multiprocessor.


_SMALL_TILES, _LARGE_TILES = _Program(64, 64, 32, 4, 4, 2), _Program(128, 128, 32, 8, 4, 1)


class _Plan(NamedTuple):
    side: int
    members: int  # This is the number of programs for each matrix.
    tiles: Tiles
    options: dict[str, int]


@functools.lru_cache(maxsize=256)
def _plan(batch: int, n: int, is_complex: bool, device: torch.device) -> _Plan:
    side, processors = 16 * tile_count(n << is_complex, 16), processor_count(device)
    program = _LARGE_TILES if takes_large_tiles(batch, n, is_complex, device) else _SMALL_TILES
    tiles = tile_count(side >> is_complex, program.rows) * tile_count(side, program.columns)
    room = program.neighbours * processors

    def rounds(members: int) -> int:
        return tile_count(batch * members, room) * tile_count(tiles, members)

    # Of the team sizes that take the fewest rounds, the largest makes the best use of the cache.
    members = min(range(min(tiles, room), 0, -1), key=rounds)
    registers = min(255, 2048 // (program.warps * program.neighbours) // 8 * 8)
    options = {"num_warps": program.warps, "num_stages": program.slabs_ahead, "maxnreg": registers}
    return _Plan(side, members, Tiles(*program[:3], int(is_complex)), options)


def _plan_for(shape: Sequence[int], like: Tensor) -> tuple[int, _Plan]:
    batch = math.prod(shape[:-2])
    return batch, _plan(batch, shape[-1], like.is_complex(), like.device)


def _new_notes(batch: int, like: Tensor) -> Tensor:
    return like.new_zeros((batch, NOTES.value), dtype=torch.int64)


def _new_slots(batch: int, count: Any, plan: _Plan, like: Tensor) -> Tensor:
    return like.new_empty((batch, count.value, 2, plan.side, plan.side), dtype=torch.float16)


def new_stages(shape: Sequence[int], like: Tensor) -> list[Tensor]:
    """Room for what an exponential of this shape leaves for its derivative. It serves once."""
    batch, plan = _plan_for(shape, like)
    return [_new_notes(batch, like), _new_slots(batch, KEPT, plan, like)]


def _exponential(
    call: Launch, form: Form, reach: float = math.inf, bounds: Tensor | None = None
) -> Sequence[Tensor]:
    """Gives the stages. If the call has a direction, it computes only those."""
    shape, like = dense_shape(call.stored, call.layout), call.stored
    (batch, plan), n = _plan_for(shape, like), shape[-1]
    stages = call.stages or new_stages(shape, like)
    result = call.result if call.direction is None else None
    tensors, has = optional(like, result, call.base, call.memo, call.flag, bounds)
    launch(
        exp_kernel,
        (batch * plan.members,),
        like,
        *(*tensors, *stages, _new_slots(batch, SPARE, plan, like), form, Has(call.check, *has)),
        *(plan.members, n, plan.side, radius(n), reach, 1.0 if bounds is None else _GRAM_HEADROOM),
        *(compiled_layout(call.layout), plan.tiles),
        **plan.options,
    )
    return stages


def _derivative(
    call: Launch, like: Tensor, forms: tuple[Form, Form], headroom: float = 1.0
) -> Tensor:
    """`like` is the direction. The forms are its own, and that of the result."""
    batch, plan = _plan_for(like.shape, like)
    tensors, (_, has_base) = optional(like, call.result, call.base)
    launch(
        derivative_kernel,
        (batch * plan.members,),
        like,
        *(*tensors, *[stage.contiguous() for stage in call.stages], _new_notes(batch, like)),
        *(_new_slots(batch, SPARE_FOR_DERIVATIVE, plan, like), *forms, has_base),
        *(plan.members, like.shape[-1], plan.side, headroom),
        *(compiled_layout(call.result_layout), plan.tiles),
        **plan.options,
    )
    return call.result


def run(call: Launch) -> Tensor:
    """The adjoint on G is the conjugate transpose of the derivative in the direction G^H."""
    if (direction := call.direction) is None:
        _exponential(call, skew_form(call.layout))
        return call.result
    if not call.stages:
        call = call._replace(stages=_exponential(call, skew_form(call.layout)))
    forms = (
        (_ADJOINT, skew_form(call.result_layout, -1)) if call.adjoint else (skew_form(FULL), _PLAIN)
    )
    return _derivative(call, direction, forms)


def gram_exponential(M: Tensor, reach: float, bounds: Tensor) -> tuple[Tensor, list[Tensor]]:
    """As `small.run_gram`. It also gives the stages."""
    call = Launch(M, FULL, torch.empty_like(M))
    return call.result, [*_exponential(call, _PLAIN, reach, bounds)]


def gram_derivative(stages: Sequence[Tensor], direction: Tensor) -> Tensor:
    """Only the upper half of the direction is read."""
    call = Launch(direction, FULL, torch.empty_like(direction), stages=stages)
    return _derivative(call, direction, (_UPPER_HALF, _PLAIN), _GRAM_HEADROOM)
