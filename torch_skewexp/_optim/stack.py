"""Weights that step together, and every view of them as tall matrices."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._compat.modules import copy_to_each
from .._compat.sharding import is_sharded, local
from .._math.matrices import HALF, cast
from .owners import Owners, Ranks, Shards
from .rules import Group

State = dict[str, Any]
GRAM_KEYS = ("frame", "root")
# All the tensors of the weight's shape that a state of ours may have.
SHAPED_KEYS = ("master", *GRAM_KEYS, "momentum_buffer", "exp_avg", "exp_avg_sq")
# These are batches of tall matrices, under the keys of a state, or "weight" or "gradient".
Matrices = dict[str, Tensor]

# A step takes up to twenty times the bytes of its stack. These caps keep that within three times
# the weights and within a gigabyte, and spare a small model more launches than it needs.
_SHARE_OF_WEIGHTS, _LEAST_BYTES, _MOST_BYTES = 1 / 8, 2**21, 3 * 2**24


_PLAIN = (Tensor, torch.nn.Parameter)


class Layout(NamedTuple):
    """How a group's tensors are cut into matrices."""

    flatten: bool
    blocks: int
    blocks_dim: int

    @staticmethod
    def of(group: Group) -> "Layout":
        return Layout(group["flatten"], group["blocks"], group["blocks_dim"])

    def whole_matrix(self, shape: Sequence[int]) -> tuple[int, int]:
        """The rows and columns, before they are split into blocks."""
        return (shape[0], math.prod(shape[1:])) if self.flatten else (shape[-2], shape[-1])

    def matrix_shape(self, shape: Sequence[int]) -> tuple[int, int, int]:
        """The number of matrices in a tensor of this shape, and their rows and columns."""
        rows, columns = self.whole_matrix(shape)
        count = self.blocks * (1 if self.flatten else math.prod(shape[:-2]))
        if self.blocks_dim == 1:
            return count, rows, columns // self.blocks
        return count, rows // self.blocks, columns

    def as_tall(self, tensors: Tensor) -> Tensor:
        """One batch of matrices, from tensors that are stacked on the first axis."""
        _, rows, columns = self.matrix_shape(tensors.shape[1:])
        if self.blocks_dim == 1:
            tensors = tensors.reshape(-1, rows, self.blocks, columns).transpose(1, 2)
        matrices = tensors.reshape(-1, rows, columns)
        return matrices.mT if rows < columns else matrices

    def as_tensors(self, matrices: Tensor, shape: Sequence[int]) -> Tensor:
        """The inverse of `as_tall`."""
        _, rows, columns = self.matrix_shape(shape)
        matrices = matrices.mT if rows < columns else matrices
        if self.blocks_dim == 1:
            matrices = matrices.reshape(-1, self.blocks, rows, columns).transpose(1, 2)
        return matrices.reshape(-1, *shape)


class Part(NamedTuple):
    """What this rank holds of a weight, or of some of its matrices."""

    parameter: Tensor
    weight: Tensor
    state: State
    shape: torch.Size  # This is of the whole part, on all ranks together.
    copies: Ranks | None = None
    shards: Shards | None = None
    own_gradient: Tensor | None = None  # This is None if the part is the whole parameter.

    def gradient(self) -> Any:
        return self.parameter.grad if self.own_gradient is None else self.own_gradient

    def value(self) -> Tensor:
        """The weight, or for half precision its float32 copy, brought up to date."""
        if self.weight.dtype not in HALF:
            return self.weight
        if (master := self.state.get("master")) is None:
            return self.weight.float()
        # Where the copy no longer rounds to the weight, someone else has written the weight.
        return master.where(master.to(self.weight.dtype) == self.weight, self.weight)


