"""The kernel of a convolution that is orthogonal as an operator.

Under circular padding, the two-tap kernel [P, I - P] is an orthogonal operator for any orthogonal
projector P. A chain of them along each axis grows the kernel (BCOP, Li and others, 2019). It ends
in a mix of the channels, or, for a stride s, in a patch of s taps that is orthonormal when
flattened (AOC, Boissin and others, 2025).
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .._autograd.product import product
from .._math.matrices import HALF, working
from ._attach.sharding import whole
from ._geometry import Conv, channels_of, patch_of
from ._orthogonal_map import OrthogonalMap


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
                # This avoids `pad`, whose backward PyTorch 2.6 compiles with the wrong strides.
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
