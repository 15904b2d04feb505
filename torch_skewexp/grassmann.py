"""Geodesics between subspaces. Each is given by any frame that spans it, as in `stiefel`."""

from collections.abc import Sequence

from torch import Tensor

from ._functions.frames import Geometry

__all__ = ["distance", "exp", "interpolate", "log", "mean"]


def exp(W: Tensor, V: Tensor) -> Tensor:
    """The subspace at the end of the geodesic that leaves the span of W with the velocity V.

    Args:
        W: frames.
        V: matrices of the same size. Only the part that is orthogonal to the span of W counts.

    Returns:
        Frames that span the results.

    Raises:
        TypeError: for what is not a dense floating-point tensor, or two dtypes.
        ValueError: if W is not orthonormal, or the sizes differ.

    Examples:
        >>> se.grassmann.exp(torch.eye(2, 1), torch.tensor([[5.0], [torch.pi / 6]])).T
        tensor([[0.8660, 0.5000]])
    """
    return Geometry(of_spans=True).exp(W, V)


def log(W: Tensor, Y: Tensor) -> Tensor:
    """The velocity of a shortest geodesic from the span of W to that of Y.

    Args:
        W: frames.
        Y: frames of the same size.

    Returns:
        The velocities, which are orthogonal to W. Their singular values are the principal angles.

    Raises:
        TypeError: as in `exp`.
        ValueError: as in `exp`.

    Examples:
        >>> se.grassmann.log(torch.eye(2, 1), -torch.ones(2, 1) / 2**0.5)[1]
        tensor([0.7854])
    """
    return Geometry(of_spans=True).log(W, Y)


def distance(W: Tensor, Y: Tensor) -> Tensor:
    """The 2-norm of the principal angles. Between equal spans its gradient is zero.

    Args:
        W: frames.
        Y: frames of the same size.

    Returns:
        The real lengths, of the batch's shape.

    Raises:
        TypeError: as in `exp`.
        ValueError: as in `exp`.

    Examples:
        >>> se.grassmann.distance(torch.eye(3, 2), -torch.eye(3, 2).flip(1))
        tensor(0.)
    """
    return Geometry(of_spans=True).distance(W, Y)


def interpolate(W: Tensor, Y: Tensor, t: float | Tensor) -> Tensor:
    """The subspace at time t on a shortest geodesic, which has the span of W at 0 and of Y at 1.

    Args:
        W: frames.
        Y: frames of the same size.
        t: any real number, or a tensor of them that broadcasts against the batch's shape.

    Returns:
        Frames that span the results. They move from W as little as they can.

    Raises:
        TypeError: as in `exp`, or for a complex t.
        ValueError: as in `exp`.

    Examples:
        >>> se.grassmann.interpolate(torch.eye(2, 1), -torch.ones(2, 1) / 2**0.5, 2 / 3).T
        tensor([[0.8660, 0.5000]])
    """
    return Geometry(of_spans=True).interpolate(W, Y, t)


def mean(Ws: Tensor, weights: Tensor | Sequence[float] | None = None, *, dim: int = 0) -> Tensor:
    """Karcher's mean of subspaces, as in `stiefel.mean`.

    Args:
        Ws: a stack of frames.
        weights: one for each frame along `dim`, or a tensor of the batch's shape. None may be
            negative, and they are divided by their sum.
        dim: the batch axis to average over. The last one is -3.

    Returns:
        Of the frames that span each mean, the closest to the first one of its stack.

    Raises:
        TypeError: as in `exp`.
        ValueError: as in `exp`, for bad weights, or if `dim` is no batch axis.

    Examples:
        >>> Ws = torch.stack([torch.eye(2, 1), -torch.ones(2, 1) / 2**0.5])
        >>> se.grassmann.mean(Ws, [1, 2]).T
        tensor([[0.8660, 0.5000]])
    """
    return Geometry(of_spans=True).mean(Ws, weights, dim)
