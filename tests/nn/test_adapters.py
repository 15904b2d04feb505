"""`rotation_adapter` on its inputs, and the operator that it shares with the PEFT route."""

import copy
import math

import pytest
import torch
from counting import saved_by
from derivative_checks import assert_same_transforms, thorough_gradcheck
from layer_kinds import moved
from oracles import F64, close, daleckii_krein, dense, power_series
from torch import func, nn
from torch.nn.functional import embedding, linear
from torch.profiler import ProfilerActivity, profile

import torch_skewexp as se
from torch_skewexp._backends.policy import setting
from torch_skewexp._math.blocks import piece_size
from torch_skewexp._math.layouts import PACKED, PACKED_HALF
from torch_skewexp._ops.blocks import rotate
from torch_skewexp._switch import override

GENERATOR = "parametrizations.weight.0.generator"


@pytest.mark.parametrize(("blocks", "n"), [(3, 1), (19, 2), (5, 4), (19, 7), (1, 16), (2, 66)])
@pytest.mark.parametrize(("layout", "back"), [(PACKED, True), (PACKED_HALF, False)])
def test_the_operator(any_kernel, blocks, n, layout, back):
    packed = torch.randn(2, blocks, n * (n - 1) // 2, dtype=F64, device=any_kernel) / n
    for rows in (0, 1, 71):
        x, G = torch.randn(2, 2, rows, blocks * n, dtype=F64, device=any_kernel)
        inputs = x.requires_grad_(), packed.requires_grad_()
        y = rotate(*inputs, layout, back, setting.policy)
        Q = power_series(dense(-packed / 4 if back else packed / 4, n, layout)).matrix_power(4)
        expected = torch.einsum("grbi,gbij->grbj", x.view(2, rows, blocks, n), Q).flatten(-2)
        close(*((z, *torch.autograd.grad(z, inputs, G)) for z in (y, expected)), 1e-11)


def conv1d(inputs, outputs):
    Conv1D = pytest.importorskip("transformers.pytorch_utils").Conv1D
    return Conv1D(outputs, inputs)


def gradients(y, *inputs):
    return y, *torch.autograd.grad(y.sin().sum(), inputs)


@pytest.mark.parametrize("make", [nn.Linear, conv1d])
@pytest.mark.parametrize("width", [8, 11])
def test_the_input_is_rotated_as_the_weight_would_be(device, make, width):
    plain = make(width, 20).to(device, F64)
    layer = moved(se.rotation_adapter(copy.deepcopy(plain), 4))
    generator, x = layer.get_parameter(GENERATOR), torch.randn(2, 3, width).to(plain.weight)
    blocks = nn.functional.pad(generator.detach().cpu(), (0, -generator.numel() % 6)).view(-1, 6)
    R = torch.block_diag(*daleckii_krein(dense(blocks, 4)))[:width, :width].to(device)
    close(layer(x), plain(x @ R.T), 1e-13)
    weight, x = layer.weight if make is nn.Linear else layer.weight.T, x.requires_grad_()
    expected = gradients(linear(x, weight, layer.bias), x, generator)
    close(gradients(layer(x), x, generator), expected, 1e-12)
    with se.cached(layer):
        close(gradients(layer(x), x, generator), expected, 1e-12)
    close(se.merge(layer)(x), expected[0], 1e-13)


@pytest.mark.parametrize("kind", [torch.float32, torch.bfloat16], ids=str)
def test_only_the_input_and_the_parameters_are_saved(kind):
    layer = se.rotation_adapter(nn.Linear(64, 200, dtype=kind), dtype=torch.float32)
    x = torch.randn(500, 64, dtype=kind, requires_grad=True)
    saved = saved_by(lambda: layer(x))
    del saved[x.data_ptr()], saved[layer.parametrizations.weight.original.data_ptr()]
    assert list(saved.values()) == [layer.get_parameter(GENERATOR).nbytes]
    assert layer(x).dtype == kind


def test_the_weight_is_rotated_where_that_is_cheaper():
    layer, found = moved(se.rotation_adapter(nn.Linear(8, 6), 4)), []
    for recording, batch_size in ((False, 5), (False, 7), (True, 7), (True, 100)):
        with torch.set_grad_enabled(recording), override() as runs:
            layer(torch.randn(batch_size, 8))
        found.append(runs["rotate_input"])
    assert found == [1, 0, 1, 0]


@pytest.mark.parametrize("padding", [None, 1])
def test_an_embedding(device, padding):
    plain = nn.Embedding.from_pretrained(torch.randn(30, 7).to(device, F64), padding_idx=padding)
    table = moved(se.rotation_adapter(copy.deepcopy(plain), 4))
    ids, generator = (
        torch.tensor([[1, 5, 5], [29, 0, 1]], device=device),
        table.get_parameter(GENERATOR),
    )
    expected = gradients(embedding(ids, table.weight, padding), generator)
    close(gradients(table(ids), generator), expected, 1e-13)
    close(table(ids).norm(dim=-1), plain(ids).norm(dim=-1), 1e-13)
    assert not torch.allclose(table(ids), plain(ids))
    close(se.merge(table)(ids), expected[0], 1e-13)


@pytest.mark.parametrize("option", ["max_norm", "sparse", "scale_grad_by_freq"])
def test_options_of_an_embedding_that_need_a_trained_table(option):
    table = nn.Embedding(5, 4, **{option: True})
    with pytest.raises(ValueError, match=f"{option}.*unset"):
        se.rotation_adapter(table)
    assert type(table) is nn.Embedding and table.weight.requires_grad


@pytest.mark.parametrize("option", [{"max_norm": 1}, {"scale_grad_by_freq": True}], ids=str)
def test_options_that_are_set_after_adapting(option):
    table, ids = moved(se.rotation_adapter(nn.Embedding(5, 4), 4)), torch.tensor([1, 1, 3])
    vars(table).update(option)
    expected = gradients(embedding(ids, table.weight, **option), table.get_parameter(GENERATOR))
    close(gradients(table(ids), table.get_parameter(GENERATOR)), expected, 1e-6)


def test_derivatives_of_every_order(device):
    layer = moved(se.rotation_adapter(nn.Linear(6, 20), 3)).to(device, F64)
    x, generator = torch.randn(2, 6).to(layer.bias), layer.get_parameter(GENERATOR).detach()

    def ours(x, generator):
        return func.functional_call(layer, {GENERATOR: generator}, x)

    def cached(x, generator):
        with se.cached(layer):
            return ours(x, generator)

    def reference(M):
        R = power_series(dense(M[0].view(2, 3), 3))
        turned = torch.einsum("rbj,bij->rbi", M.view(2, 2, 3), R).flatten(1)
        return linear(turned, layer.parametrizations.weight.original, layer.bias)

    thorough_gradcheck(ours, x, generator)
    thorough_gradcheck(cached, x, generator)
    thorough_gradcheck(lambda x: ours(x, generator), x)
    assert_same_transforms(lambda M: ours(M, M[:1]), reference, x / 2)


def test_autocast_and_wrong_inputs_go_as_in_a_plain_layer():
    layer, x = moved(se.rotation_adapter(nn.Linear(8, 20), 4)), torch.randn(3, 8)
    with torch.autocast("cpu"):
        for given in (x, x.bfloat16()):
            close(layer(given), linear(given, layer.weight, layer.bias), 0.05)
    for wrong, words in ((x.double(), "dtype"), (x.view(6, 4), "cannot be multiplied")):
        with pytest.raises(RuntimeError, match=words):
            layer(wrong)


def test_merging_keeps_the_singular_values_at_large_generators():
    plain = nn.Linear(256, 256)
    merged = se.merge(moved(se.rotation_adapter(copy.deepcopy(plain)), 1))
    before, after = (torch.linalg.svdvals(layer.weight.double()) for layer in (plain, merged))
    close(after, before, 1e-6)


def test_the_manuals_way_of_loading_cannot_miss_a_layer():
    def adapted(*places):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(6, 6), nn.Linear(6, 6))
        for place in places:
            se.rotation_adapter(model[place])
        return model

    def load(model):
        rest = {k: v for k, v in model.state_dict().items() if not k.endswith(".generator")}
        model.load_state_dict(rest | saved)
        return model

    model, x = moved(adapted(0)), torch.randn(6)
    saved = {k: v for k, v in model.state_dict().items() if k.endswith(".generator")}
    close(load(adapted(0))(x), model(x), 0)
    for places, words in (((), "Unexpected"), ((1,), "Unexpected"), ((0, 1), "Missing")):
        with pytest.raises(RuntimeError, match=words):
            load(adapted(*places))


