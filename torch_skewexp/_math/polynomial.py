"""The exponential and its derivatives of every order, from batched matrix products alone.

A jet of order k is a tensor (2^k, batch, n, n). It stands for the sum of jet[s] times the product
of e_i over the bits i of s, where each e_i^2 = 0. The exponential of A + sum e_i X_i then has
exp(A) as its first component and D^k exp(A)[X_1, ..., X_k] as its last.

The polynomial fits exp on the imaginary axis, so the spectrum of A must lie there. A need not be
normal.

A *bound* on A is the sixth root of the Frobenius norm of A^6. For a skew A it lies between the
2-norm and n^(1/12) times that.
"""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._compat.host_sync import read
from .._compat.precision import full_precision
from .matrices import norm_of

# From examples/derive_polynomial.py: five combinations of (A, A^2, A^3, A^6).
COMBINATIONS = (
    (1.4832597030446927e-06, 1.0856175078289508e-07, 1.2105382949864573e-08, 0.0),
    (38242.92653900782, 18138.366500831373, 0.0, 1.0),
    (-0.2826024567721117, -0.00918284676536269, 0.006023477142065882, 1.2134650340128867e-06),
    (1.7293904810852052, 0.07655874881450643, -0.002659196598797313, 3.3995901321628114e-05),
    (0.05279249552317184, 1.068211665286616, 0.2572346044555708, -0.0005563710398818416),
)
SHIFT = -3.3517313164784284
POWERS = (1, 2, 3, 6)
RADIUS = 2.1  # The fit is on 2.2, and its derivative is at its worst at the edge.
MAX_SQUARINGS = 8
REACH = RADIUS * 2**MAX_SQUARINGS


def scale_of(X: Tensor) -> Tensor:
    """What to divide a direction by, since its products with A^5 could overflow, or underflow."""
    tiny = torch.finfo(X.dtype).tiny
    return norm_of(X, order=math.inf)[..., None, None].clamp_(tiny, 1 / tiny)


def empty_powers(A: Tensor, order: int) -> Tensor:
    """Room for the jets of A, A^2, A^3 and A^6, with the batch flattened."""
    return A.new_empty(len(POWERS), 2**order, A.shape[:-2].numel(), *A.shape[-2:])


def powers_of(A: Tensor, directions: Sequence[Tensor]) -> Tensor:
    """The powers of the jet A + sum e_i X_i."""
    powers = empty_powers(A, len(directions))
    terms = {0: A} | {1 << i: X for i, X in enumerate(directions)}
    for s, component in enumerate(powers[0]):
        if s in terms:
            component.view(A.shape).copy_(terms[s])
        else:
            component.zero_()
    return raise_powers(powers)


def multiply(left: Tensor, right: Tensor, out: Tensor, keep: float, first: int = 0) -> None:
    """out = keep * out + left @ right, on jets, from the component `first` on."""
    lefts, rights = left.unbind(), right.unbind()
    for s in range(len(out))[first:]:
        component = out[s]
        for t in range(s + 1):
            if t == 0 and keep == 0:  # On MPS, beta=0 would keep a NaN that `out` holds.
                torch.bmm(lefts[t], rights[s], out=component)
            elif t & s == t:
                component.baddbmm_(lefts[t], rights[s ^ t], beta=keep if t == 0 else 1)


def raise_powers(powers: Tensor, first: int = 0) -> Tensor:
    """Fills in the higher powers, from the component `first` on."""
    A, second, third, sixth = powers
    multiply(A, A, second, 0, first)
    multiply(second, A, third, 0, first)
    multiply(third, third, sixth, 0, first)
    return powers


def bound_for(max_norm: float, n: int) -> float:
    """The largest bound that a matrix of this 2-norm can have. Below 1.5 nothing gets cheaper."""
    return max(1.5, 1.001 * max_norm * n ** (1 / 12))


def norm_for(bound: float, n: int) -> float:
    """The `max_norm` that lets every matrix within this bound pass."""
    return bound / n ** (1 / 12)


