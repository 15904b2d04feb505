"""The exponential and its derivatives, as functions."""

import torch
from torch import Tensor

from .._backends.policy import Policy, setting
from .._backends.saved import has_closed_form
from .._compat.tracing import statically_true
from .._math import matrices
from .._math.batches import Nesting, broadcast
from .._math.factors import no_factors
from .._math.layouts import FULL
from .._ops.costs import factoring_pays_on_a_gpu
from .._ops.exponential import compose, derivative, exp, factor
from .._ops.layouts import checked_skew, to_skew
from .._ops.product import product
from .._ops.schur import exp_at_times
from .._switch import FACTOR_ONCE
from .checks import check_like, check_square, check_time_points


def skew(X: Tensor) -> Tensor:
    """The skew part (X - X^H) / 2.

    Args:
        X: of shape `(..., n, n)`, real or complex.

    Returns:
        Skew matrices, of the same shape.

    Raises:
        TypeError: for what is not a dense floating-point tensor.
        ValueError: if X is not square.

    Examples:
        >>> se.skew(torch.tensor([[1.0, 0.0], [4.0, 1.0]])).tolist()
        [[0.0, -2.0], [2.0, 0.0]]
    """
    return matrices.skew(check_square(X, "X")).to(X.dtype)


def generator(A: Tensor, check: bool = True) -> Tensor:
    """A as square matrices in the dtype that they are computed in."""
    ready = check_square(A, "A")
    if ready is A or not check:
        return ready
    if A.dtype == torch.bfloat16:  # Its rounding is so coarse that the check sees a quarter of it.
        ready = ready.lerp(-ready.mT, 3 / 8)
    # In half precision any small flaw may be rounding. So this check has a time point of zero, at
    # which only a large one counts, and later checks find an exactly skew matrix.
    return checked_skew(ready, ready.new_zeros((*A.shape[:-2], 1)), setting.policy)


def skew_at(A: Tensor, t: Tensor, check: bool) -> Tensor:
    """The skew part of A, for use at the time points t, of shape (..., T) on the batch of A."""
    return checked_skew(A, t, setting.policy) if check else to_skew(A, FULL, False, setting.policy)


def _exp_at(A: Tensor, t: Tensor, check: bool) -> Tensor:
    """exp(t A), for t as a batch of 1 x 1 matrices that broadcasts against A."""
    nesting, policy = Nesting(A, t), setting.policy
    nested = nesting.nest(t, 1).flatten(-3)
    # The check is on A and not on t A, since its tolerance is partly absolute.
    if _factors_once(A, nesting):
        factors = factor(skew_at(A.detach(), nested, check), policy)
        return nesting.restore(exp_at_times(A, factors, nested, policy))
    return exp(t * skew_at(A, nested, check), False, policy)


def _factors_once(A: Tensor, nesting: Nesting) -> bool:
    """True if the time points of each A should share one factorization.

    That gains nothing if each A has a single t, or if n has a closed form. On a GPU the polynomial
    is so much quicker that it takes many time points of a large matrix. And `max_norm` forbids the
    host sync that a factorization needs.
    """
    if setting.policy.forbids_host_sync(A):
        return False
    count = nesting.sizes[0]
    if setting.policy.by_products(A):
        return FACTOR_ONCE.taken(statically_true(factoring_pays_on_a_gpu(A, count)))
    closed = has_closed_form(A.shape[-1], A.is_complex()) and setting.policy != "linalg"
    return FACTOR_ONCE.taken(not statically_true(count == 1) and not closed)


def expm(A: Tensor, *, t: float | Tensor | None = None, check: bool = True) -> Tensor:
    """The exponential of the skew part of A: a rotation, or a unitary matrix.

    Args:
        A: of shape `(..., n, n)`, real or complex. Its gradient is skew.
        t: real times, which broadcast against the batch shape. The result is then exp(t A), and is
            differentiable in both. Where that is quicker, each A is factored once for all of them.
        check: whether to refuse an A that is not skew, beyond rounding and a little noise. On a
            GPU this takes a host sync.

    Returns:
        The exponentials, of shape `(..., n, n)`.

    Raises:
        TypeError: for what is not a dense floating-point tensor, or a complex `t`.
        ValueError: if A is not square or fails the check, or the shapes do not broadcast.

    Examples:
        >>> A = se.skew(torch.randn(5, 5))
        >>> se.expm(A, t=torch.linspace(0, 1, 100)).shape
        torch.Size([100, 5, 5])
    """
    ready = generator(A, check)
    if t is None:
        Q = exp(ready, bool(check), setting.policy)
    else:
        Q = _exp_at(ready, check_time_points(t, ready), bool(check))
    return Q if ready is A else Q.to(A.dtype)


def _factored(A: Tensor, X: Tensor, name: str, always: bool) -> list[Tensor]:
    """A, its factors and X, on one batch. A is factored before it is broadcast.

    The factors may have no rows, unless `always`.
    """
    ready, policy = generator(A), setting.policy
    X = check_like(X, name, ready, A.dtype)
    if always or not policy.by_products(ready):
        return broadcast(ready, factor(ready, policy, check=True, always=always), X)
    return broadcast(to_skew(ready, FULL, True, policy), no_factors(ready), X)


def dexp(A: Tensor, X: Tensor, *, trivialized: bool = False) -> Tensor:
    """The derivative of the exponential at A, in the direction skew(X).

    Args:
        A: skew, of shape `(..., n, n)`.
        X: the direction, of shape `(..., n, n)`. The batch shapes broadcast.
        trivialized: whether to multiply the result by exp(-A) on the left, which makes it skew.

    Returns:
        The derivatives, of shape `(..., n, n)`.

    Raises:
        TypeError: for what is not a dense floating-point tensor, or two dtypes.
        ValueError: if A is far from skew, or the shapes or devices do not go together.

    Examples:
        >>> A = se.skew(torch.randn(4, 4))
        >>> torch.allclose(se.dexp(A, A), A @ se.expm(A), atol=1e-5)
        True
    """
    policy = setting.policy
    products = policy.by_products(check_square(A, "A"))
    ready, factors, X = _factored(A, X, "X", always=bool(trivialized) and not products)
    return dexp_from(ready, factors, X, bool(trivialized), policy).to(A.dtype)


def dexp_from(A: Tensor, factors: Tensor, X: Tensor, trivialized: bool, policy: Policy) -> Tensor:
    D = derivative(A, factors, X, False, policy)
    if not trivialized:
        return D
    Q = compose(A, factors, policy) if factors.shape[-2] else exp(A, False, policy)
    return matrices.skew(product(Q.mH, D))


def dexp_adjoint(A: Tensor, G: Tensor) -> Tensor:
    """The adjoint of `dexp` at A: the backward pass of `expm`.

    Args:
        A: skew, of shape `(..., n, n)`.
        G: any cotangent, of shape `(..., n, n)`. The batch shapes broadcast.

    Returns:
        Skew gradients, of shape `(..., n, n)`.

    Raises:
        TypeError: for what is not a dense floating-point tensor, or two dtypes.
        ValueError: if A is far from skew, or the shapes or devices do not go together.

    Examples:
        >>> A, G = se.skew(torch.randn(4, 4)).requires_grad_(), torch.randn(4, 4)
        >>> se.expm(A).backward(G)
        >>> torch.allclose(se.dexp_adjoint(A, G), A.grad, atol=1e-5)
        True
    """
    return derivative(*_factored(A, G, "G", always=False), True, setting.policy).to(A.dtype)