@pytest.mark.parametrize("route", ["eager", "cached", "compiled"])
@pytest.mark.parametrize("half", [torch.bfloat16, torch.float16])
def test_a_large_half_precision_input_is_never_copied_whole(device, route, half):
    layer = moved(se.rotation_adapter(nn.Linear(64, 256, False).to(device, half)), 0.05)
    rows = piece_size(layer.weight) // 29  # These make a little more than two pieces.
    x = torch.randn(rows, 64).to(device, half).requires_grad_()
    inputs, exact = (x, layer.parametrizations.weight[0].generator), copy.deepcopy(layer).double()
    G, run = torch.randn(rows, 256).to(x) / 100, layer
    if route == "compiled":
        torch.compiler.reset()
        run = torch.compile(layer, fullgraph=True, backend="aot_eager")
    with override({"rotate_input": True}), se.cached(layer if route == "cached" else nn.Tanh()):
        run(x).backward(G)  # This compiles both passes.
        with profile(activities=[ProfilerActivity.CPU], record_shapes=True) as recorded:
            found = torch.autograd.grad(run(x), inputs, G)
    casts = [event.input_shapes[0] for event in recorded.events() if event.name == "aten::_to_copy"]
    assert max(map(math.prod, casts), default=0) < x.numel() / 2
    inputs = x.double(), exact.parametrizations.weight[0].generator
    for M, expected in zip(
        found, torch.autograd.grad(exact(inputs[0]), inputs, G.double()), strict=True
    ):
        assert (M - expected).norm() < 2 * torch.finfo(half).eps * expected.norm()
