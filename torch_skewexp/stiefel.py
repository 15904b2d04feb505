"""Geodesics between frames: matrices with orthonormal columns, or rows if they are wide.

Frames have the shape `(..., rows, columns)`, and their batches broadcast. They may have drifted, as
for `logm`, and then stand for the nearest exact ones.

A velocity at a tall W is `W @ O + B`, with O skew and `W.mH @ B` zero. Its squared length is
`|O|^2 / 2 + |B|^2` under the metric "canonical", and `|O|^2 + |B|^2` under "euclidean".
"""

from collections.abc import Sequence
from typing import Literal

from torch import Tensor

from ._functions.frames import Geometry

__all__ = ["distance", "exp", "interpolate", "log", "mean"]

Metric = Literal["canonical", "euclidean"]


def _geometry(metric: Metric) -> Geometry:
    if metric not in ("canonical", "euclidean"):
        raise ValueError(f'metric is {metric!r}: choose "canonical" or "euclidean"')
    return Geometry(is_euclidean=metric == "euclidean")


def exp(W: Tensor, V: Tensor, *, metric: Metric = "canonical") -> Tensor:
    """The frame at the end of the geodesic that leaves W with the velocity V.

    Args:
        W: frames.
        V: matrices of the same size. Only the part that is tangent at W counts.
        metric: "canonical" or "euclidean".

    Returns:
        The frames.

    Raises:
        TypeError: for what is not a dense floating-point tensor, or two dtypes.
        ValueError: if W is not orthonormal, the sizes differ, or the metric is unknown.

    Examples:
        >>> se.stiefel.exp(torch.eye(2, 1), torch.tensor([[0.0], [torch.pi / 6]])).T
        tensor([[0.8660, 0.5000]])
    """
    return _geometry(metric).exp(W, V)


def log(
    W: Tensor, Y: Tensor, *, near: Tensor | None = None, metric: Metric = "canonical"
) -> Tensor:
    """The velocity of a geodesic from W to Y. For real frames within 0.89 pi, it is the shortest.

    Where none is found, the result is NaN, and a warning counts the failures.

    Args:
        W: frames.
        Y: frames of the same size.
        near: a guess of the velocity, which gets no gradient. With the last result for a guess,
            the logarithm follows a moving Y, even where its geodesic is no longer the shortest.
        metric: "canonical" or "euclidean".

    Returns:
        The velocities, which `exp` takes to Y.

    Raises:
        TypeError: for what is not a dense floating-point tensor, or two dtypes.
        ValueError: as in `exp`, or for real square frames of opposite determinants.

    Examples:
        >>> W, V = torch.eye(2, 1), torch.tensor([[0.0], [4.0]])
        >>> Y = se.stiefel.exp(W, V)
        >>> se.stiefel.log(W, Y)[1], se.stiefel.log(W, Y, near=0.9 * V)[1]
        (tensor([-2.2832]), tensor([4.]))
    """
    return _geometry(metric).log(W, Y, near)


def distance(W: Tensor, Y: Tensor, *, metric: Metric = "canonical") -> Tensor:
    """The length of the geodesic that `log` finds. Between equal frames its gradient is zero.

    Args:
        W: frames.
        Y: frames of the same size.
        metric: "canonical" or "euclidean".

    Returns:
        The real lengths, of the batch's shape.

    Raises:
        TypeError: as in `log`.
        ValueError: as in `log`.

    Examples:
        >>> se.stiefel.distance(torch.eye(3, 1), torch.eye(3, 1).flip(0))
        tensor(1.5708)
    """
    return _geometry(metric).distance(W, Y)


def interpolate(W: Tensor, Y: Tensor, t: float | Tensor, *, metric: Metric = "canonical") -> Tensor:
    """The frame at time t on the geodesic that `log` finds, which is W at 0 and Y at 1.

    Args:
        W: frames.
        Y: frames of the same size.
        t: any real number, or a tensor of them that broadcasts against the batch's shape.
        metric: "canonical" or "euclidean".

    Returns:
        The frames.

    Raises:
        TypeError: as in `log`, or for a complex t.
        ValueError: as in `log`.

    Examples:
        >>> se.stiefel.interpolate(torch.eye(2, 1), torch.eye(2, 1).flip(0), 1 / 3).T
        tensor([[0.8660, 0.5000]])
    """
    return _geometry(metric).interpolate(W, Y, t)


def mean(
    Ws: Tensor,
    weights: Tensor | Sequence[float] | None = None,
    *,
    dim: int = 0,
    metric: Metric = "canonical",
) -> Tensor:
    """Karcher's mean: the frame from which the weighted logarithms of all add up to zero.

    Frames that are far apart may have several, of which this is one. Where none is found, the
    result is NaN, and a warning counts the failures.

    Args:
        Ws: a stack of frames.
        weights: one for each frame along `dim`, or a tensor of the batch's shape. None may be
            negative, and they are divided by their sum.
        dim: the batch axis to average over. The last one is -3.
        metric: "canonical" or "euclidean".

    Returns:
        The frames, of the shape of Ws without that axis.

    Raises:
        TypeError: as in `log`.
        ValueError: as in `log`, for bad weights, or if `dim` is no batch axis.

    Examples:
        >>> se.stiefel.mean(torch.eye(2)[:, :, None], [2, 1]).T
        tensor([[0.8660, 0.5000]])
    """
    return _geometry(metric).mean(Ws, weights, dim)
