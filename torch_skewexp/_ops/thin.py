"""The first k columns of exp([[O, -B^H], [B, 0]]) in O(n k^2), for X = [top; B] and O = skew(top).

For any orthonormal U whose span holds B = U T, they are [E11; U E21], where E is the exponential of
the small matrix K = [[O, -T^H], [T, 0]]. A QR factorization gives U. It is not smooth where B loses
rank, and training starts at B = 0, so U is never differentiated: it is widened until it holds the
directions too, and then stays fixed.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._backends import choose
from .._backends.linalg import qr
from .._backends.policy import Policy
from .._backends.saved import NOTHING, State
from .._compat.precision import full_precision
from .._math import gram, polynomial
from .._math.factors import DEXP_ADJOINT, angles_of, factor_shape, sinc, synthesize
from .._math.gram import halves
from .._math.matrices import skew
from .._switch import GRAM_FORM
from .operator import Gradients, HostSync, Rule, operator, total


def _widened(top: Tensor, below: Tensor) -> Tensor:
    """The square matrix [[top, 0], [below, 0]]."""
    # `pad` may return the channels_last layout, which the kernels cannot read.
    return pad(torch.cat([top, below], -2), (0, below.shape[-2])).contiguous()


def _small_generator(top: Tensor, T: Tensor) -> Tensor:
    """K, for O = skew(top)."""
    return skew(_widened(top, 2 * T))


def reduced_generator(X: Tensor) -> tuple[Tensor, Tensor]:
    """U and K, for n >= 2k."""
    top, B = halves(X)
    U, T = qr(B)
    return U, _small_generator(top, T)


def small_columns(top: Tensor, T: Tensor, policy: Policy) -> Tensor:
    """[E11; E21], with no derivative. An optimizer's geodesic is this in another frame."""
    K = _small_generator(top, T).contiguous()
    return choose(policy, K).exp(K, False, State.NOTHING)[0][..., : top.shape[-1]]


@full_precision
def derivative(policy: Policy, X: Tensor, directions: Tensor, adjoint: bool) -> Tensor:
    """The derivative of the columns in the directions on axis -3.

    If `adjoint`, the first of them is a cotangent G, and this is the gradient of the inner product
    of G with the derivative in the others.
    """
    tops, belows = zip(*map(halves, (X, *directions.unbind(-3))), strict=True)
    U = qr(torch.cat(belows, -1))[0]
    small = [(top, U.mH @ below) for top, below in zip(tops, belows, strict=True)]
    K, *moves = (_small_generator(*pair) for pair in small)
    max_norm = policy.max_norm if policy.forbids_host_sync(K) else None
    first = _widened(*small[1]) if adjoint else moves[0].contiguous()
    if len(moves) == 1:
        chosen, K = choose(policy, K), K.contiguous()
        D = chosen.derivative(K, NOTHING, first, adjoint)
    elif adjoint:
        D = skew(polynomial.derivative(-K, [first, *(-dK for dK in moves[1:])], max_norm))
    else:
        D = polynomial.derivative(K, moves, max_norm)
    D11, D21 = halves(D[..., : X.shape[-1]])
    return torch.cat([D11, U @ (2 * D21 if adjoint else D21)], -2)


class Thin(Rule):
    saves = "X", "result1", "result2"

    @staticmethod
    @full_precision
    def kernel(X: Tensor, policy: Policy) -> tuple[Tensor, Tensor, Tensor]:
        """The columns, and what `ThinAdjoint` needs: U transposed, and the factors of K."""
        U, K = reduced_generator(X)
        chosen = choose(policy, K)
        factors = chosen.factor(K, False)
        E11, E21 = halves(chosen.compose(factors)[..., : X.shape[-1]])
        # QR stores U by columns, so its transpose is contiguous and needs no copy.
        return torch.cat([E11, U @ E21], -2), U.mT, factors

    @staticmethod
    def fake(X: Tensor, policy: Policy) -> tuple[Tensor, Tensor, Tensor]:
        *batch, n, k = X.shape
        K = X.new_empty((*batch, 2 * k, 2 * k))
        return X.new_empty(X.shape), X.new_empty((*batch, k, n - k)), X.new_empty(factor_shape(K))

    @staticmethod
    def vjp(
        G: Tensor, _: object, X: Tensor, Ut: Tensor, factors: Tensor, policy: Policy
    ) -> Gradients:
        return (thin_adjoint(X, Ut, factors, G, policy),)

    @staticmethod
    def jvp(
        tangents: tuple[Tensor], X: Tensor, Ut: Tensor, factors: Tensor, policy: Policy
    ) -> Tensor:
        return thin_series(X, [tangents[0]], False, policy)


class ThinByProducts(Rule):
    """The columns in the form of `_math/gram.py`. The second result is unused, and empty."""

    host_sync = HostSync.WITHOUT_MAX_NORM

    @staticmethod
    @full_precision
    def kernel(X: Tensor, policy: Policy) -> tuple[Tensor, Tensor]:
        if found := gram.measure(X, policy.max_norm):
            Y = gram.columns(X, *found)
        else:
            top, B = halves(X)
            U, T = qr(B)
            E11, E21 = halves(small_columns(top, T, policy))
            Y = torch.cat([E11, U @ E21], -2)
        return Y, X.new_empty((*X.shape[:-2], 0, 0))

    @staticmethod
    def fake(X: Tensor, policy: Policy) -> tuple[Tensor, Tensor]:
        return X.new_empty(X.shape), X.new_empty((*X.shape[:-2], 0, 0))

    @staticmethod
    def vjp(G: Tensor, _: object, X: Tensor, policy: Policy) -> Gradients:
        return (thin_series(X, [G], True, policy),)

    @staticmethod
    def jvp(tangents: tuple[Tensor], X: Tensor, policy: Policy) -> Tensor:
        return thin_series(X, [tangents[0]], False, policy)


