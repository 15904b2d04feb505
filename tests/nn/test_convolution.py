"""Convolutions in both senses, and the rotation adapter."""

import copy
import itertools
import warnings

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
        (nn.Conv2d, (16, 8, 3), {"padding": 2, "stride": 2, "dilation": 2}),
        (nn.Conv1d, (3, 6, 3), {"padding": 3, "stride": 6, "dilation": 3}),
        (nn.Conv2d, (2, 4, 3), {"padding": (2, 1), "stride": 2, "dilation": (2, 1)}),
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


@pytest.mark.parametrize(
    ("kind", "channels", "options"),
    [
        (nn.ConvTranspose2d, (8, 4, 2), {"stride": 2}),
        (nn.ConvTranspose2d, (9, 2, 2), {"stride": 2}),
        (nn.ConvTranspose2d, (6, 4, 4), {"stride": 2, "groups": 2, "output_padding": 1}),
        (nn.ConvTranspose1d, (2, 3, 3), {"dilation": 2}),
        (nn.ConvTranspose1d, (3, 3, 3), {"stride": 2, "dilation": 2}),
        (nn.ConvTranspose1d, (4, 2, 2), {"stride": 3}),
        (nn.ConvTranspose3d, (3, 2, 3), {"stride": (1, 2, 2)}),
    ],
    ids=str,
)
def test_a_transposed_operator_is_orthogonal(kind, channels, options):
    conv = shaken(se.orthogonal_conv(kind(*channels, **options, dtype=torch.float64)))
    values = svdvals(operator_matrix(conv, 3))
    close(values, torch.ones_like(values), 1e-12)


def test_a_transposed_convolution_takes_an_output_size():
    conv, x = se.orthogonal_conv(nn.ConvTranspose1d(2, 2, 3, 2, bias=False)), torch.randn(2, 5)
    assert conv(x, output_size=[12]).shape == (2, 12)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", [nn.Conv1d, nn.ConvTranspose1d])
def test_every_accepted_geometry_is_orthogonal_or_comes_with_a_warning(kind):
    """And whatever is said to be only 1-Lipschitz is that."""
    accepted = 0
    for k, stride, dilation, padding, channels in itertools.product(
        range(1, 5), range(1, 5), range(1, 4), range(5), [(2, 2), (2, 5), (5, 2)]
    ):
        mode = "circular" if kind is nn.Conv1d else "zeros"
        conv = kind(*channels, k, stride, padding, dilation=dilation, padding_mode=mode).double()
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            try:
                se.orthogonal_conv(conv)
            except ValueError:
                continue
        values = svdvals(operator_matrix(shaken(conv), 12))
        assert values[0] < 1 + 1e-12 and (said or values[-1] > 1 - 1e-12), conv
        accepted += not said
    assert accepted > 50


@pytest.mark.parametrize(
    ("conv", "words"),
    [
        (nn.Conv2d(3, 3, 3, padding=1, groups=3, padding_mode="circular"), "fixed shift"),
        (nn.Conv1d(3, 3, 1, groups=3), "nothing to train"),
        (nn.ConvTranspose1d(2, 2, 3, groups=2), "fixed shift"),
        (nn.Conv2d(1, 4, 3, 2, 1, padding_mode="circular"), r"only \(2, 2\) of its \(3, 3\) taps"),
    ],
    ids=str,
)
def test_a_lone_channel_has_little_to_train(conv, words):
    with pytest.warns(UserWarning, match=words):
        se.orthogonal_conv(conv)
    assert defect(operator_matrix(shaken(conv), 6)) < 1e-5


def test_a_depthwise_flattened_scalar_has_nothing_to_train():
    with pytest.warns(UserWarning, match="nothing to train"):
        se.orthogonal(nn.Conv2d(3, 3, 1, groups=3))


def test_a_complex_operator_is_unitary():
    conv = nn.Conv1d(3, 4, 3, 2, 1, padding_mode="circular", dtype=torch.complex128)
    assert defect(operator_matrix(shaken(se.orthogonal_conv(conv)), 6)) < 1e-13


