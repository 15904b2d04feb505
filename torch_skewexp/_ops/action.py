"""exp(t A) X for few columns, without forming the exponential.

A is exactly skew. The columns of X, of shape (..., n, K), fall into equal runs, one for each of the
time points t, of shape (..., T). Taylor's series costs n^2 K a term. Where the norm calls for so
many terms that the Schur form is cheaper, the columns are rotated in its basis instead. On a GPU,
whole exponentials are then often cheaper still.

The gradient costs what the value does. A tangent in A, and second derivatives, take the rules of
the whole exponential, and cost n^3 for each time point.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._backends import choose
from .._backends.base import Backend
from .._backends.policy import Policy
from .._backends.saved import State
from .._compat.host_sync import before_host_sync
from .._math.layouts import FULL
from .._math.matrices import inner, norm_of, power_of_two
from .._switch import ACTION_SERIES, FUSED_ACTION
from . import costs, schur_action
from .exponential import d2exp, derivative, factor
from .fusion import Forward, Fusion, Tensors, fused
from .operator import Gradients, Rule, operator, total
from .product import product
from .schur import scaled

Product = Callable[[Tensor], Tensor]

# The norm that one step of the series may cover, and the norm that its steps aim at.
_REACH, _AIM = 3.5, 2.5
_MAX_STEPS = 1000
# Up to this norm the series takes plain products. See `_summed_in_pieces`.
_PLAIN_REACH = 1.1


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


def _summed_in_pieces(kernels: Backend, A: Tensor) -> Product:
    """The function X -> A @ X, with each long sum taken as several short ones.

    Where the entries of A and X are all alike, a long sum rounds the same way at every step, and
    loses up to a hundred times the usual. Above a norm of 1 the terms of the series grow larger
    than their sum, and would magnify that beyond the accuracy contract.
    """
    n = A.shape[-1]
    length = 32 if n < 256 else 64
    missing = -n % length

    def in_pieces(M: Tensor) -> Tensor:
        return (pad(M, (0, 0, 0, missing)) if missing else M).unflatten(-2, (-1, length))

    rows = in_pieces(A)
    # A is skew, so A X = -(X^H A)^H, in which each piece of A is contiguous.
    return lambda X: kernels.multiply(in_pieces(X).mH, rows).sum(-3).mH.neg().contiguous()


def _powers(A: Tensor, multiply: Product, X: Tensor, t: Tensor, reach: float) -> Tensor | float:
    """(t A)^j X along a new first axis, as far as the series needs; or a norm beyond the reach.

    A is normal, so what the series leaves out of a column is no longer than the first such term.
    The j-th root of a column's growth rises with j, so it bounds the number of terms from below.
    """
    tolerance = torch.finfo(A.dtype).eps * math.sqrt(A.shape[-1])
    powers, wanted = [X], 2
    lengths = norm_of(X, (-2,))
    while wanted >= len(powers):
        while wanted >= len(powers):
            powers.append(multiply(powers[-1]).mul_(t))
        growth = norm_of(powers[-1], (-2,)) / lengths
        # A column of zeros gives NaN here. The caller deals with any other NaN.
        norm = growth.nan_to_num(0, math.inf).max().item() ** (1 / wanted)
        if norm > reach:
            return norm
        wanted = _terms_for(norm, tolerance)
    return torch.stack(powers)


def _at(kernels: Backend, powers: Tensor, places: np.ndarray) -> Tensor:
    """The series at these fractions of its step, along the first axis."""
    orders = np.arange(len(powers))
    weights = places[:, None] ** orders / np.cumprod(np.maximum(orders, 1.0))
    matrix = torch.as_tensor(weights, dtype=powers.dtype, device=powers.device)
    return kernels.multiply(matrix, powers.flatten(1)).view(len(places), *powers.shape[1:])


def _series(
    kernels: Backend, A: Tensor, X: Tensor, t: Tensor, budget: float, keep: bool
) -> tuple[Tensor, list[Tensor]] | None:
    """exp(t A) X in equal steps, and with `keep` the powers of each. None if over the budget."""
    before_host_sync(A)
    if not ACTION_SERIES.taken(costs.typical_terms(A) <= budget):
        return None
    steps, digits = 1, -math.log10(torch.finfo(A.dtype).eps)
    multiply: Product = functools.partial(kernels.multiply, A)
    reach = _PLAIN_REACH
    while True:
        Y, kept, step = X, [], t / steps
        for _ in range(steps):
            powers = _powers(A, multiply, Y, step, reach)
            if isinstance(powers, float):
                break
            Y = _at(kernels, powers, np.ones(1))[0]
            kept += [powers] * keep
        else:
            # Overflow can look like convergence, as inf - inf. The Schur form tells it from NaN.
            lost = Y.isnan().any(-2) & X.isfinite().all(-2)
            return None if lost.any() else (Y, kept)
        # The first terms show about 0.6 of the true norm, so each step gets a margin.
        wanted = steps * powers / _AIM
        # A product in pieces costs about one and a half plain ones.
        cost = 1.5 * wanted * (8 + 1.5 * digits)
        if wanted > _MAX_STEPS or not ACTION_SERIES.taken(cost <= budget):
            return None
        if reach == _PLAIN_REACH:
            multiply, reach = _summed_in_pieces(kernels, A), _REACH
        steps = math.ceil(wanted)


def act(
    policy: Policy, A: Tensor, X: Tensor, t: Tensor, gradient: bool
) -> tuple[Tensor, Tensor | None]:
    """exp(t A) X, and the factors of A if it took them. `gradient` says that one will follow."""
    kernels, (unit, scale) = choose(policy, A), _scaled(X)
    times, sizes = _by_column(t, X), (t.shape[-1], X.shape[-1])
    if found := _series(
        kernels, A, unit, times, costs.affordable_terms(A, *sizes, gradient), False
    ):
        return found[0] * scale, None
    if costs.dense_beats_the_basis(A, *sizes):
        Q, _ = kernels.exp(_at_each_time(A, t), False, State.NOTHING)
        return side_by_side(kernels.multiply(Q, by_time(X, t))), None
    factors = kernels.factor(A, False)
    return schur_action.apply_exponential(kernels, factors, unit, times).mul_(scale), factors


def _integral(kernels: Backend, steps: list[Tensor], weights: Tensor) -> Tensor:
    """The mean over s in [0, 1] of (exp(-s t A) G) weights (exp((1 - s) t A) X)^H.

    `steps` has the powers of both, side by side. Gauss's rule makes the integral one product.
    """
    nodes, shares = schur_action.gauss_rule(max(map(len, steps)) // 2)
    back, forth = torch.cat([_at(kernels, powers, nodes) for powers in steps]).chunk(2, -1)
    share = weights.new_tensor(np.tile(shares, len(steps)) / len(steps))
    left = back.movedim(0, -2) * (share[:, None] * weights).unsqueeze(-3)
    return kernels.multiply(left.flatten(-2), forth.flip(0).movedim(0, -2).flatten(-2).mH)


def by_time(X: Tensor, t: Tensor) -> Tensor:
    """The columns of each time point, as matrices of shape (..., T, n, K / T)."""
    return X.reshape(*X.shape[:-1], t.shape[-1], X.shape[-1] // max(1, t.shape[-1])).movedim(-2, -3)


def side_by_side(X: Tensor) -> Tensor:
    """The inverse of `by_time`."""
    *batch, times, n, k = X.shape
    return X.movedim(-3, -2).reshape(*batch, n, times * k)


def _at_each_time(A: Tensor, t: Tensor) -> Tensor:
    return (t[..., None, None] * A.unsqueeze(-3)).contiguous()


def _dense_vjp(
    kernels: Backend, A: Tensor, X: Tensor, t: Tensor, G: Tensor
) -> tuple[Tensor, Tensor]:
    M, G = _at_each_time(A, t), by_time(G, t)
    Q, saved = kernels.exp(M, False, kernels.best_state(M))
    dM = kernels.derivative(M, saved, kernels.multiply(G, by_time(X, t).mH).contiguous(), True)
    return (t[..., None, None] * dM).sum(-3), side_by_side(kernels.multiply(Q.mH, G))


def act_vjp(
    policy: Policy, A: Tensor, factors: Tensor | None, X: Tensor, t: Tensor, G: Tensor, in_A: bool
) -> tuple[Tensor | None, Tensor]:
    """A matrix whose skew part is the gradient in A, if that is wanted, and the gradient in X.

    The factors are those that `act` returned, if any.
    """
    if factors is None and not in_A:
        return None, act(policy, A, G, -t, False)[0]
    kernels, times, (g, g_scale) = choose(policy, A), _by_column(t, X), _scaled(G)
    if factors is None:
        x, x_scale = _scaled(X)
        both = torch.cat([g, x], -1), torch.cat([-times, times], -1)
        sizes = t.shape[-1], X.shape[-1]
        if found := _series(kernels, A, *both, costs.affordable_terms(A, *sizes, True), True):
            dA = _integral(kernels, found[1], times * (g_scale * x_scale))
            return dA, found[0][..., : X.shape[-1]] * g_scale
        if costs.dense_beats_the_basis(A, *sizes):
            return _dense_vjp(kernels, A, X, t, G)
        factors = kernels.factor(A, False)
    dX = schur_action.apply_exponential(kernels, factors, g, -times).mul_(g_scale)
    if not in_A:
        return None, dX
    if t.shape[-1] <= costs.FEW_TIME_POINTS and not A.is_complex():
        # For so few, the real kernels are quicker with a whole cotangent for each time point.
        outer = kernels.multiply(by_time(G, t), by_time(X, t).mH)
        return kernels.exp_at_times_adjoint(A, factors, t.contiguous(), outer)[0], dX
    return schur_action.gradient(kernels, factors, X, times, G), dX


def _time_gradient(A: Tensor, X: Tensor, t: Tensor, dX: Tensor) -> Tensor:
    return inner(by_time(dX, t), by_time(product(A, X), t))


class Action(Rule):
    shaped_like = "X"
    acts_on_columns = True

    @staticmethod
    def kernel(A: Tensor, X: Tensor, t: Tensor, policy: Policy) -> Tensor:
        return act(policy, A, X, t, False)[0]

    @staticmethod
    def vjp(
        G: Tensor, needed: Sequence[bool], A: Tensor, X: Tensor, t: Tensor, policy: Policy
    ) -> Gradients:
        dX = _action(A, G, -t, policy) if needed[1] or needed[2] else None
        return (
            action_adjoint(A, X, t, G, policy) if needed[0] else None,
            dX,
            _time_gradient(A, X, t, dX) if needed[2] else None,  # type: ignore[arg-type]
        )

    @staticmethod
    def jvp(tangents: Gradients, A: Tensor, X: Tensor, t: Tensor, policy: Policy) -> Tensor:
        dA, dX, dt = tangents
        terms = []
        if dt is not None:
            dX = total(dX, side_by_side(dt[..., None, None] * by_time(product(A, X), t)))
        if dX is not None:
            terms.append(_action(A, dX, t, policy))
        if dA is not None:
            dM = t[..., None, None] * dA.unsqueeze(-3)
            dQ = derivative(*scaled(A, factor(A, policy), t), dM, False, policy)
            terms.append(side_by_side(product(dQ, by_time(X, t))))
        return total(*terms)


class ActionAdjoint(Rule):
    """The sum over the time points of t D, where D is the adjoint of Dexp(t A) on G X^H."""

    @staticmethod
    def kernel(A: Tensor, X: Tensor, t: Tensor, G: Tensor, policy: Policy) -> Tensor:
        dA, _ = act_vjp(policy, A, None, X, t, G, True)
        return choose(policy, A).to_skew_adjoint(total(dA), FULL)

    @staticmethod
    def vjp(
        H: Tensor, _: object, A: Tensor, X: Tensor, t: Tensor, G: Tensor, policy: Policy
    ) -> Gradients:
        X, G, each = by_time(X, t), by_time(G, t), t[..., None, None]
        (M, factors), outer = scaled(A, factor(A, policy), t), product(G, X.mH)
        H = H.unsqueeze(-3).expand_as(M)
        E, dM = derivative(M, factors, H, False, policy), d2exp(M, outer, each * H, True, policy)
        return (
            (each * dM).sum(-3),
            side_by_side(each * product(E.mH, G)),
            inner(dM, A.unsqueeze(-3)) + inner(E, outer),
            side_by_side(each * product(E, X)),
        )

    @staticmethod
    def jvp(
        tangents: Gradients, A: Tensor, X: Tensor, t: Tensor, G: Tensor, policy: Policy
    ) -> Tensor:
        dA, dX, dt, dG = tangents
        terms = [
            None if dX is None else action_adjoint(A, dX, t, G, policy),
            None if dG is None else action_adjoint(A, X, t, dG, policy),
        ]
        if dA is None and dt is None:
            return total(*terms)
        (M, factors), each = scaled(A, factor(A, policy), t), t[..., None, None]
        outer = product(by_time(G, t), by_time(X, t).mH)
        dM = None if dA is None else each * dA.unsqueeze(-3)
        if dt is not None:
            dt = dt[..., None, None]
            dM = total(dM, dt * A.unsqueeze(-3))
            terms.append((dt * derivative(M, factors, outer, True, policy)).sum(-3))
        return total(*terms, (each * d2exp(M, outer, total(dM), True, policy)).sum(-3))


_action = operator("action(Tensor A, Tensor X, Tensor t, str backend) -> Tensor", Action)
action_adjoint = operator(
    "action_adjoint(Tensor A, Tensor X, Tensor t, Tensor G, str backend) -> Tensor", ActionAdjoint
)


class FusedAction(Fusion):
    """Takes both gradients from one series, or from the factors that the value took.

    A must come from `to_skew`, whose adjoint takes the skew part of the gradient.
    """

    tensor_count = 3
    chain = staticmethod(_action)

    @staticmethod
    def forward(A: Tensor, X: Tensor, t: Tensor, policy: Policy, save: bool = True) -> Forward:
        Y, factors = act(policy, A, X.contiguous(), t, save and A.requires_grad)
        return Y, [A, X, t, factors], ([T.requires_grad for T in (A, X, t)], policy)

    @staticmethod
    def backward(G: Tensor, saved: Tensors, needed: Sequence[bool], policy: Policy) -> Gradients:
        A, X, t, factors = saved
        factors = None if factors is None else factors.contiguous()
        given = A.contiguous(), factors, X.contiguous(), t, G.contiguous()
        dA, dX = act_vjp(policy, *given, needed[0])
        return dA, dX, _time_gradient(A, X, t, dX) if needed[2] else None

    @staticmethod
    def vjp(G: Tensor, saved: Tensors, needed: Sequence[bool], policy: Policy) -> Gradients:
        A, X, t, _ = saved
        return Action.vjp(G, needed, A, X, t, policy)


action = fused(FusedAction, FUSED_ACTION)
