"""Logarithms of rotations and unitary matrices, and of paths of them."""

import torch
from torch import Tensor

from .._backends.policy import setting
from .._compat.tracing import statically_true
from .._math.batches import broadcast
from .._math.factors import no_factors
from .._math.matrices import corrected, defect_of, norm_of
from .._ops import logarithm
from .._ops.logarithm import NOISE
from .._ops.polar import MAX_DEFECT
from .._ops.product import product
from .checks import check_like, check_square


def _rotations(Q: Tensor) -> Tensor:
    """Q in the dtype that it is computed in, and past any refusal for bfloat16's own rounding.

    One step of Newton and Schulz's iteration does that, and leaves the nearest rotation as it is.
    """
    ready = check_square(Q, "Q")
    if Q.dtype != torch.bfloat16 or statically_true(Q.shape[-1] == 0):
        return ready
    defect = defect_of(ready, product)
    worst, limit = defect.detach().abs().amax((-2, -1)), 4 * torch.finfo(Q.dtype).eps
    is_rounding = (worst > MAX_DEFECT / 2) & (worst <= limit) & (norm_of(defect.detach()) <= 0.5)
    return corrected(ready, defect.where(is_rounding[..., None, None], 0), product)


def logm(Q: Tensor, *, near: Tensor | None = None) -> Tensor:
    """A skew logarithm of the rotation or unitary matrix nearest to Q.

    Args:
        Q: of shape `(..., n, n)`, orthogonal or unitary but for some drift.
        near: skew, of shape `(..., n, n)`, and gets no gradient. The result is then the logarithm
            within pi of it, or with a warning the closest one found. Without it, the result is
            the principal logarithm, with angles up to pi.

    Returns:
        The logarithms, of shape `(..., n, n)`.

    Raises:
        TypeError: for what is not a dense floating-point tensor, or two dtypes.
        ValueError: if Q is a reflection or far from orthogonal, or `near` is far from skew.

    Examples:
        >>> A = torch.tensor([[0.0, -4.0], [4.0, 0.0]])
        >>> se.logm(se.expm(A))[1, 0], se.logm(se.expm(A), near=0.9 * A)[1, 0]
        (tensor(-2.2832), tensor(4.))
    """
    ready = _rotations(Q)
    if near is None:
        guide = no_factors(ready)
    else:
        ready, guide = broadcast(ready, check_like(near, "near", ready, Q.dtype).detach())
    return logarithm.log(ready, guide, False, setting.policy).to(Q.dtype)


def unwrap(Q: Tensor, dim: int = 0, *, start: Tensor | None = None, noise: float = NOISE) -> Tensor:
    """A continuous path of logarithms: each is the one near the one before it.

    A sample that is not finite gives NaN, and the path carries on after it.

    Args:
        Q: samples, of shape `(..., n, n)`, as in `logm`.
        dim: the batch axis along which the path runs. A negative one counts from the end of Q's
            whole shape, so the last batch axis is -3.
        start: the first logarithm is near it, or else is the principal one. It broadcasts to the
            shape of Q without the axis `dim`, and gets no gradient.
        noise: the error of a sample, in radians. Angles that are closer than that, as at a full
            turn, do not throw the path off. Such a logarithm may miss its sample by `noise`.

    Returns:
        The logarithms, of the shape of Q.

    Raises:
        TypeError: for what is not a dense floating-point tensor, or two dtypes.
        ValueError: as in `logm`; if `dim` is no batch axis; or for a `noise` outside 0 to 1.

    Examples:
        >>> Q = se.expm(torch.tensor([[0.0, -1.0], [1.0, 0.0]]), t=torch.arange(0.0, 10, 2))
        >>> se.unwrap(Q)[:, 1, 0].round().tolist()
        [0.0, 2.0, 4.0, 6.0, 8.0]
    """
    ready = _rotations(Q)
    if not (0 <= dim < Q.dim() - 2 or -Q.dim() <= dim < -2):
        raise ValueError(f"dim = {dim} is not a batch axis of Q, whose shape is {tuple(Q.shape)}")
    if not 0 <= noise < 1:
        raise ValueError(f"noise is {noise}: give the error of a sample in radians, from 0 to 1")
    # A negative axis still names the same one after vmap has added a batch axis in front.
    dim = dim - Q.dim() if dim >= 0 else dim
    shape = (*Q.shape[:dim], *Q.shape[dim + 1 :])
    if start is None:
        guide = torch.zeros(shape, dtype=ready.dtype, device=ready.device)
    else:
        guide = check_like(start, "start", ready, Q.dtype).detach()
        guide = broadcast(guide, ready.new_empty(shape))[0]
        if guide.shape != shape:
            raise ValueError(f"start must broadcast to {shape}, and has shape {tuple(start.shape)}")
    return logarithm.unwrap(ready, guide, dim, float(noise), setting.policy).to(Q.dtype)
