"""What every kind of layer must do, and `orthogonal` in particular."""

import copy
import math

import pytest
import torch
from extras import Conv1D
from layer_kinds import KINDS, OPERATORS, build, layer_defect, moved, output, train, weights
from oracles import close, defect
from torch import nn
from torch.nn.utils import parametrizations, parametrize
from torch.optim.swa_utils import AveragedModel
from torch.utils._python_dispatch import TorchDispatchMode

import torch_skewexp as se

each_kind = pytest.mark.parametrize("kind", KINDS)


@each_kind
def test_orthogonal_after_training_with_weight_decay(device, kind):
    layer = build(kind).to(device)
    start = weights(layer)
    train(layer, kind, 30)
    assert layer_defect(layer, kind) < 1e-5
    assert all((W - start[name]).abs().max() > 0.01 for name, W in weights(layer).items())


@pytest.mark.parametrize("kind", [kind for kind in KINDS if "unitary" not in kind])
def test_bfloat16(default_device, kind):
    layer = build(kind).eval().bfloat16().train()
    train(layer, kind, 20)
    se.rebase(layer)
    assert output(layer, kind).dtype == torch.bfloat16 and layer_defect(layer, kind) < 2e-2


@each_kind
def test_copying_averaging_moving_and_merging(default_device, kind):
    layer = build(kind)
    train(layer, kind, 3)
    expected, averaged = output(layer, kind), AveragedModel(layer)
    averaged.update_parameters(layer)
    close(output(copy.deepcopy(layer), kind), expected, 0)
    close(output(averaged.module, kind), expected, 0)
    if "unitary" not in kind:
        close(output(copy.deepcopy(layer.double()), kind).float(), expected, 1e-5)
        layer.float()
    for name in list(layer.parametrizations):
        before = getattr(layer, name)
        parametrize.remove_parametrizations(layer, name)
        assert torch.equal(getattr(layer, name), before) and getattr(layer, name).is_contiguous()
    assert type(layer).__module__.startswith(("torch.nn.modules", "transformers"))
    assert all("parametrizations" not in key for key in layer.state_dict())


def test_a_merged_recurrent_layer_uses_its_plain_weights():
    layer, x = build("lstm"), torch.randn(3, 2)
    before = layer(x)[0]
    for name in list(layer.parametrizations):
        parametrize.remove_parametrizations(layer, name)
    after = layer(x)[0]
    after.sum().backward()
    close(after, before, 1e-6)
    assert layer.weight_hh_l0.grad.abs().max() > 0


@each_kind
def test_built_on_the_meta_device(default_device, kind):
    source = build(kind)
    with torch.device("meta"):
        layer = build(kind)
    assert {name: W.shape for name, W in weights(layer).items()} == {
        name: W.shape for name, W in weights(source).items()
    }
    layer.to_empty(device=default_device).load_state_dict(source.state_dict())
    close(output(layer, kind), output(source, kind), 0)
    if kind not in ("no_base", *OPERATORS):
        for tensor in layer.state_dict().values():
            tensor.fill_(math.nan if tensor.is_floating_point() else 99)
        for name, W in weights(source).items():
            setattr(layer, name, W)
        close(weights(layer), weights(source), 2e-6)
        source.load_state_dict(layer.state_dict())


SHAPES = [(1, 1), (5, 5), (6, 4), (9, 2), (2, 9), (7, 1), (2, 3, 3), (2, 1, 8, 3), (2, 3, 5, 1)]


