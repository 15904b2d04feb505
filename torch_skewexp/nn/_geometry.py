"""Which convolutions can be orthogonal, judged by their kernel size, stride and padding."""

import math

from torch import nn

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
