"""Host syncs: reading a value from a device, which stalls it and cannot be in a CUDA graph."""

from collections.abc import Sequence

import torch
from torch import Tensor

from . import REQUIRED

# This stops the program with a message if a tensor is false, and takes no host sync.
assert_on_device = REQUIRED.find("torch:_assert_async")


def capturing(like: Tensor) -> bool:
    """Whether a CUDA graph is being captured on the current stream of this tensor's device."""
    if not like.is_cuda or torch.compiler.is_dynamo_compiling():
        return False
    with torch.cuda.device(like.device):
        return torch.cuda.is_current_stream_capturing()


def before_host_sync(like: Tensor) -> None:
    """Raises a clear error during a capture, in place of CUDA's own."""
    if capturing(like):
        raise RuntimeError(
            "torch_skewexp needs a host sync here, which a CUDA graph cannot capture. For "
            'exponentials and layers, give a bound with use_backend("auto", max_norm=...). For an '
            "optimizer, give max_angle, and take a step before capturing. Keep logarithms, polar, "
            "stiefel, grassmann, schur, dexp_inv, conjugate_distance and rebasing outside the graph"
        )


def read(numbers: Sequence[Tensor]) -> list[float]:
    """The values of tensors with no dimensions, in one host sync for each device."""
    found: dict[int, float] = {}
    for device in dict.fromkeys(number.device for number in numbers):
        here = {place: number for place, number in enumerate(numbers) if number.device == device}
        first, *others = here.values()
        before_host_sync(first)
        values = torch.stack([first, *others]).tolist() if others else [first.item()]
        found.update(zip(here, values, strict=True))
    return [found[place] for place in range(len(numbers))]
