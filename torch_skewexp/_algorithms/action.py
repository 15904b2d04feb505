"""exp(t A) X for few columns, without forming the exponential.

A is exactly skew. The columns of X, of shape (..., n, K), fall into equal runs, one for each of the
times t, of shape (..., T). Taylor's series costs n^2 K a term. Where the norm calls for so many
terms that the Schur form is cheaper, the columns are turned in its planes instead.
"""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from .._backends import choose
from .._backends.base import Backend
from .._math.factors import angles_of, no_factors
from .._math.matrices import power_of_two
from .._math.planes import turn_less_one, turn_rows
from .._switch import ACTION_SERIES
from .._torch.waits import before_waiting

# For smaller n the whole exponential is always cheaper: it runs in SIMD lanes, or in one GPU
# kernel.
MIN_N = 33
# The norm that one step of the series may cover. Its terms then grow to 17 times their sum.
_REACH = 4.5
_MAX_STEPS = 1000
_TYPICAL_TERMS = 9  # at a norm of 1 in float32. Twice the digits take about twice as many


def _product_cost(A: Tensor, columns: int) -> int:
    """Of a term of the series, in multiply-adds. The constants are the call and the memory."""
    n, call = A.shape[-1], 4 * 10**6 if A.device.type == "cpu" else 10**8
    return call + math.prod(A.shape[:-2]) * n * (n + 200) * (columns + 4)


def _dense_cost(A: Tensor, times: int) -> int:
    """Of whole exponentials and their gradient. `benchmarks/action.py` measures both ways."""
    n = A.shape[-1]
    return math.prod(A.shape[:-2]) * n * n * ((5 + 3 * times) * n + 700)


def saving(A: Tensor, times: int, columns: int) -> int:
    """What the series gains at a norm of 1, with its gradient. The sizes may be symbolic."""
    if A.shape[-1] < MIN_N:
        return -1
    terms = _TYPICAL_TERMS * (2 if A.dtype in (torch.float64, torch.complex128) else 1)
    return _dense_cost(A, times) - 4 * terms * _product_cost(A, columns)


def _affordable(A: Tensor, X: Tensor, t: Tensor, gradient: bool) -> float:
    """How many terms cost as much as the Schur form. A gradient triples the series' work."""
    cost = _dense_cost(A, t.shape[-1]) / 3 if gradient else _dense_cost(A, 0) * 0.8
    return cost / _product_cost(A, X.shape[-1])


def _scaled(X: Tensor) -> tuple[Tensor, Tensor]:
    """Columns whose squares neither overflow nor underflow, and what they were divided by."""
    scale = power_of_two(X.abs().amax(-2, keepdim=True))
    return X * scale.reciprocal(), scale


