"""Logarithms of rotations and of paths, on top of any backend's Schur form of skew matrices."""

import contextlib
import math
import warnings

import torch
from torch import Tensor

from .._backends.base import Backend
from .._compat.host_sync import before_host_sync
from .._compat.precision import full_precision
from .._math.batches import where
from .._math.factors import sorted_planes
from .._math.matrices import skew
from .._math.skew_check import far_from_skew, require_skew
from .._switch import NATIVE_LOG, NATIVE_LOG_NEAR, NATIVE_WALK
from .nearby import nearby
from .polar import nearest
from .rotation import careful_log

NOISE = 1e-4  # This is the default of `unwrap`.


def _guide(near: Tensor) -> tuple[Tensor, Tensor]:
    """The skew part of `near` with zeros where it is not finite, and NaN to add there."""
    poison = (near * 0).sum((-2, -1), keepdim=True)
    return skew(near).where(poison == 0, 0), poison


def _warn_if_far(far: Tensor, rest: str) -> None:
    if far.any():
        warnings.warn(f"no logarithm{where(far)} was found within pi of {rest}", stacklevel=2)


@full_precision
def _carefully(backend: Backend, Q: Tensor) -> tuple[Tensor, Tensor]:
    before_host_sync(Q)
    P, drift, poison = nearest(Q)
    return careful_log(backend, P).add_(poison), drift


def _principal(backend: Backend, Q: Tensor) -> tuple[Tensor, Tensor]:
    """The principal logarithm, NaN where Q is not finite; and |Q'Q - I| in the Frobenius norm."""
    quick = backend.quick_log(Q) if NATIVE_LOG.taken() else None
    if quick is None:
        return _carefully(backend, Q)
    A, drift = quick
    if math.isnan(drift.sum()):
        hard = drift.isnan()
        with contextlib.suppress(ValueError):
            A[hard], drift[hard] = _carefully(backend, Q[hard])
            return A, drift
        # This fails again, and its error names the place in the whole batch.
        return _carefully(backend, Q)
    return A, drift


@full_precision
def _walk_in_python(
    backend: Backend, factors: Tensor, noise: Tensor | None, start: Tensor
) -> tuple[Tensor, Tensor]:
    logs, far = [start], []
    for sample in range(factors.shape[1]):
        found, before = sorted_planes(factors[:, sample]), logs[-1]
        is_finite = found.angles[:, 0].isfinite()
        A, is_far = before.clone(), torch.zeros_like(is_finite)
        own_noise = None if noise is None else noise[is_finite, sample, None]
        A[is_finite], is_far[is_finite] = nearby(
            backend, found.at(is_finite), before[is_finite], own_noise
        )
        logs.append(A)
        far.append(is_far)
    return torch.stack(logs, 1), torch.stack(far, 1)


def _walk(
    backend: Backend, principal: Tensor, start: Tensor, noise: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Each logarithm near the one before, and a mask of those that are further than pi from it.

    `principal` is of shape (paths, samples, n, n). A sample that is not finite gives NaN, and is
    skipped. `noise` is of shape (paths, samples), or is None for `logm`, which has no path.
    """
    factors, walked = backend.factor(principal, False), None
    if NATIVE_WALK.taken():
        given = principal.real.new_zeros(principal.shape[:2]) if noise is None else noise
        walked = backend.walk(factors, given, start, noise is not None)
    logs, far = walked or _walk_in_python(backend, factors, noise, start)
    return (principal * 0).add_(logs[:, 1:]), far


def _near_carefully(backend: Backend, principal: Tensor, near: Tensor) -> tuple[Tensor, Tensor]:
    """The logarithms near a matrix that has been checked, and a mask of the far ones."""
    (start, poison), n = _guide(near), near.shape[-1]
    A, far = _walk(backend, principal.view(-1, 1, n, n), start.reshape(-1, n, n), None)
    return A.view(near.shape).add_(poison), far.view(near.shape[:-2]) & (poison[..., 0, 0] == 0)


def logarithm(backend: Backend, Q: Tensor, near: Tensor | None) -> Tensor:
    if Q.numel() == 0:
        return torch.empty_like(Q)
    principal = _principal(backend, Q)[0]
    if near is None:
        return principal
    quick = backend.quick_log_near(principal, near) if NATIVE_LOG_NEAR.taken() else None
    if quick is None:
        require_skew(near, "near")
        A, far = _near_carefully(backend, principal, near)
    else:
        A, unsure = quick
        if unsure is None:
            return A
        if far_from_skew(near[unsure]).any():
            require_skew(near, "near")  # This names the place in the whole batch.
        far = torch.zeros_like(unsure)
        A[unsure], far[unsure] = _near_carefully(backend, principal[unsure], near[unsure])
    _warn_if_far(far, "`near`. This is the closest found.")
    return A


def follow(backend: Backend, Q: Tensor, start: Tensor, dim: int, noise: float) -> Tensor:
    """Each near the last finite one along the negative axis `dim`, which `start` lacks."""
    if Q.numel() == 0:
        return torch.empty_like(Q)
    n, count = Q.shape[-1], Q.shape[dim]
    principal, drift = _principal(backend, Q)
    # The drift in the root mean square is about the 2-norm of the noise that left it. In the
    # Frobenius norm it would grow with n, while the gaps between angles shrink.
    noises = (noise + 2 * drift / math.sqrt(n)).movedim(dim + 2, -1).contiguous().view(-1, count)
    samples = principal.movedim(dim, -3).contiguous().view(-1, count, n, n)
    require_skew(start, "start")
    start, poison = _guide(start)
    A, far = _walk(backend, samples, start.reshape(-1, n, n), noises)
    far = far.view(*start.shape[:-2], count) & (poison[..., 0] == 0)
    _warn_if_far(
        far.movedim(-1, dim + 2),
        "the one before it, so this one only keeps its number of turns: sample the path more "
        "finely, or raise `noise` if this is a full turn of noisy data",
    )
    A = A.view(*start.shape[:-2], count, n, n).add_(poison.unsqueeze(-3))
    return A.movedim(-3, dim).contiguous()
