"""Convolutions that are orthogonal as operators.

Under circular padding, the two-tap kernel [P, I - P] is an orthogonal operator for any orthogonal
projector P. A chain of them along each axis grows the kernel (BCOP, Li and others, 2019). It ends
in a mix of the channels, or, for a stride s, in a patch of s taps that is orthonormal when
flattened (AOC, Boissin and others, 2025).
"""

import math
import warnings
from collections.abc import Sequence
from typing import TypeVar

import torch
from torch import Tensor, nn

from .._autograd.product import product
from .._math.matrices import working
from ._chart import Chart
from ._checkpoint import stamp
from ._forward import CONVOLUTIONS, TRANSPOSED
from ._geometry import Conv, channels_of, check_geometry, patch_of
from ._parametrized import attach
from ._requests import Request, Requester
from ._sharding import whole
from ._validation import plain_weight, warn_of_half_precision

C = TypeVar("C", bound=Conv)


class OrthogonalKernel(Requester):
    """The kernel of an orthogonal convolution, which also serves its transpose."""

    float32_advice = Chart.float32_advice

    def __init__(self, conv: Conv, weight: Tensor) -> None:
        super().__init__()
        groups, strided = conv.groups, max(conv.stride) > 1
        (self.inputs, self.outputs), self.stride = channels_of(conv), conv.stride
        self.channels = self.inputs if strided else max(self.inputs, self.outputs)
        self.patch_size = patch_of(conv)
        sizes = zip(conv.kernel_size, self.patch_size, strict=True)
        # While it grows, the kernel has the shape (groups, outputs, *taps, channels).
        self.axes = [axis for axis, (k, p) in enumerate(sizes, 2) for _ in range(k - p)]
        # One rotation for each projector, and with no stride a last one to mix the channels.
        count = len(self.axes) + (not strided)
        shapes: list[tuple[int, ...]] = [(groups, count, self.channels, self.channels)] * (
            count > 0
        )
        shapes += [(groups, self.outputs, math.prod(self.patch_size) * self.channels)] * strided
        self.strided = strided
        self.parts = nn.ModuleList(Chart(weight.new_empty(shape), shape) for shape in shapes)
        self.attached = False
        stamp(self, weight)

    def charts(self) -> dict[str, Chart]:
        return {f"original{i}": part for i, part in enumerate(self.parts)}  # type: ignore[misc]

    def forward(self, *generators: Tensor) -> Tensor:
        # Each part is called as a module, so that the hooks which offload its base can run.
        parts = [part(working(whole(X))) for part, X in zip(self.parts, generators, strict=True)]
        return self.kernel(parts, generators[0].dtype)

    def requests(self, *generators: Tensor) -> list[Request]:
        pairs = zip(self.charts().values(), generators, strict=True)
        return [chart.requests(X)[0] for chart, X in pairs]

    def finish(self, answers: Sequence[Tensor], *generators: Tensor) -> Tensor:
        pairs = zip(self.charts().values(), answers, strict=True)
        return self.kernel([chart.restored(Q, Q.dtype) for chart, Q in pairs], generators[0].dtype)

    def kernel(self, parts: list[Tensor], dtype: torch.dtype) -> Tensor:
        kernel = parts[-1] if self.strided else parts[0][:, -1, : self.outputs]
        kernel = torch.unflatten(kernel, -1, (*self.patch_size, self.channels))
        if self.axes:
            spans = parts[0][:, : len(self.axes), :, : self.channels // 2]
            for axis, P in zip(self.axes, product(spans, spans.mH).unbind(1), strict=True):
                kept = product(kernel.flatten(1, -2), P).view(kernel.shape)
                # Not `pad`, whose backward PyTorch 2.6 compiles with the wrong strides.
                gap = torch.zeros_like(kept.narrow(axis, 0, 1))
                kernel = torch.cat([kept, gap], axis) + torch.cat([gap, kernel - kept], axis)
        kernel = kernel[..., : self.inputs].movedim(-1, 2).flatten(0, 1)
        return kernel.to(dtype).contiguous()

    def right_inverse(self, weight: Tensor) -> list[Tensor]:
        if self.attached:
            raise ValueError(
                "the kernel of an orthogonal_conv cannot be assigned or moved to another layer, "
                "since few kernels factor into its projectors: load a state dict, or merge it first"
            )
        self.attached = True
        for chart in self.charts().values():
            start = torch.randn(chart.shape, dtype=weight.dtype, device=weight.device)
            chart.move_to(chart.base_at(chart.tall(start)))
        return [chart.origin(weight) for chart in self.charts().values()]

    def check_image(self, input: Tensor) -> None:
        image = input.shape[-len(self.stride) :]
        if any(size % stride != 0 for size, stride in zip(image, self.stride, strict=False)):
            raise ValueError(
                f"stride {self.stride} does not divide the image size {tuple(image)}, so the "
                "convolution would not be orthogonal: pad or crop the image"
            )


def orthogonal_conv(conv: C) -> C:
    """Makes a convolution an orthogonal operator: every singular value of the whole map is 1.

    That takes circular padding that makes the output 1/stride of the input, or for a transposed
    convolution no padding. With zero padding the singular values are at most 1, and a warning says
    so. The kernel starts at random.

    Args:
        conv: a Conv1d, Conv2d or Conv3d, or a transposed one. It is changed in place.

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
    for warning in check_geometry(conv):
        warnings.warn(warning, stacklevel=2)
    warn_of_half_precision(weight, Chart.float32_advice)
    attach(conv, "weight", OrthogonalKernel(conv, weight))
    return conv