class ThinAdjoint(Rule):
    """The gradient of the small problem with U fixed, plus the part of G2 outside the span of U.

    That part sees only the mean of exp(tK) over t from 0 to 1, so this is exact at any rank of B.
    """

    @staticmethod
    @full_precision
    def kernel(X: Tensor, Ut: Tensor, factors: Tensor, G: Tensor, policy: Policy) -> Tensor:
        G1, G2 = halves(G)
        inside = Ut.conj() @ G2
        cotangent = _widened(G1, inside)
        S = choose(policy, cotangent).apply(factors, cotangent, DEXP_ADJOINT)
        S11, S21 = halves(S[..., : G.shape[-1]])
        half = angles_of(factors) / 2
        c, s = sinc(half) * half.cos(), sinc(half) * half.sin()
        mean = synthesize(factors[..., :-1, :], c, s, size=G.shape[-1]).mH
        return torch.cat([S11, (G2 @ mean).add_(Ut.mT @ (2 * S21 - inside @ mean))], -2)

    @staticmethod
    def vjp(
        H: Tensor,
        needed: Sequence[bool],
        X: Tensor,
        Ut: Tensor,
        factors: Tensor,
        G: Tensor,
        policy: Policy,
    ) -> Gradients:
        return (
            thin_series(X, [G, H], True, policy) if needed[0] else None,
            None,
            None,
            thin_series(X, [H], False, policy) if needed[3] else None,
        )

    @staticmethod
    def jvp(
        tangents: Gradients, X: Tensor, Ut: Tensor, factors: Tensor, G: Tensor, policy: Policy
    ) -> Tensor:
        dX, _, _, dG = tangents
        return total(
            None if dX is None else thin_series(X, [G, dX], True, policy),
            None if dG is None else thin_adjoint(X, Ut, factors, dG, policy),
        )


class ThinSeries(Rule):
    """A derivative of any order.

    With f the columns, <G, D^m f[Y_1, ..., Y_m]> is linear in G and symmetric in the Y. Leaving out
    G gives the plain form, and leaving out a Y the adjoint one, so the rules close on themselves.
    """

    host_sync = HostSync.WITHOUT_MAX_NORM

    @staticmethod
    def kernel(X: Tensor, directions: Tensor, adjoint: bool, policy: Policy) -> Tensor:
        is_gradient = adjoint and directions.shape[-3] == 1
        may_skip_qr = is_gradient and policy.by_products(X) and GRAM_FORM.taken()
        if may_skip_qr and (found := gram.measure(X, policy.max_norm)):
            return gram.gradient(X, *found, directions[..., 0, :, :])
        return derivative(policy, X, directions, adjoint)

    @staticmethod
    def vjp(
        H: Tensor,
        needed: Sequence[bool],
        X: Tensor,
        directions: Tensor,
        adjoint: bool,
        policy: Policy,
    ) -> Gradients:
        given = directions.unbind(-3)
        G, *Ys = (*given, H) if adjoint else (H, *given)

        def without(i: int) -> Tensor:
            if adjoint and i == 0:
                return thin_series(X, Ys, False, policy)
            place = i - adjoint
            return thin_series(X, [G, *Ys[:place], *Ys[place + 1 :]], True, policy)

        return (
            thin_series(X, [G, *Ys], True, policy) if needed[0] else None,
            torch.stack([without(i) for i in range(len(given))], -3) if needed[1] else None,
        )

    @staticmethod
    def jvp(
        tangents: Gradients, X: Tensor, directions: Tensor, adjoint: bool, policy: Policy
    ) -> Tensor:
        (dX, moves), given = tangents, directions.unbind(-3)
        moved = enumerate(() if moves is None else moves.unbind(-3))
        return total(
            None if dX is None else thin_series(X, [*given, dX], adjoint, policy),
            *(
                thin_series(X, [*given[:i], dY, *given[i + 1 :]], adjoint, policy)
                for i, dY in moved
            ),
        )


_thin = operator("thin(Tensor X, str backend) -> (Tensor, Tensor, Tensor)", Thin)
_by_products = operator(
    "thin_by_products(Tensor X, str backend) -> (Tensor, Tensor)", ThinByProducts
)
thin_adjoint = operator(
    "thin_adjoint(Tensor X, Tensor Ut, Tensor factors, Tensor G, str backend) -> Tensor",
    ThinAdjoint,
)
_thin_series = operator(
    "thin_series(Tensor X, Tensor directions, bool adjoint, str backend) -> Tensor", ThinSeries
)


def thin(X: Tensor, policy: Policy) -> Tensor:
    if policy.by_products(X) and GRAM_FORM.taken():
        return _by_products(X, policy)
    return _thin(X, policy)


def thin_series(X: Tensor, directions: Sequence[Tensor], adjoint: bool, policy: Policy) -> Tensor:
    return _thin_series(X, torch.stack(list(directions), -3), adjoint, policy)