def _by_column(t: Tensor, X: Tensor) -> Tensor:
    return t.repeat_interleave(X.shape[-1] // t.shape[-1], -1).unsqueeze(-2)


def _terms_for(norm: float, tolerance: float) -> int:
    count, term = 1, norm
    # At least two terms are taken, so that a NaN in A spreads over the whole column.
    while count < 2 or term > tolerance:
        count += 1
        term *= norm / count
    return count


def _powers(kernels: Backend, A: Tensor, X: Tensor, t: Tensor) -> Tensor | float:
    """(t A)^j X along a new first axis, as far as the series needs; or a norm beyond its reach.

    A is normal, so what the series leaves out of a column is no longer than the first such term.
    The j-th root of a column's growth rises with j, so it bounds the number of terms from below.
    """
    tolerance = torch.finfo(A.dtype).eps * math.sqrt(A.shape[-1])
    powers, wanted = [X], 2
    lengths = torch.linalg.vector_norm(X, dim=-2)
    while wanted >= len(powers):
        while wanted >= len(powers):
            powers.append(kernels.multiply(A, powers[-1]).mul_(t))
        growth = torch.linalg.vector_norm(powers[-1], dim=-2) / lengths
        # A column of zeros gives NaN here. The caller deals with any other NaN.
        norm = growth.nan_to_num(0, math.inf).max().item() ** (1 / wanted)
        if norm > _REACH:
            return norm
        wanted = _terms_for(norm, tolerance)
    return torch.stack(powers)


def _at(kernels: Backend, powers: Tensor, places: np.ndarray) -> Tensor:
    """The series at these fractions of its step, along the first axis."""
    orders = np.arange(len(powers))
    weights = places[:, None] ** orders / np.cumprod(np.maximum(orders, 1.0))
    matrix = torch.as_tensor(weights, dtype=powers.dtype, device=powers.device)
    return kernels.multiply(matrix, powers.flatten(1)).view(len(places), *powers.shape[1:])


def _walk(
    kernels: Backend, A: Tensor, X: Tensor, t: Tensor, budget: float, keep: bool
) -> tuple[Tensor, list[Tensor]] | None:
    """exp(t A) X in equal steps, and with `keep` the powers of each. None if over the budget."""
    before_waiting(A)
    if not ACTION_SERIES.taken():
        return None
    steps, digits = 1, -math.log10(torch.finfo(A.dtype).eps)
    while True:
        Y, kept, step = X, [], t / steps
        for _ in range(steps):
            powers = _powers(kernels, A, Y, step)
            if isinstance(powers, float):
                break
            Y = _at(kernels, powers, np.ones(1))[0]
            kept += [powers] * keep
        else:
            # Overflow can look like convergence, as inf - inf. The Schur form tells it from NaN.
            lost = Y.isnan().any(-2) & X.isfinite().all(-2)
            return None if lost.any() else (Y, kept)
        # The first terms show about 0.6 of the true norm, so each step gets a margin.
        wanted = steps * powers / 2.5
        if wanted > _MAX_STEPS or not ACTION_SERIES.taken(wanted * (8 + 1.5 * digits) <= budget):
            return None
        steps = math.ceil(wanted)


def _in_planes(kernels: Backend, factors: Tensor, X: Tensor, t: Tensor) -> Tensor:
    W, half = factors[..., :-1, :], angles_of(factors).unsqueeze(-1) / 2 * t
    Z = turn_rows(kernels.multiply(W, X), *turn_less_one(half))
    return kernels.multiply(W.mH, Z).add_(X)


def act(backend: str, A: Tensor, X: Tensor, t: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
    """exp(t A) X, and the factors of A if it took them. `gradient` says that one will follow."""
    kernels, (unit, scale) = choose(backend, A), _scaled(X)
    times = _by_column(t, X)
    if found := _walk(kernels, A, unit, times, _affordable(A, X, t, gradient), False):
        return found[0] * scale, no_factors(A)
    factors = kernels.factor(A, False)
    return _in_planes(kernels, factors, unit, times).mul_(scale), factors


@functools.cache
def _gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes on [0, 1], which lie symmetrically, and weights."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def _integral(kernels: Backend, steps: list[Tensor], weights: Tensor) -> Tensor:
    """The mean over s in [0, 1] of (exp(-s t A) G) weights (exp((1 - s) t A) X)^H.

    `steps` has the powers of both, side by side. Gauss's rule makes the integral one product.
    """
    nodes, shares = _gauss(max(map(len, steps)) // 2)
    back, forth = torch.cat([_at(kernels, powers, nodes) for powers in steps]).chunk(2, -1)
    share = weights.new_tensor(np.tile(shares, len(steps)) / len(steps))
    left = back.movedim(0, -2) * (share[:, None] * weights).unsqueeze(-3)
    return kernels.multiply(left.flatten(-2), forth.flip(0).movedim(0, -2).flatten(-2).mH)


def by_time(X: Tensor, t: Tensor) -> Tensor:
    """The columns of each time, as matrices of shape (..., T, n, K / T)."""
    return X.reshape(*X.shape[:-1], t.shape[-1], X.shape[-1] // max(1, t.shape[-1])).movedim(-2, -3)


def _by_factors(
    kernels: Backend, A: Tensor, factors: Tensor, X: Tensor, t: Tensor, G: Tensor
) -> Tensor:
    dA, chunk = torch.zeros_like(A), max(1, 2**24 // A.numel())  # times at once, to bound memory
    parts = by_time(G, t).split(chunk, -3), by_time(X, t).split(chunk, -3), t.split(chunk, -1)
    for some_G, some_X, some_t in zip(*parts, strict=True):
        outer = kernels.multiply(some_G, some_X.mH)
        dA += kernels.flow_adjoint(A, factors, some_t.contiguous(), outer)[0]
    return dA


def pull(
    backend: str, A: Tensor, factors: Tensor, X: Tensor, t: Tensor, G: Tensor, in_A: bool
) -> tuple[Tensor | None, Tensor]:
    """A matrix whose skew part is the gradient in A, if that is wanted, and the gradient in X.

    The factors are those that `act` returned, and may have no rows.
    """
    unfactored = factors.shape[-2] == 0
    if unfactored and not in_A:
        return None, act(backend, A, G, -t, False)[0]
    kernels, times, (g, g_scale) = choose(backend, A), _by_column(t, X), _scaled(G)
    if unfactored:
        x, x_scale = _scaled(X)
        both = torch.cat([g, x], -1), torch.cat([-times, times], -1)
        if found := _walk(kernels, A, *both, _affordable(A, X, t, True), True):
            dA = _integral(kernels, found[1], times * (g_scale * x_scale))
            return dA, found[0][..., : X.shape[-1]] * g_scale
        factors = kernels.factor(A, False)
    dX = _in_planes(kernels, factors, g, -times).mul_(g_scale)
    return _by_factors(kernels, A, factors, X, t, G) if in_A else None, dX
