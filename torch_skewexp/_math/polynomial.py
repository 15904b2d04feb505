"""The exponential and its derivatives of every order, from batched matrix products alone.

A jet of order k is a tensor (2^k, batch, n, n). It stands for the sum of jet[s] times the product
of e_i over the bits i of s, where each e_i^2 = 0. The exponential of A + sum e_i X_i then has
exp(A) as its first component and D^k exp(A)[X_1, ..., X_k] as its last.

The polynomial fits exp on the imaginary axis, so the spectrum of A must lie there. A need not be
normal.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._torch.precision import full_precision
from .matrices import power_of_two

# From docs/derive_polynomial.py: five combinations of (A, A^2, A^3, A^6).
COMBINATIONS = (
    (1.4832597030446927e-06, 1.0856175078289508e-07, 1.2105382949864573e-08, 0.0),
    (38242.92653900782, 18138.366500831373, 0.0, 1.0),
    (-0.2826024567721117, -0.00918284676536269, 0.006023477142065882, 1.2134650340128867e-06),
    (1.7293904810852052, 0.07655874881450643, -0.002659196598797313, 3.3995901321628114e-05),
    (0.05279249552317184, 1.068211665286616, 0.2572346044555708, -0.0005563710398818416),
)
SHIFT = -3.3517313164784284
POWERS = (1, 2, 3, 6)
RADIUS = 2.1  # the fit is on 2.2, and its derivative is at its worst at the edge
MAX_SQUARINGS = 8
REACH = RADIUS * 2**MAX_SQUARINGS


def normalized(X: Tensor) -> tuple[Tensor, Tensor]:
    """X with entries near 1, and its scale. Its products with A^5 could overflow, or underflow."""
    scale = power_of_two(X.abs().amax((-2, -1), keepdim=True))
    return X * scale.reciprocal(), scale


def jet_of(A: Tensor, directions: Sequence[Tensor]) -> Tensor:
    """A + sum e_i X_i, with the batch flattened and room for three more powers."""
    n = A.shape[-1]
    powers = A.new_empty(len(POWERS), 2 ** len(directions), A.shape[:-2].numel(), n, n)
    terms = {0: A} | {1 << i: X for i, X in enumerate(directions)}
    for s, component in enumerate(powers[0]):
        if s in terms:
            component.view(A.shape).copy_(terms[s])
        else:
            component.zero_()
    return powers


def multiply(
    left: Tensor, right: Tensor, out: Tensor, keep: float, only_last: bool = False
) -> None:
    """out = keep * out + left @ right, on jets."""
    count = len(out)
    lefts, rights = left.unbind(), right.unbind()
    for s in range(count - 1 if only_last else 0, count):
        component = out[s]
        for t in range(s + 1):
            if t & s == t:
                component.baddbmm_(lefts[t], rights[s ^ t], beta=keep if t == 0 else 1)


def raise_powers(powers: Tensor) -> Tensor:
    """Fills in the powers of the first jet, and returns a bound on each spectral radius."""
    first, second, third, sixth = powers
    multiply(first, first, second, 0)
    multiply(second, first, third, 0)
    multiply(third, third, sixth, 0)
    return torch.linalg.matrix_norm(sixth[0]) ** (1 / 6)


def squarings_for(bound: float, order: int) -> int:
    radius = RADIUS if order < 2 else 0.75 * RADIUS  # each derivative needs more room at the edge
    return math.ceil(math.log2(bound / radius)) if bound > radius else 0


def square(E: Tensor, times: int, only_last: bool) -> Tensor:
    """(I + E)^(2^times) - I. Without the I, needless squarings cost a matrix no accuracy."""
    spare = torch.empty_like(E) if times else E
    for left in reversed(range(times)):
        multiply(E, E, spare.copy_(E), 2, only_last and left == 0)
        E, spare = spare, E
    return E


def expm1(powers: Tensor, squarings: int, only_last: bool = True) -> Tensor:
    """The jet of exp - I, from the powers."""
    weights = [
        [c / 2 ** (squarings * k) for c, k in zip(row, POWERS, strict=True)] for row in COMBINATIONS
    ]
    # A tensor made on the device from a list would wait for it.
    table = torch.tensor(weights, dtype=powers.dtype, device="cpu")
    combined = table.to(powers.device, non_blocking=True) @ powers.flatten(1)
    left, right, Y, rest, E = combined.view(len(weights), *powers.shape[1:])
    multiply(left, right, Y, 1)
    rest.add_(Y)[0].diagonal(dim1=-2, dim2=-1).add_(SHIFT)
    multiply(rest, Y, E, 1, only_last and squarings == 0)
    return square(E, squarings, only_last)


def survey(bounds: Tensor, *flags: Tensor) -> list[float]:
    """In one wait for the device: the largest bound in reach, whether any is not, and the flags."""
    tame = bounds <= REACH
    found = [torch.where(tame, bounds, 0).max(), *(flag.any() for flag in (~tame, *flags))]
    return torch.stack([value.to(bounds.dtype) for value in found]).tolist()


@full_precision
def derivative(A: Tensor, directions: Sequence[Tensor]) -> Tensor:
    """D^k exp(A)[directions], and exp(A) - I for k = 0, at any norm."""
    if A.numel() == 0:
        return torch.empty_like(A)
    scaled = [normalized(X) for X in directions]
    powers = jet_of(A, [X for X, _ in scaled])
    bounds = raise_powers(powers)
    bound, any_far = survey(bounds)
    result = expm1(powers, squarings_for(bound, len(directions)))[-1].clone()
    if any_far:
        # Each is halved by a count of its own first, since its powers may have overflowed.
        sizes = powers[0, 0].abs().amax((-2, -1)).log2() + math.log2(A.shape[-1] / RADIUS)
        counts = torch.where(bounds <= REACH, 0, sizes.ceil().nan_to_num(0, 0, 0)).int()
        for count in counts[counts > 0].unique().tolist():
            chosen = counts == count
            halved = powers[:, :, chosen] * 2.0**-count
            raise_powers(halved)
            result[chosen] = square(expm1(halved, 1, only_last=False), count, True)[-1]
    result = result.view(A.shape)
    # In two halves, since the product of the scales may be out of range where the result is not.
    root = math.prod(scale.sqrt() for _, scale in scaled)
    return result.mul_(root).mul_(root) if scaled else result