def stack_bytes(weights: Sequence[Tensor]) -> int:
    """How much of these weights one rank takes at a time, in the dtype that it computes in."""
    # Exchanging shards takes about as much memory again as the step.
    sizes = [w.numel() * w.itemsize if type(w) in _PLAIN else _share_of(w) // 2 for w in weights]
    return min(_MOST_BYTES, max(_LEAST_BYTES, int(sum(sizes) * _SHARE_OF_WEIGHTS)))


def _share_of(weight: Any) -> int:
    """The bytes that each rank holds, on average."""
    axes = (
        zip(weight.device_mesh.shape, weight.placements, strict=True) if is_sharded(weight) else ()
    )
    sharers = math.prod([size for size, placement in axes if not placement.is_replicate()])
    return weight.numel() * weight.itemsize // sharers


def _bytes(shape: Sequence[int], like: Tensor) -> int:
    return math.prod(shape) * max(4, like.itemsize)


def parts_of(
    weights: Sequence[Tensor], states: Sequence[State], layout: Layout, owners: Owners, cap: int
) -> list[Part]:
    parts, is_alone = [], owners.process_group is None
    for weight, state in zip(weights, states, strict=True):
        if is_alone and type(weight) in _PLAIN and len(shape := weight.shape) == 2:
            parts.append(Part(weight, weight, state, shape))
        else:
            parts += _split(weight, state, layout, owners, cap)
    return parts


def _split(parameter: Tensor, state: State, layout: Layout, owners: Owners, cap: int) -> list[Part]:
    """This rank's shard of a weight, cut along its batch where that is above the cap."""
    keys = [key for key in SHAPED_KEYS if key in state]
    copies, shards = owners.of(parameter)
    weight, gradient, shape = parameter, None, parameter.shape
    is_batch = parameter.dim() > 2 and not layout.flatten
    if is_sharded(parameter):
        weight = local(parameter)
        gradient = None if parameter.grad is None else local(parameter.grad, parameter)
        state = state | {key: local(state[key]) for key in keys}
        if shards is None or (is_batch and not shards.splits_matrices):
            shards, shape = None, weight.shape  # Each rank holds whole matrices, as of experts.
    if not is_batch or _bytes(shape, weight) <= cap or (shards and shards.splits_first_axis):
        return [Part(parameter, weight, state, shape, copies, shards, gradient)]
    gradient = parameter.grad if gradient is None else gradient
    parts, length = [], max(1, cap // _bytes(shape[1:], weight))
    for start in range(0, shape[0], length):
        some = slice(start, start + length)
        own = state | {key: state[key][some] for key in keys}
        part_shape = torch.Size((min(length, shape[0] - start), *shape[1:]))
        piece = gradient if gradient is None else gradient[some]
        parts.append(Part(parameter, weight[some], own, part_shape, copies, shards, piece))
    return parts


class Stack:
    """Parts of one shape, dtype, device and sharding. `gather` gives the matrices of its own."""

    def __init__(self, parts: list[Part], layout: Layout, owners: Owners) -> None:
        self.parts, self.layout, self.first = parts, layout, parts[0]
        self.own, self.counts = parts, []
        self.views: Matrices = {}
        if (shards := self.first.shards) is not None:
            self.counts = owners.counts(len(parts), shards)
            start = sum(self.counts[: shards.ranks.own])
            self.own = parts[start : start + self.counts[shards.ranks.own]]
        self.bytes = len(self.own) * _bytes(self.first.shape, self.first.weight)

    def _column(self, key: str) -> list[Tensor]:
        if key == "weight":
            return [part.value() for part in self.parts]
        return [part.gradient() if key == "gradient" else part.state[key] for part in self.parts]

    def gather(self, keys: Sequence[str]) -> Matrices:
        """Any may be a view of what it comes from. So only those of a state may be written."""
        first = self.first
        dtype = torch.float32 if first.weight.dtype in HALF else first.weight.dtype
        if first.shards is None:
            columns = map(self._column, keys)
            stacked = [torch.stack(each) if len(each) > 1 else each[0][None] for each in columns]
        else:
            held = first.weight.new_empty(
                len(self.parts), len(keys), *first.weight.shape, dtype=dtype
            )
            for place, key in enumerate(keys):
                copy_to_each(held[:, place].unbind(), self._column(key))
            stacked = list(first.shards.gather(held, first.shape, self.counts).unbind(1))
        pairs = zip(keys, stacked, strict=True)
        found = {key: self.layout.as_tall(cast(tensors, dtype)) for key, tensors in pairs}
        if len(self.parts) == 1 and first.shards is None:
            # A state is contiguous, so its matrices are views unless its columns are split.
            self.views = (
                {}
                if self.layout.blocks_dim == 1
                else {k: M for k, M in found.items() if k != "gradient"}
            )
        return found

    def scatter(self, matrices: Matrices) -> None:
        """Writes new matrices to the weights and their states."""
        first = self.first
        matrices = {key: M for key, M in matrices.items() if M is not self.views.get(key)}
        self.views = {}
        stacked = [self.layout.as_tensors(M, first.shape) for M in matrices.values()]
        if first.shards is not None:
            stacked = list(first.shards.scatter(torch.stack(stacked, 1), self.counts).unbind(1))
        for key, tensors in zip(matrices, stacked, strict=True):
            if key == "weight":
                self.write(tensors.unbind())
            else:
                copy_to_each([part.state[key] for part in self.parts], tensors.unbind())

    def write(self, values: Sequence[Tensor]) -> None:
        """Gives each weight a new value, and its float32 copy too."""
        copy_to_each([part.weight for part in self.parts], values)
        if "master" in self.first.state:
            copy_to_each([part.state["master"] for part in self.parts], values)


def stacks_of(
    parts: Sequence[Part], layout: Layout, owners: Owners, cap: int, by_step: bool = False
) -> Iterator[Stack]:
    """With `by_step`, the parts of a stack have also taken the same number of steps."""
    alike: dict[object, list[Part]] = {}
    for part in parts:
        step = part.state["step"].item() if by_step else None
        kind = part.shape, part.weight.dtype, part.weight.device, part.shards, step
        alike.setdefault(kind, []).append(part)
    for members in alike.values():
        first = members[0]
        if (size := _bytes(first.shape, first.weight)) == 0:
            continue
        count = max(1, cap // size)
        count *= 1 if first.shards is None else first.shards.ranks.size
        for start in range(0, len(members), count):
            yield Stack(members[start : start + count], layout, owners)
