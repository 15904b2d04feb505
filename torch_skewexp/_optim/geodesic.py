"""An optimizer's step on matrices W of shape (batch, n, k), with orthonormal columns.

For a square W a step is a skew matrix D, and it leads to W exp(D). For any other W it is an n x k
matrix D. With O = skew(W^H D) and B = D - W W^H D, it leads to exp(W O W^H + B W^H - W B^H) W. Both
are geodesics of the canonical metric. csrc/cpu/descent.h takes the same steps.

The largest angle of a square step is the 2-norm of D. That of any other is at most 2 / sqrt(3)
times as much. Every step here ends with a correction. See Note [Drift] and Note [Rough steps].
"""

import math

import torch
from torch import Tensor

from .._backends.linalg import qr
from .._backends.policy import Policy
from .._math import polynomial
from .._math.gram import halves
from .._math.matrices import corrected, defect_of, eye_like, norm_of
from .._ops.thin import small_columns
from .._switch import SHORT_STEP
from .products import Products

# The series serves angles up to here. Its rounding grows with the square of the angle.
_REACH, _ROUGH_REACH = 11.0, 2.0


def _is_square(W: Tensor) -> bool:
    return W.shape[-2] == W.shape[-1]


def _skew(M: Tensor) -> Tensor:
    return (M - M.mH).mul_(0.5)


def angle_over_norm(W: Tensor) -> float:
    return 1.0 if _is_square(W) else 2 / math.sqrt(3)


def projected_gradient(W: Tensor, G: Tensor, products: Products) -> Tensor:
    """The part of a gradient that lies along the manifold, in the form that a step has."""
    W = products.operand(W)
    M = products.times(W.mH, G)
    if _is_square(W):
        return _skew(M.to(G.dtype))
    return G.sub(products.times(W, M + M.mH), alpha=0.5)


def _degree(angle: float, tolerance: float) -> int:
    """Where Taylor's series may end, for an error of `tolerance` relative to the step."""
    degree = 2
    while angle**degree > tolerance * math.factorial(degree + 1):
        degree += 1
    return degree


