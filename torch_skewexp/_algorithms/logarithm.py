"""Logarithms of rotations and of paths, on top of any backend's Schur form of skew matrices."""

import math
import warnings

import torch
from torch import Tensor

from .._backends.base import Backend
from .._math.batches import where
from .._math.matrices import require_skew, skew
from .._torch.precision import full_precision
from . import rotation
from .nearby import nearby, spectral_norm
from .rotation import Planes

NOISE = 1e-4  # the default of `unwrap`


def _guide(near: Tensor, name: str) -> tuple[Tensor, Tensor]:
    """The skew part of `near` with zeros where it is not finite, and NaN to add there."""
    require_skew(near, name)
    poison = (near * 0).sum((-2, -1), keepdim=True)
    return skew(near).where(poison == 0, 0), poison


def _warn_if_far(backend: Backend, steps: Tensor, guide: str) -> None:
    far = spectral_norm(backend, steps) > math.pi * (1 + 1e-5)
    if far.any():
        warnings.warn(
            f"no logarithm{where(far)} was found within pi of {guide}. This is the closest found.",
            stacklevel=2,
        )


@full_precision
def logarithm(backend: Backend, Q: Tensor, near: Tensor | None) -> Tensor:
    if Q.numel() == 0:
        return torch.empty_like(Q)
    n = Q.shape[-1]
    P, _, poison = rotation.nearest(Q)
    if near is None and n <= 3:
        return rotation.principal_closed(P).add_(poison)
    found = rotation.planes(backend, P)
    if near is None:
        return skew(found.generator()).add_(poison)
    near, lost = _guide(near, "near")
    flat = Planes(
        found.rows.reshape(-1, *found.rows.shape[-2:]), found.angles.reshape(-1, (n + 1) // 2)
    )
    A = skew(nearby(backend, flat, near.reshape(-1, n, n))).view(Q.shape).add_(poison + lost)
    _warn_if_far(backend, A - near, "`near`")
    return A


@full_precision
def follow(backend: Backend, Q: Tensor, start: Tensor, dim: int, noise: float) -> Tensor:
    """Each near the last finite one along the negative axis `dim`, which `start` lacks."""
    if Q.numel() == 0:
        return torch.empty_like(Q)
    n, axis = Q.shape[-1], Q.dim() + dim

    def by_step(M: Tensor) -> Tensor:
        """With the path's axis first, and the rest of the batch flat."""
        return M.movedim(axis, 0).reshape(Q.shape[axis], -1, *M.shape[Q.dim() - 2 :])

    def restored(steps: list[Tensor]) -> Tensor:
        return torch.stack(steps).view(-1, *start.shape).movedim(0, axis).contiguous()

    P, drift, poison = rotation.nearest(Q)
    found = Planes(*map(by_step, rotation.planes(backend, P)))
    # The drift in the root mean square is about the 2-norm of the noise that left it. In the
    # Frobenius norm it would grow with n, while the gaps between angles shrink.
    noises = by_step(noise + 2 * drift / math.sqrt(n))[..., None]
    present = by_step(poison == 0)
    start, lost = _guide(start, "start")
    guides = [start.reshape(-1, n, n)]
    for step in range(Q.shape[axis]):
        A = nearby(backend, found.at(step), guides[-1], noises[step])
        guides.append(A.where(present[step], guides[-1]))
    A = skew(restored(guides[1:])).add_(poison + lost.unsqueeze(axis))
    advice = "sample the path more finely, or raise `noise` if this is a full turn of noisy data"
    _warn_if_far(backend, A - restored(guides[:-1]), f"the one before it: {advice}")
    return A
