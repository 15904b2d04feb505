"""Logarithms of the rotations nearest to Q, and of paths of them.

A backend's kernels serve the usual cases. The rest go to `careful_log.py` and `nearby.py`.
"""

import contextlib
import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._backends import choose, through_cpu
from .._backends.base import Backend
from .._backends.policy import Policy
from .._compat.host_sync import before_host_sync
from .._compat.precision import full_precision
from .._math.batches import where
from .._math.factors import sorted_planes
from .._math.matrices import skew
from .._math.skew_check import far_from_skew, require_skew
from .._switch import NATIVE_LOG, NATIVE_LOG_GRADIENT, NATIVE_LOG_NEAR, NATIVE_WALK
from .careful_log import careful_log
from .exponential import compose, factor
from .nearby import nearby
from .operator import Gradients, Rule, dense, is_plain_backward, operator
from .polar import nearest, sylvester
from .product import product
from .schur import solve, solve_adjoint

NOISE = 1e-4  # This is the default of `unwrap`.


def _guide(near: Tensor) -> tuple[Tensor, Tensor]:
    """The skew part of `near` with zeros where it is not finite, and NaN to add there."""
    poison = (near * 0).sum((-2, -1), keepdim=True)
    return skew(near).where(poison == 0, 0), poison


def _warn_if_far(far: Tensor, rest: str) -> None:
    if far.any():
        warnings.warn(f"no logarithm{where(far)} was found within pi of {rest}", stacklevel=2)


@full_precision
def _carefully(kernels: Backend, Q: Tensor) -> tuple[Tensor, Tensor]:
    before_host_sync(Q)
    P, drift, poison = nearest(Q)
    return careful_log(kernels, P).add_(poison), drift


def _principal(kernels: Backend, Q: Tensor) -> tuple[Tensor, Tensor]:
    """The principal logarithm, NaN where Q is not finite; and |Q'Q - I| in the Frobenius norm."""
    quick = kernels.quick_log(Q) if NATIVE_LOG.taken() else None
    if quick is None:
        return _carefully(kernels, Q)
    A, drift = quick
    if math.isnan(drift.sum()):
        hard = drift.isnan()
        with contextlib.suppress(ValueError):
            A[hard], drift[hard] = _carefully(kernels, Q[hard])
            return A, drift
        # This fails again, and its error names the place in the whole batch.
        return _carefully(kernels, Q)
    return A, drift


@full_precision
def _walk_in_python(
    kernels: Backend, factors: Tensor, noise: Tensor | None, start: Tensor
) -> tuple[Tensor, Tensor]:
    logs, far = [start], []
    for sample in range(factors.shape[1]):
        found, before = sorted_planes(factors[:, sample]), logs[-1]
        is_finite = found.angles[:, 0].isfinite()
        A, is_far = before.clone(), torch.zeros_like(is_finite)
        own_noise = None if noise is None else noise[is_finite, sample, None]
        A[is_finite], is_far[is_finite] = nearby(
            kernels, found.at(is_finite), before[is_finite], own_noise
        )
        logs.append(A)
        far.append(is_far)
    return torch.stack(logs, 1), torch.stack(far, 1)


