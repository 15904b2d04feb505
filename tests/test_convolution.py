"""Convolutions in both senses, and the rotation adapter."""

import copy

import pytest
import torch
from layer_kinds import operator_matrix
from oracles import close, defect
from torch import nn
from torch.linalg import svdvals
from torch.nn.utils import parametrize

import torch_skewexp as se


def shaken(module, size=1.0):
    with torch.no_grad():
        for parameter in module.parameters():
            if parameter.requires_grad:
                parameter += size * torch.randn_like(parameter)
    return module


@pytest.mark.parametrize(
    ("kind", "channels", "options"),
    [
        (nn.Conv2d, (3, 6, 3), {"padding": 1}),
        (nn.Conv2d, (6, 3, 3), {"padding": 1}),
        (nn.Conv2d, (2, 8, 3), {"padding": 1, "stride": 2}),
        (nn.Conv2d, (2, 3, 3), {"padding": 1, "stride": 2}),
        (nn.Conv2d, (2, 20, 4), {"padding": 1, "stride": 2}),
        (nn.Conv2d, (4, 6, (3, 2)), {"padding": (1, 0), "stride": (1, 2), "groups": 2}),
        (nn.Conv2d, (3, 3, (2, 3)), {"padding": "same", "dilation": (1, 2)}),
        (nn.Conv2d, (3, 3, 3), {"padding": 1, "groups": 3}),
        (nn.Conv2d, (4, 3, 1), {"stride": 2}),
        (nn.Conv2d, (1, 4, 2), {"stride": 2}),
        (nn.Conv1d, (3, 9, 5), {"padding": 2, "stride": 3}),
        (nn.Conv1d, (2, 4, 3), {"padding": 3, "stride": 2, "dilation": 3}),
        (nn.Conv1d, (3, 5, 1), {}),
        (nn.Conv3d, (2, 3, 3), {"padding": 1, "stride": (1, 2, 2)}),
    ],
    ids=str,
)
def test_the_whole_operator_is_orthogonal(default_device, kind, channels, options):
    conv = kind(*channels, **options, padding_mode="circular", dtype=torch.float64)
    shape = conv.weight.shape
    assert shaken(se.orthogonal_conv(conv)).weight.shape == shape
    values = svdvals(operator_matrix(conv, 6))
    close(values, torch.ones_like(values), 1e-12)


def test_a_complex_operator_is_unitary():
    conv = nn.Conv1d(3, 4, 3, 2, 1, padding_mode="circular", dtype=torch.complex128)
    assert defect(operator_matrix(shaken(se.orthogonal_conv(conv)), 6)) < 1e-13


@pytest.mark.parametrize("stride", [1, 2])
def test_zero_padding_is_only_lipschitz(stride):
    with pytest.warns(UserWarning, match="1-Lipschitz"):
        conv = se.orthogonal_conv(nn.Conv2d(4, 4 * stride**2, 3, stride, 1))
    values = svdvals(operator_matrix(shaken(conv), 6))
    assert values[0] < 1 + 1e-5 and values[-1] < 0.9
    se.orthogonal_conv(nn.Conv2d(2, 8, 2, 2))  # reads no padding, so does not warn


def test_the_stride_must_divide_the_image():
    conv = se.orthogonal_conv(nn.Conv2d(2, 8, 3, 2, 1, padding_mode="circular"))
    with pytest.raises(ValueError, match=r"image size \(6, 5\)"):
        conv(torch.zeros(1, 2, 6, 5))


@pytest.mark.parametrize("kind", [nn.Conv1d, nn.Conv2d, nn.Conv3d, nn.ConvTranspose2d])
def test_each_groups_flattened_kernel_is_orthogonal(kind):
    conv = shaken(se.orthogonal(kind(4, 6, 2, groups=2)))
    assert defect(conv.weight.unflatten(0, (2, -1)).flatten(2)) < 1e-5


def test_channels_last_layers():
    for make in (se.orthogonal, se.orthogonal_conv, se.rotation_adapter):
        conv = nn.Conv2d(4, 4, 3, padding=1, padding_mode="circular")
        conv = shaken(make(conv.to(memory_format=torch.channels_last)))
        before = conv.weight
        se.rebase(conv.to(memory_format=torch.channels_last))
        close(conv.weight, before, 1e-5)


@pytest.mark.parametrize("block", [2, 3, 4, 32])
@pytest.mark.parametrize("size", [0.3, 100])
def test_an_adapter_rotates_the_inputs_in_blocks(device, block, size):
    layer = nn.Linear(7, 9, dtype=torch.float64, device=device)
    W = layer.weight.detach().clone()
    assert torch.equal(se.rotation_adapter(layer, block).weight, W)
    R = torch.linalg.pinv(W) @ shaken(layer, size).weight
    index = torch.arange(7, device=device) // block
    inside = index[:, None] == index
    assert defect(R) < 1e-11 and R[~inside].abs().sum() < 1e-10 and (R[inside] != 0).all()
    assert layer.parametrizations.weight[0].generator.numel() == (inside.sum() - 7) // 2


def test_a_convolutional_adapter_rotates_each_groups_channels():
    conv = nn.Conv2d(10, 6, 3, groups=2, bias=False, dtype=torch.float64)
    before = conv.weight.detach().clone()
    after = shaken(se.rotation_adapter(conv, 3)).weight
    by_channel = [W.movedim(1, -1).reshape(2, -1, 5) for W in (before, after)]
    R = torch.linalg.pinv(by_channel[0]) @ by_channel[1]
    close(by_channel[0] @ R, by_channel[1], 1e-13)
    assert defect(R) < 1e-13 and not torch.allclose(R[0], R[1])
    close(svdvals(after.view(2, 3, -1)), svdvals(before.view(2, 3, -1)), 1e-13)


def test_an_adapter_is_saved_without_the_frozen_weight_and_merged():
    layer, x = nn.Linear(7, 4), torch.randn(3, 7)
    fresh = se.rotation_adapter(copy.deepcopy(layer), 4)
    shaken(se.rotation_adapter(layer, 4))
    trained = {name: p for name, p in layer.named_parameters() if p.requires_grad}
    assert trained.keys() == {"bias", "parametrizations.weight.0.generator"}
    fresh.load_state_dict(trained, strict=False)
    parametrize.remove_parametrizations(fresh, "weight")
    assert torch.equal(fresh(x), layer(x))