class Step:
    """A step, which overwrites D. Its Gram matrix serves both its bound and its series."""

    def __init__(self, W: Tensor, D: Tensor, products: Products) -> None:
        self.W, self.products = W, products
        self.D = _skew(D) if _is_square(W) else D
        self.factor = products.operand(self.D)
        self.known_gram: Tensor | None = None

    def gram(self) -> Tensor:
        if self.known_gram is None and _is_square(self.W):
            self.known_gram = self.products.square(self.factor, is_skew=True).neg_()
        elif self.known_gram is None:
            self.known_gram = self.products.mirrored(self.factor.mH, self.factor)
        return self.known_gram

    def angle_bounds(self, tight: bool) -> Tensor:
        """For each matrix, at least its largest angle. A `tight` one takes one more product.

        It is the 4-norm of the singular values of D, or their 8-norm. Those of a real skew matrix
        come in pairs, of which one counts.
        """
        power = self.products.square(self.gram()) if tight else self.gram()
        # Row by row, the order of this sum does not depend on the number of threads.
        squares = norm_of(power.to(self.D.dtype), (-1,)).square().sum(-1)
        if _is_square(self.W) and not self.W.is_complex():
            squares = squares / 2
        margin = 1 + 4 * self.products.rounding(self.W)
        return squares ** (1 / 8 if tight else 1 / 4) * (margin * angle_over_norm(self.W))

    def scale(self, factors: Tensor) -> None:
        self.known_gram = self.gram() * factors[:, None, None].square()
        self.factor = self.products.operand(self.D.mul_(factors[:, None, None]))

    def end(self, bound: float) -> Tensor:
        """Where the step leads. No angle is above `bound`."""
        products, policy, W = self.products, self.products.policy, self.W
        is_rough = products.precision != "ieee"
        if is_rough and not bound <= _ROUGH_REACH:
            return Step(W, self.D, products.exact()).end(bound)
        if not (bound <= _REACH and SHORT_STEP.taken(policy.backend != "linalg")):
            return _corrected(_follow(W, self.D, products.exact(), bound), products.exact())
        halvings = math.ceil(math.log2(bound)) if bound > 1 else 0
        rounding = products.rounding(W)
        contract = 20 * torch.finfo(W.dtype).eps * math.sqrt(W.shape[-2])
        degree = _degree(bound / 2**halvings, 2 * rounding if is_rough else rounding)
        if is_rough and degree == 2 and bound**4 <= contract / 4:
            change = self._least_change()
        else:
            change = (self._square_change if _is_square(W) else self._tall_change)(degree, halvings)
        moved = _corrected(change.add_(W), products)
        is_still_off = is_rough and 3 * rounding**2 * bound * (1 + bound) > contract
        return _corrected(moved, products) if is_still_off else moved

    def _least_change(self) -> Tensor:
        """The series of degree 2 without its term in D^H D, which the correction then supplies."""
        times, W = self.products.times, self.products.operand(self.W)
        if _is_square(W):
            return times(W, self.factor).to(self.D.dtype)
        M = times(W.mH, self.factor)
        half = _skew(M.to(self.D.dtype)) / 2
        change = self.D.add_(times(self.factor, half))
        return change.add_(times(W, 2 * half - M - times(M, half)))

    def _square_change(self, degree: int, halvings: int) -> Tensor:
        """W (exp(D) - I), by Horner's rule in the square of D: two degrees for each product."""
        times, D, square = self.products.times, self.D, self.gram().to(self.D.dtype).neg()
        if halvings:
            D, square = D * 0.5**halvings, square * 0.25**halvings
        E = None
        for low in reversed(range(1, degree + 1, 2)):
            pair = D.add(square, alpha=1 / (low + 1))
            E = (
                pair
                if E is None
                else pair.add_(times(square, E), alpha=1 / ((low + 1) * (low + 2)))
            )
        assert E is not None
        for _ in range(halvings):
            E = (2 * E).add_(times(E, E))
        return times(self.W, E).to(D.dtype)

    def _tall_change(self, degree: int, halvings: int) -> Tensor:
        """W E + B F, where [I + E; F] is the first block column of exp([[O, -S], [I, 0]]).

        S is B^H B. Neither B nor that whole exponential is formed.
        """
        times, W = self.products.times, self.products.operand(self.W)
        M = times(W.mH, self.factor)
        S = self.gram().to(self.D.dtype) - times(M.mH, M)
        omega, eye, share = _skew(M.to(S.dtype)), eye_like(S), 0.5**halvings
        # This is Horner's rule, whose two innermost levels take only one product.
        inner = share / degree
        E = (omega + inner * (times(omega, omega) - S)) * (share / (degree - 1))
        F = (eye + inner * omega) * (share / (degree - 1))
        for order in reversed(range(1, degree - 1)):
            E, F = (
                (omega + times(omega, E) - times(S, F)) * (share / order),
                (eye + E) * (share / order),
            )
        for _ in range(halvings):
            # The exponential's second block column is [-F S; I + E - F O].
            doubled = 2 * E + times(E, E) - times(times(F, S), F)
            E, F = doubled, 2 * F + times(F, E) + times(E - times(F, omega), F)
        change = self.D.add_(times(self.factor, F - eye))
        return change.add_(times(W, E - times(M, F)))


def _corrected(W: Tensor, products: Products) -> Tensor:
    return corrected(W, defect_of(W, products.exact().times), products.times)


def _follow(W: Tensor, D: Tensor, products: Products, bound: float) -> Tensor:
    """The reference path, for a step of any length."""
    k, frame, coordinates = W.shape[-1], W, D
    if not _is_square(W):
        # These columns hold B, and are orthogonal to W even where B has lost rank.
        frame = torch.cat([W, qr(torch.cat([W, D], -1))[0][..., k:]], -1)
        coordinates = products.times(frame.mH, D)
    # The bound spares the backend its own host sync. It factors a very long step, if it may.
    is_bounded = bound <= polynomial.REACH or products.policy.forbids_host_sync(W)
    policy = Policy(products.policy.backend, bound if is_bounded else None)
    Q = small_columns(*halves(coordinates), policy)
    # Adding the change last keeps its small parts from being rounded away.
    Q.diagonal(dim1=-2, dim2=-1).sub_(1)
    return W + products.times(frame, Q)