def measure(
    powers: Tensor, max_norm: float | None, *flags: Tensor
) -> tuple[float, Tensor | None, list[float]]:
    """A bound on the matrices in reach, a mask of any others, and the values of the flags.

    With `max_norm` this needs no host sync, and takes no flags. Otherwise it takes one host sync,
    and a second only if some matrix is out of reach.
    """
    sixth = powers[-1, 0]
    if max_norm is not None:
        bound = bound_for(max_norm, sixth.shape[-1])
        return bound, ~(norm_of(sixth * bound**-6) <= 1), []
    sizes, far = norm_of(sixth), None
    largest, *values = read([sizes.amax(), *flags])
    if not largest <= REACH**6:
        far = ~(sizes <= REACH**6)
        (largest,) = read([sizes.masked_fill(far, 0).amax()])
    return largest ** (1 / 6), far, values


def squarings_for(bound: float, order: int) -> int:
    radius = RADIUS if order < 2 else 0.75 * RADIUS  # Each derivative needs more margin.
    return math.ceil(math.log2(bound / radius)) if bound > radius else 0


def square(E: Tensor, times: int, only_last: bool) -> Tensor:
    """(I + E)^(2^times) - I. Without the I, needless squarings cost a matrix no accuracy."""
    spare = torch.empty_like(E) if times else E
    for left in reversed(range(times)):
        multiply(E, E, spare.copy_(E), 2, -1 if only_last and left == 0 else 0)
        E, spare = spare, E
    return E


@functools.cache
def _weights(squarings: int, dtype: torch.dtype, pinned: bool) -> Tensor:
    """The table stays alive, since an asynchronous copy or a CUDA graph reads it later."""
    weights = [
        [c / 2 ** (squarings * k) for c, k in zip(row, POWERS, strict=True)] for row in COMBINATIONS
    ]
    return torch.tensor(weights, dtype=dtype, device="cpu", pin_memory=pinned)


def expm1(powers: Tensor, squarings: int, only_last: bool = True) -> Tensor:
    """The jet of exp - I, from the powers."""
    table = _weights(squarings, powers.dtype, powers.is_cuda).to(powers.device, non_blocking=True)
    left, right, Y, rest, E = (table @ powers.flatten(1)).view(len(table), *powers.shape[1:])
    multiply(left, right, Y, 1)
    rest.add_(Y)[0].diagonal(dim1=-2, dim2=-1).add_(SHIFT)
    multiply(rest, Y, E, 1, -1 if only_last and squarings == 0 else 0)
    return square(E, squarings, only_last)


@full_precision
def derivative(A: Tensor, directions: Sequence[Tensor], max_norm: float | None = None) -> Tensor:
    """D^k exp(A)[directions], and exp(A) - I for k = 0. Beyond `max_norm` it may be NaN."""
    if A.numel() == 0:
        return torch.empty_like(A)
    scales = [scale_of(X) for X in directions]
    powers = powers_of(A, [X / scale for X, scale in zip(directions, scales, strict=True)])
    bound, far, _ = measure(powers, max_norm)
    result = expm1(powers, squarings_for(bound, len(directions)))[-1].clone()
    if far is not None and max_norm is not None:
        result.masked_fill_(far[:, None, None], math.nan)
    elif far is not None:
        # Each is halved by a count of its own first, since its powers may have overflowed.
        sizes = powers[0, 0].abs().amax((-2, -1)).log2() + math.log2(A.shape[-1] / RADIUS)
        counts = torch.where(far, sizes.ceil().nan_to_num(0, 0, 0), 0).int()
        for count in counts[counts > 0].unique().tolist():
            chosen = counts == count
            halved = raise_powers(powers[:, :, chosen] * 2.0**-count)
            result[chosen] = square(expm1(halved, 1, only_last=False), count, True)[-1]
    result = result.view(A.shape)
    # The scales are applied as two square roots, since their product may overflow where the result
    # does not.
    root = math.prod(scale.sqrt() for scale in scales)
    return result.mul_(root).mul_(root) if scales else result
