"""Which convolutions can be orthogonal as operators, and the kernel that makes them so.

Under circular padding, the two-tap kernel [P, I - P] is an orthogonal operator for any orthogonal
projector P. A chain of them along each axis grows the kernel (BCOP, Li and others, 2019). It ends
in a mix of the channels, or, for a stride s, in a patch of s taps that is orthonormal when
flattened (AOC, Boissin and others, 2025).
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .._compat.sharding import whole
from .._math.matrices import HALF, working
from .._ops.product import product
from ._orthogonal_map import OrthogonalMap

Conv = (
    nn.Conv1d | nn.Conv2d | nn.Conv3d | nn.ConvTranspose1d | nn.ConvTranspose2d | nn.ConvTranspose3d
)


def channels_of(conv: Conv) -> tuple[int, int]:
    """Inputs and outputs of a group. A transposed convolution is seen as its adjoint."""
    inputs, outputs = conv.in_channels // conv.groups, conv.out_channels // conv.groups
    return (outputs, inputs) if conv.transposed else (inputs, outputs)


def patch_of(conv: Conv) -> tuple[int, ...]:
    """Along each axis, how many taps read pixels that no other output reads with those taps."""
    axes = zip(conv.kernel_size, conv.stride, conv.dilation, strict=True)
    return tuple(min(k, stride // math.gcd(stride, dilation)) for k, stride, dilation in axes)


def _check_padding(kernel: int, stride: int, dilation: int, padding: int | str) -> None:
    reach = dilation * (kernel - 1)
    total = 2 * padding if isinstance(padding, int) else reach if padding == "same" else 0
    if not reach - stride < total <= reach:
        fits = reach // 2 * 2 > reach - stride
        remedy = f"padding={reach // 2}" if fits else 'padding="same", with no stride'
        raise ValueError(
            f"padding {padding!r} with kernel size {kernel} does not make the output 1/{stride} of "
            f"the input, so the convolution cannot be orthogonal: use {remedy}"
        )


def _shortfall_of_ordinary(conv: Conv) -> str | None:
    padding = [conv.padding] * 3 if isinstance(conv.padding, str) else conv.padding
    for axis in zip(conv.kernel_size, conv.stride, conv.dilation, padding, strict=False):
        _check_padding(*axis)  # type: ignore[arg-type]
    sizes = zip(conv.kernel_size, padding, strict=False)
    reads_padding = any(k > 1 if p == "same" else p not in (0, "valid") for k, p in sizes)
    if conv.padding_mode == "circular" or not reads_padding:
        return None
    if conv.padding_mode != "zeros":
        raise ValueError(
            f"padding_mode={conv.padding_mode!r} counts pixels twice, so the convolution cannot be "
            'orthogonal: use padding_mode="circular"'
        )
    return (
        "with zero padding the convolution is only 1-Lipschitz: for an orthogonal one use "
        'padding_mode="circular"'
    )


def _shortfall_of_transposed(conv: Conv) -> str | None:
    """With no padding, nothing of the output is cropped, and the image may as well be infinite."""
    if any(conv.padding):
        return (
            "zero padding crops the output of a transposed convolution, so it is only 1-Lipschitz: "
            "for an isometry use padding=0"
        )
    inputs, outputs = channels_of(conv)
    room = math.prod(patch_of(conv)) * inputs
    tiles = conv.kernel_size == conv.stride and max(conv.dilation) == 1
    if outputs > room and not (tiles and not any(conv.output_padding)):
        return (
            "this transposed convolution loses dimensions, and its borders are incomplete, so it "
            f"is only 1-Lipschitz: for an isometry use at most {room * conv.groups} input channels"
        )
    return None


def check_geometry(conv: Conv, lipschitz: bool) -> list[str]:
    """Refuses what cannot be done, and returns what the user should be warned of."""
    shortfall = (_shortfall_of_transposed if conv.transposed else _shortfall_of_ordinary)(conv)
    (inputs, outputs), patch = channels_of(conv), patch_of(conv)
    seen = math.prod(patch)
    if seen < math.prod(conv.stride) and outputs > seen * inputs:
        raise ValueError(
            f"kernel size {conv.kernel_size} with dilation {conv.dilation} skips pixels at stride "
            f"{conv.stride}, which leaves room for only {seen * inputs * conv.groups} orthogonal "
            f"{'input' if conv.transposed else 'output'} channels: use a kernel at least as large "
            "as the stride, and a dilation that has no factor in common with it"
        )
    if shortfall and not lipschitz:
        raise ValueError(f"{shortfall}. If that bound is all you need, pass lipschitz=True")
    found = []
    if inputs == 1 and (outputs == 1 or max(conv.stride) > 1):
        if seen == 1 and not conv.weight.is_complex():
            found.append(
                "an orthogonal convolution with one channel in each group is a fixed shift, and "
                "has nothing to train: use fewer groups"
            )
        elif patch != conv.kernel_size:
            found.append(
                f"with one channel in each group, an orthogonal convolution trains only {patch} of "
                f"its {conv.kernel_size} taps: use fewer groups, or a kernel of that size"
            )
    return found


class OrthogonalKernel(nn.Module):
    """Its `parts` are the rotations, if it has any, and then the strided patch, if it has one.

    A transposed convolution takes the kernel of its adjoint.
    """

    float32_advice = OrthogonalMap.float32_advice

    def __init__(self, conv: Conv, weight: Tensor) -> None:
        super().__init__()
        (self.inputs, self.outputs), self.stride = channels_of(conv), conv.stride
        self.shape = weight.shape
        self.is_strided, self.patch_size = max(conv.stride) > 1, patch_of(conv)
        self.channels = self.inputs if self.is_strided else max(self.inputs, self.outputs)
        # While it grows, the kernel has the shape (groups, outputs, *taps, channels). Each entry of
        # `axes` is the axis that one projector adds a tap to.
        sizes = zip(conv.kernel_size, self.patch_size, strict=True)
        self.axes = [axis for axis, (k, p) in enumerate(sizes, 2) for _ in range(k - p)]
        # There is one rotation for each projector, and with no stride a last one to mix channels.
        rotations = len(self.axes) + (not self.is_strided)
        shapes: list[tuple[int, ...]] = []
        if rotations > 0:
            shapes.append((conv.groups, rotations, self.channels, self.channels))
        if self.is_strided:
            shapes.append((conv.groups, self.outputs, math.prod(self.patch_size) * self.channels))
        self.parts = nn.ModuleList(
            OrthogonalMap(working(weight.new_empty(shape)), shape) for shape in shapes
        )
        self.half_dtype = weight.dtype if weight.dtype in HALF else None  # As in `OrthogonalMap`.
        self.is_initialized = False

    def forward(self, *generators: Tensor) -> Tensor:
        # Each part is called as a module, so that the hooks which offload its base can run.
        parts = [part(working(whole(X))) for part, X in zip(self.parts, generators, strict=True)]
        return self.kernel(parts, generators[0].dtype)

    def kernel(self, parts: Sequence[Tensor], dtype: torch.dtype) -> Tensor:
        """The kernel, from the orthonormal matrices of the parts."""
        kernel = parts[-1] if self.is_strided else parts[0][:, -1, : self.outputs]
        kernel = torch.unflatten(kernel, -1, (*self.patch_size, self.channels))
        if self.axes:
            spans = parts[0][:, : len(self.axes), :, : self.channels // 2]
            for axis, P in zip(self.axes, product(spans, spans.mH).unbind(1), strict=True):
                kept = product(kernel.flatten(1, -2), P).view(kernel.shape)
                gap = torch.zeros_like(kept.narrow(axis, 0, 1))
                kernel = torch.cat([kept, gap], axis) + torch.cat([gap, kernel - kept], axis)
        kernel = kernel[..., : self.inputs].movedim(-1, 2).flatten(0, 1)
        return kernel.to(self.half_dtype or dtype).contiguous()

    def maps(self) -> dict[str, OrthogonalMap]:
        """The parts, by the name of the parameter that each one takes."""
        return {f"original{i}": part for i, part in enumerate(self.parts)}  # type: ignore[misc]

    def right_inverse(self, weight: Tensor) -> list[Tensor]:
        """PyTorch calls this once on registration, which draws a random kernel."""
        if self.is_initialized:
            raise ValueError(
                "the kernel of an orthogonal_conv cannot be assigned or moved to another layer, "
                "since few kernels factor into its projectors: load a state dict, or merge it first"
            )
        self.is_initialized = True
        return self.draw(working(weight))

    def draw(self, like: Tensor) -> list[Tensor]:
        """Moves each part to a random base point, and returns their generators."""
        for part in self.maps().values():
            start = torch.randn(part.shape, dtype=like.dtype, device=like.device)
            part.move_to(part.base_at(part.as_tall(start)))
        return [part.origin(like) for part in self.maps().values()]

    def check_image(self, input: Tensor) -> None:
        image = input.shape[-len(self.stride) :]
        if any(size % stride != 0 for size, stride in zip(image, self.stride, strict=False)):
            raise ValueError(
                f"stride {self.stride} does not divide the image size {tuple(image)}, so the "
                "convolution would not be orthogonal: pad or crop the image"
            )
