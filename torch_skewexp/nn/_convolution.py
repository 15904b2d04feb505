"""`orthogonal_conv`: convolutions that are orthogonal as operators."""

import warnings
from typing import TypeVar

from ._attach.checkpoint import stamp
from ._attach.module_class import attach
from ._kernel import Conv, OrthogonalKernel, check_geometry
from ._validation import CONVOLUTIONS, TRANSPOSED, plain_weight

C = TypeVar("C", bound=Conv)


def orthogonal_conv(conv: C, *, lipschitz: bool = False) -> C:
    """Makes a convolution an orthogonal operator: every singular value of the whole map is 1.

    That takes circular padding that makes the output 1/stride of the input, or for a transposed
    convolution no padding. The kernel starts at random.

    Args:
        conv: a Conv1d, Conv2d or Conv3d, or a transposed one. It is changed in place.
        lipschitz: whether to accept a convolution whose singular values are only at most 1, as
            those of one with zero padding are.

    Returns:
        The convolution.

    Raises:
        TypeError: for another kind of module, or a quantized one.
        ValueError: if no orthogonal operator has this geometry, or the weight is lazy, sharded or
            already parametrized.

    Examples:
        >>> conv = se.orthogonal_conv(nn.ConvTranspose2d(8, 4, 2, stride=2, bias=False))
        >>> image = torch.randn(8, 5, 5)
        >>> torch.allclose(conv(image).norm(), image.norm())
        True
    """
    if not isinstance(conv, CONVOLUTIONS + TRANSPOSED):
        raise TypeError(
            f"orthogonal_conv takes a Conv1d, Conv2d or Conv3d, or a transposed one, not "
            f"{type(conv).__name__}: for other layers use orthogonal"
        )
    weight = plain_weight(conv, "weight")
    for warning in check_geometry(conv, bool(lipschitz)):
        warnings.warn(warning, stacklevel=2)
    kernel = OrthogonalKernel(conv, weight)
    stamp(kernel, weight)
    attach(conv, "weight", kernel)
    return conv
