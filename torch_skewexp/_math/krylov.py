"""Solvers for H x = b on a flat batch of matrices, where H is a self-adjoint map.

Each problem stops when the norm of its residual is within its tolerance. Norms, tolerances and
radii have the shape (batch, 1, 1).
"""

from collections.abc import Callable

import torch
from torch import Tensor

Map = Callable[[Tensor], Tensor]


def dot(A: Tensor, B: Tensor) -> Tensor:
    entries = (A.conj() * B).real if A.is_complex() else A * B
    return entries.sum((-2, -1), keepdim=True)


def within_radius(H: Map, b: Tensor, tolerance: Tensor, radius: Tensor, limit: int) -> Tensor:
    """Steihaug's conjugate gradients, which lower <x, H x> / 2 - <b, x> even if H is indefinite.

    A problem ends where its path leaves the radius.
    """
    x, residual, direction, squares = torch.zeros_like(b), b, b, dot(b, b)
    goal, reach, is_open = tolerance.square(), radius.square(), squares > 0
    for _ in range(limit):
        image = H(direction)
        length = (squares / dot(direction, image).clamp_(min=1e-30 * squares)).where(is_open, 0)
        moved = x.addcmul(length, direction)
        if (is_outside := dot(moved, moved) > reach).any():
            along, own = dot(x, direction), dot(direction, direction)
            to_edge = ((along.square() + own * (reach - dot(x, x))).sqrt() - along) / own
            moved = moved.where(~is_outside | ~is_open, x.addcmul(to_edge, direction))
            is_open, length = is_open & ~is_outside, length.masked_fill(is_outside, 0)
        x, residual = moved, residual.addcmul(length, image, value=-1)
        squares, before = dot(residual, residual), squares
        if not (is_open := is_open & (squares > goal)).any():
            break
        direction = residual.addcmul((squares / before).where(is_open, 0), direction)
    return x


def least_residual(H: Map, b: Tensor, tolerance: Tensor, limit: int) -> Tensor:
    """Paige and Saunders's MINRES. H may be indefinite."""
    tiny = torch.finfo(b.dtype).tiny
    miss = dot(b, b).sqrt_()  # With its sign, this is the norm of the residual.
    x = last_vector = direction = last_direction = torch.zeros_like(b)
    vector, link = b / miss.clamp(min=tiny), torch.zeros_like(miss)
    cos = last_cos = torch.ones_like(miss)
    sin = last_sin = link
    for _ in range(limit):
        if not (is_open := miss.abs() > tolerance).any():
            break
        # Lanczos's step gives the next column of a tridiagonal matrix: link, own and next_link.
        image = H(vector).addcmul_(link, last_vector, value=-1)
        own = dot(vector, image)
        image.addcmul_(own, vector, value=-1)
        next_link = dot(image, image).sqrt_()
        # The last two rotations act on that column, and a new one clears its lowest entry.
        far, middle = last_sin * link, last_cos * link
        middle, own = cos * middle + sin * own, cos * own - sin * middle
        scale = own.hypot(next_link).clamp_(min=tiny).reciprocal_().where(is_open, 0)
        last_cos, last_sin, cos, sin = cos, sin, own * scale, next_link * scale
        moved = vector.addcmul(middle, direction, value=-1).addcmul_(far, last_direction, value=-1)
        last_direction, direction = direction, moved.mul_(scale)
        x, miss = x.addcmul(cos * miss, direction), -sin * miss
        last_vector, vector, link = vector, image.div_(next_link.clamp(min=tiny)), next_link
    return x