def module_with(W):
    module = nn.Module()
    module.weight = nn.Parameter(W.clone())
    return module


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("kind", [torch.float64, torch.complex128])
def test_assignment(default_device, shape, kind):
    W = torch.randn(shape, dtype=kind)
    layer = se.orthogonal(module_with(W))
    parameter = layer.parametrizations.weight.original
    close(
        layer.weight,
        parametrizations.orthogonal(module_with(W), orthogonal_map="matrix_exp").weight,
        1e-13,
    )
    U, _, Vh = torch.linalg.svd(torch.randn_like(W), full_matrices=False)
    flipped = torch.cat([-U[..., :1], U[..., 1:]], -1)  # one of the two has determinant -1
    for Q in (U @ Vh, flipped @ Vh, torch.eye(*shape[-2:], dtype=kind).expand(shape)):
        layer.weight = Q
        close(layer.weight, Q, 1e-14)
    for degenerate in (0 * W, torch.ones_like(W), W[..., :1] * W[..., :1, :]):
        layer.weight = degenerate
        assert defect(layer.weight) < 1e-14
    assert layer.parametrizations.weight.original is parameter


@pytest.mark.parametrize("kind", ["square", "thin", "adapter"])
def test_a_bad_assignment_changes_nothing(kind):
    layer = build(kind)
    train(layer, kind, 2)
    W = layer.weight.detach()
    bad = [(W[:1], ValueError), (W.double(), TypeError), (W.tolist(), TypeError)]
    for value, error in bad + [(W * math.nan, ValueError)] * (kind != "adapter"):
        with pytest.raises(error, match="weight"):
            layer.weight = value
        assert torch.equal(layer.weight, W)


def test_what_cannot_be_assigned_says_so():
    for kind, error in (("no_base", NotImplementedError), ("operator", ValueError)):
        layer = build(kind)
        with pytest.raises(error, match="assigned"):
            layer.weight = layer.weight.detach()


@pytest.mark.parametrize("size", [(8, 8), (3, 8), (8, 5)])
def test_same_training_as_pytorch_without_a_base_or_when_square(size):
    square, results = size[0] == size[1], []
    for orthogonal in (se.orthogonal, parametrizations.orthogonal):
        torch.manual_seed(0)
        layer = orthogonal(
            nn.Linear(*size).double(), "weight", "matrix_exp", use_trivialization=square
        )
        optimizer = torch.optim.SGD(layer.parameters(), lr=0.05)
        for x in torch.randn(10, 4, size[0]).double():
            optimizer.zero_grad()
            layer(x).sin().sum().backward()
            optimizer.step()
        results.append(layer.weight)
    close(*results, 1e-8)  # torch.matrix_exp is good to about 1e-10


def test_one_exponential_for_each_weight_and_forward_pass(exponentials):
    lstm = se.orthogonal(se.orthogonal(nn.LSTM(5, 5, 2), "weight_hh_l0"), "weight_hh_l1")
    layer, conv, attention = build("square"), build("operator"), build("packed")
    exponentials.clear()
    for _ in range(2):
        lstm(torch.randn(7, 5))
    with parametrize.cached():
        layer(layer(torch.randn(6)))
    conv(torch.randn(2, 4, 4))
    output(attention.eval(), "packed")
    assert exponentials == [(4, 5, 5)] * 4 + [(6, 6), (1, 5, 3, 3), (3, 4, 4)]


@pytest.mark.parametrize(
    ("module", "name", "blocks", "shape"),
    [
        (nn.Linear(4, 12), "weight", 3, (3, 4, 4)),
        (nn.Linear(2, 12, dtype=torch.cfloat), "weight", 2, (2, 6, 2)),
        (nn.Bilinear(4, 3, 5), "weight", 2, (5, 2, 2, 3)),
        (nn.Conv1d(2, 12, 2), "weight", 3, (3, 4, 4)),
        (nn.GRU(2, 3), "weight_hh_l0", 1, (9, 3)),
    ],
    ids=str,
)
def test_blocks_split_the_rows(module, name, blocks, shape):
    W = getattr(moved(se.orthogonal(module, name, blocks=blocks)), name)
    assert defect(W.view(shape)) < 1e-5


