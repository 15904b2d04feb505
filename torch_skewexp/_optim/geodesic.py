"""An optimizer's step on matrices W of shape (batch, n, k), with orthonormal columns.

For a square W a step is a skew matrix D, and it leads to W exp(D). For any other W it is an n x k
matrix D. With O = skew(W^H D) and B = D - W W^H D, it leads to exp(W O W^H + B W^H - W B^H) W. Both
are geodesics of the canonical metric. csrc/cpu/descent.h takes the same steps.

Note [Drift]
Each step rounds, and left alone that takes W out of the contract within some thousands of steps.
One step of Newton and Schulz's iteration removes all that has gathered. We take it once in a
period, and after any long step, whose rounding is larger. Two kinds of matrices get it at every
step. For the smallest, the contract leaves no room for a whole period. And where W is not square, a
step does not just add to the drift but multiplies it, by up to 1 + 2 |D|.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._backends import Job, choose
from .._backends.linalg import qr
from .._backends.policy import Policy
from .._compat.host_sync import read
from .._compat.precision import full_precision
from .._math import gram
from .._math.matrices import skew
from .._math.polynomial import short_expm1
from .._ops import thin
from .._switch import SHORT_STEP

PERIOD = 16


def long_step(rows: int, columns: int) -> float:
    """The norm from which on a step is corrected at once. See Note [Drift]."""
    return math.sqrt(rows) / 8 if rows == columns > 4 else 0


class Step(NamedTuple):
    W: Tensor
    D: Tensor
    ends_period: bool


def _is_square(W: Tensor) -> bool:
    return W.shape[-2] == W.shape[-1]


@full_precision
def projected_gradient(W: Tensor, G: Tensor) -> Tensor:
    """The part of a gradient that lies along the manifold, in the form that a step has."""
    M = W.mH @ G
    return skew(M) if _is_square(W) else G.baddbmm(W, M + M.mH, alpha=-0.5)


def _corrected(W: Tensor, policy: Policy) -> Tensor:
    return choose(policy, W, 2 * W.shape[-1], Job.THIN).corrected(W)


@full_precision
def _follow(W: Tensor, D: Tensor, policy: Policy) -> Tensor:
    """The reference path, for a step of any length."""
    k, frame, coordinates = W.shape[-1], W, D
    if not _is_square(W):
        # These columns U hold B, and are orthogonal to W even where B has lost rank.
        frame = torch.cat([W, qr(torch.cat([W, D], -1))[0][..., k:]], -1)
        coordinates = frame.mH @ D
    Q = thin.small_columns(*gram.halves(coordinates), policy)
    # Adding the change last keeps its small parts from being rounded away.
    Q.diagonal(dim1=-2, dim2=-1).sub_(1)
    return W + frame @ Q


class _Series:
    """A step as a short polynomial, in its skew generator or in the one of `_math/gram.py`."""

    @full_precision
    def __init__(self, W: Tensor, D: Tensor) -> None:
        self.B, self.generator, M = None, D, None
        if not _is_square(W):
            M = W.mH @ D
            self.B = D.baddbmm(W, M, alpha=-1)
            self.generator = gram.generator(M, self.B)
        self.square = self.generator @ self.generator
        # For each matrix, this is at least the fourth power of the largest angle.
        self.sizes = gram.trace_of_square(self.square)
        if M is not None:  # Even at a small angle, B has lost its digits if D is far longer.
            self.sizes = self.sizes.maximum((M.abs().amax((-2, -1)) / 100) ** 4)

    def largest_size(self, D: Tensor) -> Tensor:
        """A step that is not finite gives NaN by any method, and must not slow down the others."""
        is_finite = D.abs().amax((-2, -1)) < math.inf
        return self.sizes.where(is_finite, 0).amax()

    @full_precision
    def follow(self, W: Tensor, bound: float) -> Tensor:
        k = W.shape[-1]
        E = short_expm1(self.generator, self.square, bound)[..., :k]
        change = W @ E[:, :k]
        return (change if self.B is None else change.baddbmm_(self.B, E[:, k:])).add_(W)


def take(steps: Sequence[Step], policy: Policy) -> list[Tensor]:
    """Where each step leads. All together take one host sync, or none under `max_norm`."""
    max_norm = policy.max_norm
    if not steps or not SHORT_STEP.taken(policy.backend != "linalg"):
        return [_corrected(_follow(W, D, policy), policy) for W, D, _ in steps]
    series = [_Series(W, D) for W, D, _ in steps]
    unknown = {
        place: series[place].largest_size(D)
        for place, (W, D, _) in enumerate(steps)
        if not policy.forbids_host_sync(W)
    }
    sizes = dict(zip(unknown, read(list(unknown.values())), strict=True))
    results = []
    for place, (W, D, ends_period) in enumerate(steps):
        short = series.pop(0)  # Each one's memory is freed as soon as it has been used.
        n, order = W.shape[-2], short.generator.shape[-1]
        bound = sizes[place] ** 0.25 if place in sizes else 1.001 * (max_norm or 0) * order**0.25
        if not bound <= gram.REACH:
            moved = _follow(W, D, policy.knowing(bound, min(n, order)))
        elif place in sizes:
            moved = short.follow(W, bound)
        else:
            moved = short.follow(W, bound).where((short.sizes <= bound**4)[:, None, None], math.nan)
        is_short = bound < min(long_step(*W.shape[-2:]), gram.REACH)
        results.append(moved if is_short and not ends_period else _corrected(moved, policy))
    return results
