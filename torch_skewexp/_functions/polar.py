"""The nearest orthogonal matrix, as a function."""

from torch import Tensor

from .._backends.policy import setting
from .._compat.tracing import is_traced
from .._ops import polar as operators
from .._ops.operator import needs_node
from .checks import check_matrices


def polar(X: Tensor, *, proper: bool = False) -> Tensor:
    """The nearest matrix with orthonormal columns, or rows if X is wide: U @ Vh of its SVD.

    Unlike those of the SVD, its derivatives are finite where singular values repeat, as they do at
    an orthogonal X. If the answer is not unique, this is one of them, and the directions in which
    it could turn get no gradient.

    Args:
        X: of shape `(..., rows, columns)`, real or complex, of any rank and scale.
        proper: whether a real square result must have a determinant of +1. With a cross-covariance
            for X, that is Kabsch's rotation.

    Returns:
        The polar factors, of the shape of X.

    Raises:
        TypeError: for what is not a dense floating-point tensor.
        ValueError: if X is not a matrix, or with `proper` not real and square.

    Examples:
        >>> se.polar(torch.tensor([[0.0, -3.0], [2.0, 0.0]])).round().add(0).tolist()
        [[0.0, -1.0], [1.0, 0.0]]
    """
    ready, policy = check_matrices(X, "X"), setting.policy
    rows, columns = X.shape[-2:]
    if proper and (rows != columns or X.is_complex()):
        raise ValueError(
            f"proper=True needs a real square X, and this one is {X.dtype} of shape "
            f"{tuple(X.shape)}: leave it out, since only those have a sign to choose"
        )
    tall = ready.mT if rows < columns else ready
    if needs_node([tall]) or is_traced([tall]):
        W = operators.polar(tall, bool(proper), policy)
    else:
        W = operators.polar_factor(tall.detach().resolve_neg(), policy, bool(proper))
    return (W.mT if rows < columns else W).to(X.dtype)