def test_a_square_layer_keeps_the_sign_of_its_determinant_until_it_is_assigned():
    signs = set()
    for _ in range(8):
        layer = se.orthogonal(nn.Linear(4, 4))
        signs.add(sign := layer.weight.det().sign().item())
        se.rebase(moved(layer, 3))
        assert layer.weight.det().sign() == sign
        layer.weight = torch.eye(4)
        assert moved(layer, 3).weight.det() > 0
    assert signs == {-1, 1}


def test_cells_and_projections():
    for cell, gates in ((nn.LSTMCell(3, 5), 4), (nn.GRUCell(3, 5), 3), (nn.RNNCell(3, 5), 1)):
        assert defect(se.orthogonal(cell, "weight_hh").weight_hh.view(gates, 5, 5)) < 1e-6
    lstm = nn.LSTM(3, 5, proj_size=2, bidirectional=True)
    se.orthogonal(se.orthogonal(lstm, "weight_hr_l0"), "weight_hh_l0_reverse")
    assert max(defect(lstm.weight_hr_l0), defect(lstm.weight_hh_l0_reverse.view(4, 5, 2))) < 1e-6


def test_an_embedding_never_makes_a_square_tensor():
    class Largest(TorchDispatchMode):
        size = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            self.size = max(self.size, result.numel() if isinstance(result, torch.Tensor) else 0)
            return result

    with Largest() as largest:
        table = se.orthogonal(nn.Embedding(30000, 50))
        optimizer = torch.optim.Adam(table.parameters(), lr=0.01)
        se.auto_rebase(table, optimizer)
        for _ in range(2):
            table(torch.arange(0, 30000, 7)).sin().sum().backward()
            optimizer.step()
    assert largest.size == 30000 * 50 and defect(table.weight) < 1e-5


def parametrized():
    return nn.utils.parametrize.register_parametrization(nn.Linear(3, 3), "weight", nn.Tanh())


def integers():
    module = nn.Module()
    module.register_buffer("weight", torch.ones(2, 2, dtype=torch.int64))
    return module


