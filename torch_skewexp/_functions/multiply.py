"""The exponential applied to columns, as a function."""

from torch import Tensor

from .._backends.policy import setting
from .._compat.tracing import statically_true
from .._math.batches import Nesting
from .._math.layouts import FULL
from .._ops.action import action
from .._ops.costs import may_be_cheaper
from .._ops.exponential import exp
from .._ops.layouts import to_skew
from .._ops.product import product
from .._switch import ACTION
from .checks import check_columns, check_time_points
from .exponential import expm, generator, skew_at


def _takes_action(A: Tensor, count: int, width: int) -> bool:
    """True if no exponential should be formed. Symbolic sizes leave the choice to `action`."""
    if setting.policy.forbids_host_sync(A) or statically_true(width * A.numel() == 0):
        return False
    return ACTION.taken(may_be_cheaper(A, count, width))


def _multiply(A: Tensor, X: Tensor, t: Tensor | None, check: bool) -> Tensor:
    """For X of shape (..., n, k) and t of shape (..., T), both on the batch of A."""
    count, policy = 1 if t is None else t.shape[-1], setting.policy
    if t is not None:
        A = skew_at(A, t, check)
    if not _takes_action(A, count, X.shape[-1]):
        if t is None:
            return product(exp(A, check, policy), X)
        return product(exp(t[..., None] * A, False, policy), X)
    if t is None:
        A, t = to_skew(A, FULL, check, policy), X.new_ones((*X.shape[:-2], 1), dtype=X.real.dtype)
    return action(A, X, t, policy)


def _apply(Q: Tensor, X: Tensor) -> Tensor:
    """Q @ X. Batches of X that share a matrix become more columns, so that Q is never copied."""
    if X.dim() == 2:
        return product(Q.flatten(0, -2), X).view(*Q.shape[:-1], X.shape[-1])
    nesting = Nesting(Q, X)
    X = nesting.nest(X, 1).movedim(-2, -3)  # X gets the shape (..., n, the rest of its batch, k).
    return nesting.restore(product(Q, X.flatten(-2)).view(X.shape).movedim(-3, -2))


def _broadcast_multiply(A: Tensor, X: Tensor, t: float | Tensor | None, check: bool) -> Tensor:
    """Time points and batches that share an A become more columns for it."""
    each = A.new_empty((1, 1)) if t is None else check_time_points(t, A)
    nesting = Nesting(A, each, X)
    count, rest = nesting.sizes
    if not statically_true(count == 1) and not _takes_action(A, count, count * rest * X.shape[-1]):
        return _apply(expm(A, t=each[..., 0, 0], check=check), X)
    # X gets the shape (..., n, time points, the rest of its batch, k).
    X = nesting.nest(X, 2).movedim(-2, -4)
    Y = _multiply(A, X.flatten(-3), None if t is None else nesting.nest(each, 1).flatten(-3), check)
    return nesting.restore(Y.reshape(X.shape).movedim(-4, -2))


def expm_multiply(
    A: Tensor, X: Tensor, *, t: float | Tensor | None = None, check: bool = True
) -> Tensor:
    """`expm(A, t=t) @ X`, without forming the exponential where that is cheaper.

    Args:
        A: of shape `(..., n, n)`, real or complex. Its skew part is used.
        X: columns, of shape `(..., n, k)` and of the dtype of A.
        t: real time points. The batch shapes of all three broadcast, and all are differentiable.
        check: as in `expm`.

    Returns:
        The rotated columns, of shape `(..., n, k)`.

    Raises:
        TypeError: for what is not a dense floating-point tensor, two dtypes, or a complex `t`.
        ValueError: if A fails the check, or the shapes or devices do not go together.

    Examples:
        >>> H = torch.randn(64, 64, dtype=torch.cfloat)
        >>> state = torch.eye(64, 1, dtype=torch.cfloat)
        >>> path = se.expm_multiply(-1j * (H + H.mH), state, t=torch.linspace(0, 1, 10))
        >>> torch.allclose(path.norm(dim=1), torch.ones(10, 1))
        True
    """
    ready = generator(A, check)
    X = check_columns(X, "X", ready, A.dtype)
    if t is None and X.shape[:-2] == A.shape[:-2]:
        Y = _multiply(ready, X, None, bool(check))
    else:
        Y = _broadcast_multiply(ready, X, t, bool(check))
    return Y if ready is A else Y.to(A.dtype)
