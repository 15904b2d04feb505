"""Logarithms of rotations and of paths, on top of any backend's Schur form of skew matrices."""

import contextlib
import math
import warnings

import torch
from torch import Tensor

from .._backends.base import Backend
from .._math.batches import where
from .._math.factors import sorted_planes
from .._math.matrices import require_skew, skew
from .._switch import NATIVE_LOG, NATIVE_WALK
from .._torch.precision import full_precision
from .._torch.waits import before_waiting
from .nearby import nearby, spectral_norm
from .polar import nearest
from .rotation import careful_log

NOISE = 1e-4  # the default of `unwrap`


def _guide(near: Tensor, name: str) -> tuple[Tensor, Tensor]:
    """The skew part of `near` with zeros where it is not finite, and NaN to add there."""
    require_skew(near, name)
    poison = (near * 0).sum((-2, -1), keepdim=True)
    return skew(near).where(poison == 0, 0), poison


def _warn_if_far(backend: Backend, steps: Tensor, guide: str) -> None:
    far = torch.linalg.matrix_norm(steps) > math.pi  # which bounds the 2-norm, and is cheaper
    if far.any():
        far[far.clone()] = spectral_norm(backend, steps[far]) > math.pi * (1 + 1e-5)
    if far.any():
        warnings.warn(
            f"no logarithm{where(far)} was found within pi of {guide}. This is the closest found.",
            stacklevel=2,
        )


@full_precision
def _carefully(backend: Backend, Q: Tensor) -> tuple[Tensor, Tensor]:
    before_waiting(Q)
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
        return _carefully(backend, Q)  # fails again, and names the place in the whole batch
    return A, drift


@full_precision
def _walk(backend: Backend, principal: Tensor, start: Tensor, noise: Tensor | None) -> Tensor:
    """For (paths, samples, n, n): the start, and then each logarithm near the one before.

    A sample that is not finite repeats the one before. `noise` is (paths, samples).
    """
    paths, count, n, _ = principal.shape
    factors, logs = backend.factor(principal, False), principal.new_empty(paths, count + 1, n, n)
    logs[:, 0], done = start, torch.zeros(paths, dtype=torch.int64, device=logs.device)
    blur = logs.real.new_zeros(paths, count) if noise is None else noise
    while True:
        if NATIVE_WALK.taken():
            backend.walk(factors, blur, logs, done)
        (waiting,) = (done < count).nonzero(as_tuple=True)
        if len(waiting) == 0:
            return logs
        at = waiting, done[waiting]
        found, before = sorted_planes(factors[at]), logs[at]
        A = nearby(backend, found, before, None if noise is None else noise[at][:, None])
        done[waiting] += 1
        logs[waiting, done[waiting]] = skew(A).where(found.angles[:, :1, None].isfinite(), before)


def logarithm(backend: Backend, Q: Tensor, near: Tensor | None) -> Tensor:
    if Q.numel() == 0:
        return torch.empty_like(Q)
    principal, n = _principal(backend, Q)[0], Q.shape[-1]
    if near is None:
        return principal
    near, lost = _guide(near, "near")
    A = _walk(backend, principal.view(-1, 1, n, n), near.reshape(-1, n, n), None)[:, 1]
    A = (principal * 0).add_(A.view(Q.shape)).add_(lost)
    _warn_if_far(backend, A - near, "`near`")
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
    start, lost = _guide(start, "start")
    logs = _walk(backend, samples, start.reshape(-1, n, n), noises)
    logs = logs.view(*start.shape[:-2], count + 1, n, n).movedim(-3, dim)
    A = (principal * 0).add_(logs.narrow(dim, 1, count)).add_(lost.unsqueeze(dim))
    advice = "sample the path more finely, or raise `noise` if this is a full turn of noisy data"
    _warn_if_far(backend, A - logs.narrow(dim, 0, count), f"the one before it: {advice}")
    return A