@pytest.mark.parametrize(
    ("make", "call", "words"),
    [
        (lambda: nn.LSTM(2, 2), se.orthogonal, "choose one of weight_ih_l0"),
        (lambda: nn.Sequential(nn.Linear(2, 2)), se.orthogonal, "pass the layer"),
        (lambda: nn.Linear(2, 2), lambda m: se.orthogonal(m, "bias"), "choose a matrix"),
        (lambda: nn.Linear(2, 2), lambda m: se.orthogonal(m, "weight", "qr"), "householder"),
        (lambda: nn.Linear(2, 2), lambda m: se.orthogonal(m.weight), "nn.Module"),
        (lambda: module_with(torch.full((2, 2), math.inf)), se.orthogonal, "finite"),
        (integers, se.orthogonal, "dtype"),
        (parametrized, se.orthogonal, "already parametrized"),
        (parametrized, se.rotation_adapter, "already parametrized"),
        (lambda: nn.Linear(2, 2), se.orthogonal_conv, "Conv2d"),
        (lambda: nn.ConvTranspose1d(4, 2, 1, 2), se.orthogonal_conv, "2 orthogonal input"),
        (lambda: nn.Linear(4, 4), lambda m: se.orthogonal(m, blocks=3), "divides 4 rows"),
        (lambda: nn.Linear(4, 4), lambda m: se.orthogonal(m, blocks=0), "blocks is 0"),
        (lambda: nn.Linear(4, 4), lambda m: se.orthogonal(m, "weight", "cayley", blocks=2), "no b"),
        (lambda: nn.Linear(4, 4), lambda m: se.rotation_adapter(m, dtype=torch.int8), "float32"),
        (lambda: nn.Conv2d(2, 2, 3), se.orthogonal_conv, "use padding=1"),
        (lambda: nn.Conv1d(2, 2, 2, padding=1), se.orthogonal_conv, 'use padding="same"'),
        (lambda: nn.Conv1d(2, 2, 3, 1, 1, padding_mode="reflect"), se.orthogonal_conv, "circular"),
        (lambda: nn.Conv2d(2, 4, 1, 2), se.orthogonal_conv, "skips pixels"),
        (lambda: nn.Conv1d(2, 3, 3, 2, 2, 2), se.orthogonal_conv, "factor in common"),
        (lambda: nn.GRU(4, 4), se.rotation_adapter, "Linear"),
        (lambda: nn.Linear(4, 4), lambda m: se.rotation_adapter(m, 0), "block_size"),
        (lambda: nn.Conv2d(4, 4, 3, groups=4), se.rotation_adapter, "nothing to rotate"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_leaves_the_module_as_it_was(make, call, words):
    module = make()
    kind, state = type(module), copy.deepcopy(module.state_dict())
    with pytest.raises((TypeError, ValueError), match=words):
        call(module)
    close(module.state_dict(), state, 0)
    assert type(module) is kind and all(p.requires_grad for p in module.parameters())


def test_a_lazy_module_is_refused():
    with pytest.raises(ValueError, match="forward pass first"):
        se.orthogonal(nn.LazyLinear(3))


@pytest.mark.parametrize("kind", KINDS)
def test_generators_may_be_stepped_before_the_backward_pass(kind):
    layer = moved(build(kind))
    trained = [p for p in layer.parametrizations.parameters() if p.requires_grad]
    first, second = (output(layer, kind).sin().real.sum() for _ in range(2))
    expected = torch.autograd.grad(first, trained)
    moved(layer)
    close(torch.autograd.grad(second, trained), expected, 0)


HALF_LAYERS = {
    "square": lambda: se.orthogonal(nn.Linear(4, 4, bias=False).bfloat16()),
    "thin": lambda: se.orthogonal(nn.Linear(4, 9, bias=False).bfloat16()),
    "operator": lambda: se.orthogonal_conv(nn.Conv1d(4, 4, 1, bias=False).bfloat16()),
}


@pytest.mark.parametrize("kind", HALF_LAYERS)
def test_a_layer_in_half_precision_trains_in_single_precision(kind):
    layer, x = HALF_LAYERS[kind](), torch.eye(4).bfloat16()
    ((X,), start) = layer.parameters(), layer.weight.detach()
    optimizer = torch.optim.SGD([X], 1)
    X.data.fill_(0.25)
    for _ in range(100):
        X.grad = torch.full_like(X, -1e-4)  # In bfloat16 this would be rounded away.
        optimizer.step()
    close(X, torch.full_like(X, 0.26), 1e-5)
    assert layer(x).dtype == layer.weight.dtype == start.dtype == torch.bfloat16
    W, twin = layer.weight.detach(), HALF_LAYERS[kind]()
    twin.load_state_dict(layer.state_dict())
    close(se.merge(copy.deepcopy(twin)).weight, W, 0)
    assert copy.deepcopy(twin).float().weight.dtype == torch.float32
    assert twin.to("meta").to_empty(device="cpu").reset_parameters() is None
    assert twin.weight.dtype == torch.bfloat16 and twin.weight.isfinite().all()
    if kind != "operator":
        twin.weight = W
        close(twin.weight, W, 0.01)
    close(parametrize.remove_parametrizations(layer, "weight").weight, W, 0)


def test_the_blocks_of_gpt2s_attention():
    layer = Conv1D(24, 8)
    with pytest.raises(ValueError, match=r"blocks_dim=1.*Q, K and V"):
        se.orthogonal(layer, blocks=3)
    for options in (
        {"blocks_dim": 1},
        {"blocks": 3, "blocks_dim": 2},
        {"blocks": 5, "blocks_dim": 1},
    ):
        with pytest.raises(ValueError, match="blocks"):
            se.orthogonal(layer, **options)
    start = layer.weight.detach().clone()
    se.orthogonal(layer, blocks=3, blocks_dim=1)
    for W, before in zip(layer.weight.chunk(3, 1), start.chunk(3, 1), strict=True):
        assert defect(W) < 1e-6 and (W.T @ before).tril(-1).abs().max() < 1e-6
