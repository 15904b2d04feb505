"""Convolutions that are orthogonal as operators.

Under circular padding, the two-tap kernel [P, I - P] is an orthogonal operator for any orthogonal
projector P. A chain of them along each axis grows the kernel (BCOP, Li and others, 2019). It ends
in a mix of the channels, or, for a stride s, in a patch of s taps that is orthonormal when
flattened (AOC, Boissin and others, 2025).
"""

import math
import warnings
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor, nn

from .._autograd.product import product
from ._chart import Chart, working
from ._checkpoint import screen_checkpoints, stamp
from ._holder import attach, override, parametrizations_of, plain_weight, whole
from ._orthogonal import CONVOLUTIONS

Conv = nn.Conv1d | nn.Conv2d | nn.Conv3d
C = TypeVar("C", bound=Conv)


class OrthogonalKernel(nn.Module):
    def __init__(self, conv: Conv, weight: Tensor) -> None:
        super().__init__()
        groups, self.inputs = conv.groups, conv.in_channels // conv.groups
        self.outputs, strided = conv.out_channels // groups, max(conv.stride) > 1
        self.channels = self.inputs if strided else max(self.inputs, self.outputs)
        self.patch_size = tuple(map(min, conv.kernel_size, conv.stride))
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
        parts = [part(working(whole(X))) for part, X in zip(self.parts, generators, strict=True)]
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
        return kernel.to(generators[0].dtype).contiguous()

    def right_inverse(self, weight: Tensor) -> list[Tensor]:
        if self.attached:
            raise ValueError(
                "the kernel of an orthogonal_conv cannot be assigned, since few kernels factor "
                "into its projectors: load a state dict, or call remove_parametrizations first"
            )
        self.attached = True
        for chart in self.charts().values():
            start = torch.randn(chart.shape, dtype=weight.dtype, device=weight.device)
            chart.move_to(chart.base_at(chart.tall(start)))
        return [chart.origin(weight) for chart in self.charts().values()]


def _check_axis(kernel: int, stride: int, dilation: int, padding: int | str) -> None:
    reach = dilation * (kernel - 1)
    total = 2 * padding if isinstance(padding, int) else reach if padding == "same" else 0
    if not reach - stride < total <= reach:
        fits = reach // 2 * 2 > reach - stride
        remedy = f"padding={reach // 2}" if fits else 'padding="same", with no stride'
        raise ValueError(
            f"padding {padding!r} with kernel size {kernel} does not make the output 1/{stride} of "
            f"the input, so the convolution cannot be orthogonal: use {remedy}"
        )
    if stride // math.gcd(stride, dilation) < min(kernel, stride):
        raise ValueError(
            f"dilation {dilation} with stride {stride} reads some pixels twice and others never, "
            "so the convolution cannot be orthogonal: choose them with no common factor"
        )


def _check_configuration(conv: Conv) -> None:
    padding = [conv.padding] * 3 if isinstance(conv.padding, str) else conv.padding
    for axis in zip(conv.kernel_size, conv.stride, conv.dilation, padding, strict=False):
        _check_axis(*axis)  # type: ignore[arg-type]
    seen = math.prod(map(min, conv.kernel_size, conv.stride))
    if seen < math.prod(conv.stride) and conv.out_channels > seen * conv.in_channels:
        raise ValueError(
            f"kernel size {conv.kernel_size} skips pixels at stride {conv.stride}, which leaves "
            f"room for only {seen * conv.in_channels} orthogonal output channels: use a kernel at "
            "least as large as the stride"
        )
    sizes = zip(conv.kernel_size, padding, strict=False)
    reads_padding = any(k > 1 if p == "same" else p not in (0, "valid") for k, p in sizes)
    if conv.padding_mode == "circular" or not reads_padding:
        return
    if conv.padding_mode != "zeros":
        raise ValueError(
            f"padding_mode={conv.padding_mode!r} counts pixels twice, so the convolution cannot be "
            'orthogonal: use padding_mode="circular"'
        )
    warnings.warn(
        "with zero padding the convolution is only 1-Lipschitz: for an orthogonal one use "
        'padding_mode="circular"',
        stacklevel=3,
    )


def _check_image(forward: Callable[..., Tensor], conv: Conv, input: Tensor) -> Tensor:
    if any(isinstance(p, OrthogonalKernel) for p in parametrizations_of(conv).values()):
        image = input.shape[-len(conv.stride) :]
        if any(size % stride != 0 for size, stride in zip(image, conv.stride, strict=False)):
            raise ValueError(
                f"stride {conv.stride} does not divide the image size {tuple(image)}, so the "
                "convolution would not be orthogonal: pad or crop the image"
            )
    return forward(conv, input)


def orthogonal_conv(conv: C) -> C:
    """Makes a Conv1d, Conv2d or Conv3d an orthogonal operator, and returns it.

    Every singular value of the whole convolution is 1, given circular padding that makes the output
    1/stride of the input. With zero padding they are at most 1. The kernel starts at random.
    """
    if not isinstance(conv, CONVOLUTIONS):
        raise TypeError(
            f"orthogonal_conv takes a Conv1d, Conv2d or Conv3d, not {type(conv).__name__}: "
            "for other layers use orthogonal"
        )
    weight = plain_weight(conv, "weight")
    _check_configuration(conv)
    attach(conv, "weight", OrthogonalKernel(conv, weight))
    screen_checkpoints(conv)
    override(conv, "forward", _check_image)
    return conv