def _walk(
    kernels: Backend, principal: Tensor, start: Tensor, noise: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Each logarithm near the one before, and a mask of those that are further than pi from it.

    `principal` is of shape (paths, samples, n, n). A sample that is not finite gives NaN, and is
    skipped. `noise` is of shape (paths, samples), or is None for `logm`, which has no path.
    """
    factors, walked = kernels.factor(principal, False), None
    if NATIVE_WALK.taken():
        given = principal.real.new_zeros(principal.shape[:2]) if noise is None else noise
        walked = kernels.walk(factors, given, start, noise is not None)
    logs, far = walked or _walk_in_python(kernels, factors, noise, start)
    return (principal * 0).add_(logs[:, 1:]), far


def _near_carefully(kernels: Backend, principal: Tensor, near: Tensor) -> tuple[Tensor, Tensor]:
    """The logarithms near a matrix that has been checked, and a mask of the far ones."""
    (start, poison), n = _guide(near), near.shape[-1]
    A, far = _walk(kernels, principal.view(-1, 1, n, n), start.reshape(-1, n, n), None)
    return A.view(near.shape).add_(poison), far.view(near.shape[:-2]) & (poison[..., 0, 0] == 0)


def quiet_logarithm(
    kernels: Backend, Q: Tensor, near: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    """The logarithms, and perhaps a mask of those that are further than pi from `near`."""
    principal = _principal(kernels, Q)[0]
    if near is None:
        return principal, None
    quick = kernels.quick_log_near(principal, near) if NATIVE_LOG_NEAR.taken() else None
    if quick is None:
        require_skew(near, "near")
        return _near_carefully(kernels, principal, near)
    A, unsure = quick
    if unsure is None:
        return A, None
    if far_from_skew(near[unsure]).any():
        require_skew(near, "near")  # This names the place in the whole batch.
    far = torch.zeros_like(unsure)
    A[unsure], far[unsure] = _near_carefully(kernels, principal[unsure], near[unsure])
    return A, far


def logarithm(kernels: Backend, Q: Tensor, near: Tensor | None) -> Tensor:
    if Q.numel() == 0:
        return torch.empty_like(Q)
    A, far = quiet_logarithm(kernels, Q, near)
    if far is not None:
        _warn_if_far(far, "`near`. This is the closest found.")
    return A


def follow(kernels: Backend, Q: Tensor, start: Tensor, dim: int, noise: float) -> Tensor:
    """Each near the last finite one along the negative axis `dim`, which `start` lacks."""
    if Q.numel() == 0:
        return torch.empty_like(Q)
    n, count = Q.shape[-1], Q.shape[dim]
    principal, drift = _principal(kernels, Q)
    # The drift in the root mean square is about the 2-norm of the noise that left it. In the
    # Frobenius norm it would grow with n, while the gaps between angles shrink.
    noises = (noise + 2 * drift / math.sqrt(n)).movedim(dim + 2, -1).contiguous().view(-1, count)
    samples = principal.movedim(dim, -3).contiguous().view(-1, count, n, n)
    require_skew(start, "start")
    start, poison = _guide(start)
    A, far = _walk(kernels, samples, start.reshape(-1, n, n), noises)
    far = far.view(*start.shape[:-2], count) & (poison[..., 0] == 0)
    _warn_if_far(
        far.movedim(-1, dim + 2),
        "the one before it, so this one only keeps its number of turns: sample the path more "
        "finely, or raise `noise` if this is a full turn of noisy data",
    )
    A = A.view(*start.shape[:-2], count, n, n).add_(poison.unsqueeze(-3))
    return A.movedim(-3, dim).contiguous()


def _where_quickest(function: Callable[..., Any], policy: Policy, Q: Tensor, *args: Any) -> Any:
    """function(a backend, Q, *args). A GPU is ahead only on many small, separate rotations."""
    has_formula = Q.shape[-1] <= 3 and not Q.is_complex() and function is not follow
    is_kept = has_formula and Q.shape[:-2].numel() >= 2**17
    if policy.by_products(Q) and through_cpu.is_quicker(Q) and not is_kept:
        return through_cpu.run(function, Q, *args)
    return function(choose(policy, Q), Q, *args)


def _log_adjoint(kernels: Backend, Q: Tensor, A: Tensor, G: Tensor) -> Tensor | None:
    return kernels.log_adjoint(Q, A, G)


class Log(Rule):
    """A = log P, for the polar decomposition Q = P H. `near` has no rows for the principal value.

    P moves by P X, where (X H + H X) / 2 = skew(P' dQ), and then A by L_A^-1 (X).
    """

    saves = "Q", "result0"

    @staticmethod
    def kernel(Q: Tensor, near: Tensor, path: bool, policy: Policy) -> Tensor:
        if path:  # Only programs that were exported before `Unwrap` existed set this.
            return Unwrap.kernel(Q, near, -3, NOISE, policy)
        return _where_quickest(logarithm, policy, Q, near if near.shape[-2] else None)

    @staticmethod
    def vjp(G: Tensor, _: object, Q: Tensor, A: Tensor, *options: Any) -> Gradients:
        policy = options[-1]
        if is_plain_backward(G, Q, A) and NATIVE_LOG_GRADIENT.taken():
            gradient = _where_quickest(_log_adjoint, policy, *dense((Q, A, G)))
            if gradient is not None:
                return gradient, None
        factors = factor(A, policy)
        P = compose(A, factors, policy)
        return product(P, sylvester(product(P.mH, Q), solve_adjoint(A, factors, G, policy))), None

    @staticmethod
    def jvp(tangents: tuple[Tensor, None], Q: Tensor, A: Tensor, *options: Any) -> Tensor:
        factors = factor(A, policy := options[-1])
        back = compose(A, factors, policy).mH
        return solve(A, factors, sylvester(product(back, Q), product(back, tangents[0])), policy)


class Unwrap(Log):
    """Logarithms along the negative axis `dim`. Each has the derivative of a single one."""

    @staticmethod
    def kernel(Q: Tensor, start: Tensor, dim: int, noise: float, policy: Policy) -> Tensor:  # type: ignore[override]
        return _where_quickest(follow, policy, Q, start, dim, noise)


log = operator("log(Tensor Q, Tensor near, bool path, str backend) -> Tensor", Log)
unwrap = operator(
    "unwrap(Tensor Q, Tensor start, int dim, float noise, str backend) -> Tensor", Unwrap
)
