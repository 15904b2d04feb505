"""Which rank moves which matrix, and how it gets there and back.

Note [Owners]
Ranks that hold copies of the same tensors share those out, and each then broadcasts what it has
moved. Ranks that hold shards of a weight send them to one owner in an all-to-all, and get them back
in another. Under HSDP the first happens around the second. The state stays in its weight's shape
and sharding. No collective starts unless the user has sharded a weight or given a `process_group`.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from .._compat.modules import copy_to_each
from .._compat.sharding import box_of_shard, is_sharded

# Copies are broadcast in buckets of about this many numbers.
_BUCKET = 2**24


class Ranks(NamedTuple):
    """A process group, and the device on which it communicates."""

    group: Any
    device: torch.device

    @property
    def size(self) -> int:
        return dist.get_world_size(self.group)

    @property
    def own(self) -> int:
        return dist.get_rank(self.group)

    def gather_objects(self, value: Any) -> list[Any]:
        found = [None] * self.size
        dist.all_gather_object(found, value, self.group)
        return found

    def broadcast(self, tensors: Sequence[Tensor], owner: int) -> None:
        for bucket in _buckets(tensors):
            sizes = [tensor.numel() for tensor in bucket]
            if owner == self.own:
                flat = torch.cat([tensor.flatten() for tensor in bucket]).to(self.device)
            else:
                flat = bucket[0].new_empty(sum(sizes), device=self.device)
            dist.broadcast(flat, group=self.group, group_src=owner)
            if owner != self.own:
                pairs = zip(flat.split(sizes), bucket, strict=True)
                copy_to_each(bucket, [piece.view(tensor.shape) for piece, tensor in pairs])


def _buckets(tensors: Sequence[Tensor]) -> Iterator[list[Tensor]]:
    for dtype in dict.fromkeys(tensor.dtype for tensor in tensors):
        bucket, size = [], 0
        for tensor in (tensor for tensor in tensors if tensor.dtype == dtype):
            bucket.append(tensor)
            if (size := size + tensor.numel()) >= _BUCKET:
                yield bucket
                bucket, size = [], 0
        if bucket:
            yield bucket


class Shards:
    """How one kind of weight is spread over ranks. Each rank holds one box of it.

    The methods take batches of weights, and of their states, with the shape (weights, fields, ...).
    Rank r owns the next `counts[r]` of the weights.
    """

    def __init__(self, ranks: Ranks, weight: Tensor) -> None:
        self.ranks, self.boxes = ranks, ranks.gather_objects(box_of_shard(weight))
        self.splits_first_axis = any(box[0] != slice(None) for box in self.boxes)
        self.splits_matrices = any(edge != slice(None) for box in self.boxes for edge in box[1:])

    def _exchange(self, sent: Tensor, sizes_out: list[int], sizes_in: list[int]) -> Tensor:
        received = sent.new_empty(sum(sizes_in))
        dist.all_to_all_single(received, sent, sizes_in, sizes_out, self.ranks.group)
        return received

    def gather(self, local: Tensor, shape: Sequence[int], counts: list[int]) -> Tensor:
        """From this rank's boxes of all the weights to the whole of its own."""
        local = local.to(self.ranks.device)
        whole = local.new_empty(counts[self.ranks.own], local.shape[1], *shape)
        boxes = [whole[(..., *box)] for box in self.boxes]
        sizes = [box.numel() for box in boxes]
        each = math.prod(local.shape[1:])
        received = self._exchange(local.flatten(), [count * each for count in counts], sizes)
        for box, piece in zip(boxes, received.split(sizes), strict=True):
            box.copy_(piece.view(box.shape))
        return whole

    def scatter(self, whole: Tensor, counts: list[int]) -> Tensor:
        """The inverse of `gather`."""
        boxes = [whole[(..., *box)] for box in self.boxes]
        shape, sizes = boxes[self.ranks.own].shape[1:], [box.numel() for box in boxes]
        sent = whole.new_empty(sum(sizes))
        for box, piece in zip(boxes, sent.split(sizes), strict=True):
            piece.view(box.shape).copy_(box)
        received = self._exchange(sent, sizes, [count * shape.numel() for count in counts])
        return received.view(sum(counts), *shape)


class Owners:
    """The ranks of one optimizer. See Note [Owners]."""

    def __init__(self, process_group: Any = None) -> None:
        self.process_group = process_group
        self.groups: dict[object, Ranks] = {}
        self.shards: dict[object, Shards] = {}
        self.turn = 0  # Uneven shares go to each rank in turn.

    def of(self, weight: Any) -> tuple[Ranks | None, Shards | None]:
        """Those that hold copies of this rank's part of a weight, and those that hold the rest."""
        if not is_sharded(weight):
            if self.process_group is None:
                return None, None
            ranks = Ranks(self.process_group, weight.device)
            return self.groups.setdefault(weight.device, ranks), None
        mesh, placements = weight.device_mesh, weight.placements
        axes = [axis for axis in range(mesh.ndim) if mesh.size(axis) > 1]
        copies = self._along(mesh, [axis for axis in axes if placements[axis].is_replicate()])
        others = self._along(mesh, [axis for axis in axes if not placements[axis].is_replicate()])
        if others is None:
            return copies, None
        if (kind := (mesh, placements, weight.shape)) not in self.shards:
            self.shards[kind] = Shards(others, weight)
        return copies, self.shards[kind]

    def _along(self, mesh: Any, axes: list[int]) -> Ranks | None:
        if not axes:
            return None
        if (key := (mesh, tuple(axes))) not in self.groups:
            if len(axes) == 1:
                group = mesh.get_group(axes[0])
            else:
                place = enumerate(mesh.get_coordinate())
                members = mesh.mesh[tuple(slice(None) if a in axes else at for a, at in place)]
                group = dist.new_group(members.flatten().tolist(), use_local_synchronization=True)
            self.groups[key] = Ranks(group, torch.device(mesh.device_type))
        return self.groups[key]

    def counts(self, count: int, shards: Shards) -> list[int]:
        """How many of so many weights each rank owns."""
        size = shards.ranks.size
        counts = [
            count // size + ((rank - self.turn) % size < count % size) for rank in range(size)
        ]
        self.turn += count
        return counts

    def anywhere(self, flag: bool) -> bool:
        """Whether any rank has raised the flag."""
        for ranks in self.groups.values():
            total = torch.tensor(int(flag), device=ranks.device)
            dist.all_reduce(total, group=ranks.group)
            flag = bool(total)
        return flag

    def union(self, findings: dict[Any, Any]) -> dict[Any, Any]:
        """What all the ranks have found, so that they go on alike. A true value wins."""
        for ranks in self.groups.values():
            for others in ranks.gather_objects(findings):
                findings = findings | {
                    key: findings.get(key) or value for key, value in others.items()
                }
        return findings


def shared_out(costs: Sequence[int], size: int) -> list[int]:
    """An owner for each item, so that all have about the same cost."""
    owners, totals = [0] * len(costs), [0] * size
    for place in sorted(range(len(costs)), key=lambda place: -costs[place]):
        owners[place] = totals.index(min(totals))
        totals[owners[place]] += costs[place]
    return owners
