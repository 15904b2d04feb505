"""The kinds of module that some layers treat in their own way."""

from torch import nn

CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d)
TRANSPOSED = (nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)


def is_conv1d(kind: type) -> bool:
    """Whether this is the Conv1D of transformers: a Linear that stores its weight transposed."""
    return any(
        k.__name__ == "Conv1D" and k.__module__.startswith("transformers.") for k in kind.__mro__
    )
