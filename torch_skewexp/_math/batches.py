"""Batch shapes, and places in a batch."""

import math
from collections.abc import Sequence

from torch import Tensor


def _common(shapes: Sequence[Sequence[int]]) -> tuple[list[int], list[int]]:
    """The shape that these broadcast to, and for each axis the first of them to vary along it."""
    rank = max([len(shape) for shape in shapes])
    batch, owners = [1] * rank, [0] * rank
    for owner, shape in enumerate(shapes):
        for axis, size in enumerate(shape, rank - len(shape)):
            if size != 1 and batch[axis] == 1:
                batch[axis], owners[axis] = size, owner
            elif size != 1 and size != batch[axis]:
                names = " and ".join(dict.fromkeys(str(tuple(shape)) for shape in shapes))
                raise ValueError(f"batch shapes {names} do not broadcast: add or drop an axis")
    return batch, owners


def broadcast(*matrices: Tensor) -> list[Tensor]:
    """Views that share one batch shape. The last two dimensions of each stay."""
    shapes = [M.shape[:-2] for M in matrices]
    if all(shape == shapes[0] for shape in shapes):
        return list(matrices)
    batch = _common(shapes)[0]
    return [M.expand(*batch, *M.shape[-2:]) for M in matrices]


class Nesting:
    """Reorders a broadcast batch, so that work on the first argument need not be repeated.

    The new batch is that of the first argument, and then one axis for each other argument, which
    gathers the axes that it is the first to vary along.
    """

    def __init__(self, *matrices: Tensor) -> None:
        self.batch, self.owners = _common([M.shape[:-2] for M in matrices])
        axes = range(len(self.batch))
        groups = [[a for a in axes if self.owners[a] == i] for i in range(len(matrices))]
        self.order = [axis for group in groups for axis in group]
        self.first = matrices[0].shape[:-2]
        self.sizes = [math.prod([self.batch[axis] for axis in group]) for group in groups[1:]]

    def nest(self, M: Tensor, place: int) -> Tensor:
        """The argument at this place, on the new batch as far as its own axis."""
        batch = [s if i <= place else 1 for s, i in zip(self.batch, self.owners, strict=True)]
        M = _permuted(M.expand(*batch, *M.shape[-2:]), self.order)
        return M.reshape(*self.first, *self.sizes[:place], *M.shape[-2:])

    def restore(self, M: Tensor) -> Tensor:
        M = M.reshape(*[self.batch[axis] for axis in self.order], *M.shape[-2:])
        places = [self.order.index(axis) for axis in range(len(self.order))]
        return _permuted(M, places).contiguous()


def _permuted(M: Tensor, order: list[int]) -> Tensor:
    """The usual order is left alone, since even a view costs a small call an autograd node."""
    return M if order == sorted(order) else M.permute(*order, -2, -1)


def different_devices(first: Tensor, second: Tensor) -> RuntimeError:
    """The error of PyTorch's own operators, in their words."""
    return RuntimeError(
        "Expected all tensors to be on the same device, but found at least two devices, "
        f"{first.device} and {second.device}: move them to one with .to()"
    )


def where(bad: Tensor) -> str:
    """Words for the first place in a batch that is marked."""
    return f" at batch index {tuple(bad.nonzero()[0].tolist())}" if bad.dim() else ""