@pytest.mark.parametrize("stride", [1, 2])
def test_zero_padding_is_only_lipschitz(stride):
    conv = nn.Conv2d(4, 4 * stride**2, 3, stride, 1)
    with pytest.raises(ValueError, match=r"1-Lipschitz.*circular.*lipschitz=True"):
        se.orthogonal_conv(conv)
    se.orthogonal_conv(conv, lipschitz=True)
    values = svdvals(operator_matrix(shaken(conv), 6))
    assert values[0] < 1 + 1e-5 and values[-1] < 0.9
    se.orthogonal_conv(nn.Conv2d(2, 8, 2, 2))  # reads no padding, so needs no option


def test_the_stride_must_divide_the_image():
    conv = se.orthogonal_conv(nn.Conv2d(2, 8, 3, 2, 1, padding_mode="circular"))
    with pytest.raises(ValueError, match=r"image size \(6, 5\)"):
        conv(torch.zeros(1, 2, 6, 5))


@pytest.mark.parametrize("kind", [nn.Conv1d, nn.Conv2d, nn.Conv3d, nn.ConvTranspose2d])
def test_each_groups_flattened_kernel_is_orthogonal(kind):
    conv = shaken(se.orthogonal(kind(4, 6, 2, groups=2)))
    assert defect(conv.weight.unflatten(0, (2, -1)).flatten(2)) < 1e-5


@pytest.mark.parametrize("make", [se.orthogonal, se.orthogonal_conv, se.rotation_adapter])
@pytest.mark.parametrize("stride", [1, 2])
@pytest.mark.parametrize("swap", [False, True])
@pytest.mark.parametrize(
    ("kind", "layout"), [(nn.Conv2d, torch.channels_last), (nn.Conv3d, torch.channels_last_3d)]
)
def test_channels_last_layers(make, stride, swap, kind, layout, request):
    request.addfinalizer(lambda: torch.__future__.set_swap_module_params_on_conversion(False))
    torch.__future__.set_swap_module_params_on_conversion(swap)
    conv = kind(4, 4, 3, stride, 1, padding_mode="circular")
    conv, x = (
        shaken(make(conv.to(memory_format=layout))),
        torch.randn(2, *[4] * (conv.weight.dim() - 1)),
    )
    conv(x).sum().backward()
    before = conv(x).detach()
    close(conv.to(memory_format=layout)(x).detach(), before, 1e-5)
    before = conv.weight.detach()
    se.rebase(conv.to(torch.float64, memory_format=layout))
    close(conv.weight.float(), before, 1e-5)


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
    assert torch.equal(fresh.weight, layer.weight)
    close(fresh(x), layer(x), 1e-6)  # one rotates the weight, and the other its input


@pytest.mark.parametrize("half", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("make", [lambda: nn.Linear(4, 4), lambda: nn.Conv1d(4, 4, 1)])
def test_an_adapter_is_in_half_precision_only_on_request(half, make):
    generator = se.rotation_adapter(make().to(half)).parametrizations.weight[0].generator
    assert generator.dtype == torch.float32
    with pytest.warns(UserWarning, match="cast the model first"):
        se.rotation_adapter(make()).to(half)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        se.rotation_adapter(make().to(half), dtype=half)
        se.rotation_adapter(make()).eval().to(half)


@pytest.mark.parametrize(("kind", "end"), [(torch.bfloat16, -0.0625), (None, -0.1025)])
def test_a_float32_generator_trains_on_a_bfloat16_weight(kind, end):
    layer = se.rotation_adapter(nn.Linear(2, 2, bias=False).bfloat16(), dtype=kind)
    generator = layer.parametrizations.weight[0].generator
    x = layer.weight.detach() @ torch.tensor([[0, -1], [1, 0]]).bfloat16()
    optimizer = torch.optim.AdamW([generator], lr=1e-4, weight_decay=0)
    generator.data.fill_(-0.0625)
    for _ in range(400):
        optimizer.zero_grad()
        (y := layer(x)).diagonal().sum().backward()
        optimizer.step()
    assert y.dtype == torch.bfloat16 and generator.dtype == (kind or torch.float32)
    assert generator.item() == pytest.approx(end, abs=3e-3)
    assert se.merge(layer).weight.dtype == torch.bfloat16
