"""Tensors that `fully_shard` has spread over several ranks."""

from typing import Any

import torch
from torch import Tensor


def is_sharded(tensor: object) -> bool:
    """Whether this is a DTensor, whose class is slow to import."""
    return isinstance(tensor, Tensor) and hasattr(tensor, "device_mesh")


def whole(tensor: Any) -> Tensor:
    """If the tensor is sharded, every rank must call this."""
    return tensor.full_tensor() if is_sharded(tensor) else tensor


def broadcast_among(shards: Any, *tensors: Tensor) -> None:
    """Overwrites the tensors with those of the first rank that holds one of these shards."""
    for group in shards.device_mesh.get_all_groups():
        first = torch.distributed.get_global_rank(group, 0)
        for tensor in tensors:
            if not tensor.is_meta:
                torch.distributed.broadcast(tensor, first, group)


def shards_like(like: Any, value: Tensor) -> Tensor:
    """A value that every rank has, sharded if `like` is. This takes no communication."""
    if not is_sharded(like):
        return value
    from torch.distributed.tensor import distribute_tensor

    return distribute_tensor(value, like.device_mesh, like.placements, src_data_rank=None)


def local(tensor: Any, like: Any = None) -> Tensor:
    """This rank's shard, as a view. With `like`, it is first placed as that is."""
    if like is not None and tensor.placements != like.placements:
        tensor = tensor.redistribute(placements=like.placements)
    return tensor.to_local()


def box_of_shard(tensor: Any) -> tuple[slice, ...]:
    """Where this rank's shard lies in the whole tensor, as distributed checkpoints are told."""
    (chunk,) = tensor.__create_chunk_list__()
    edges = zip(chunk.offsets, chunk.sizes, tensor.shape, strict=True)
    return tuple(slice(None) if n == whole else slice(at, at + n) for at, n, whole in edges)
