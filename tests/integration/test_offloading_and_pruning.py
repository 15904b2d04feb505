"""Layers under tools that move, wrap or compute their tensors: offloading, QAT and pruning."""

import copy
import warnings

import accelerate
import pytest
import torch
from language_models import llama, logits
from layer_kinds import EVERY, KINDS, WITH_A_BASE, build, moved, output, weights
from oracles import close
from torch import nn
from torch.nn.utils import parametrizations, parametrize, prune

import torch_skewexp as se

CPU = torch.device("cpu")


@pytest.mark.parametrize("call", [se.rotation_adapter, se.orthogonal])
def test_a_model_that_was_loaded_to_disk_is_refused(call, tmp_path):
    model = llama()
    model.save_pretrained(tmp_path / "model")
    places = {"model.layers.1": "disk", "model.layers.0": "cpu", "lm_head": "cpu"}
    places |= {f"model.{name}": "cpu" for name in ("embed_tokens", "norm", "rotary_emb")}
    loaded = type(model).from_pretrained(
        tmp_path / "model", device_map=places, offload_folder=tmp_path / "offload"
    )
    with pytest.raises(ValueError, match=r"offloaded: parametrize the model first"):
        call(loaded.model.layers[1].mlp.up_proj)
    close(logits(loaded), logits(model), 1e-6)
    for one in (model, loaded):  # A layer that stays in memory can still be parametrized.
        torch.manual_seed(0)
        moved(call(one.model.layers[0].mlp.up_proj))
    close(logits(loaded), logits(model), 1e-6)


def test_an_offloaded_convolution_is_refused():
    conv = accelerate.cpu_offload(nn.Conv2d(2, 2, 1), CPU)
    with pytest.raises(ValueError, match="offloaded"):
        se.orthogonal_conv(conv)


# Accelerate cannot offload attention, which reads the weight of a child that it never calls.
OFFLOADABLE = [kind for kind in EVERY if kind not in ("packed", "adapter_embedding")]


@pytest.mark.parametrize("buffers", [False, True])
@pytest.mark.parametrize("kind", OFFLOADABLE)
def test_offloading_a_parametrized_layer(kind, buffers):
    layer = moved(build(kind))
    inputs = []
    layer.register_forward_pre_hook(lambda _, args: inputs.append(args))
    expected = output(layer, kind)
    accelerate.cpu_offload(layer, CPU, offload_buffers=buffers)

    def call():
        result = layer(*inputs[0])
        return result[0] if isinstance(result, tuple) else result

    close(call(), expected, 1e-6)
    with se.cached(layer):
        close((call(), call()), (expected, expected), 1e-6)
    if any(True for _ in layer.parameters(recurse=False)):
        with pytest.raises(ValueError, match=r"offloaded.*merge the model first"):
            se.merge(layer)
    with pytest.raises(ValueError, match="offloaded weight cannot be assigned"):
        setattr(layer, *next(iter(weights(layer).items())))
    close(call(), expected, 1e-6)


def test_merging_under_hooks_that_load_no_weight_of_the_layer():
    layer, rnn = moved(se.orthogonal(nn.Linear(4, 4, bias=False))), moved(build("gru"))
    x, expected = torch.randn(4), output(rnn, "gru")
    before = layer(x)
    close(se.merge(accelerate.cpu_offload(layer, CPU))(x), before, 1e-6)
    accelerate.hooks.add_hook_to_module(rnn, accelerate.hooks.AlignDevicesHook(CPU))
    close(output(se.merge(rnn), "gru"), expected, 1e-6)


def test_merging_under_a_hook_that_loads_a_whole_block():
    model = nn.Sequential(moved(se.orthogonal(nn.Linear(4, 4, bias=False))))
    accelerate.cpu_offload(model, CPU, preload_module_classes=["Sequential"])
    with pytest.raises(ValueError, match="offloaded"):
        se.merge(model)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("inplace", [False, True])
@pytest.mark.parametrize("kind", ["adapter", "square", "thin", "no_base", "blocks"])
def test_quantization_aware_training_keeps_the_weight(kind, inplace):
    quantization = pytest.importorskip("torch.ao.quantization")
    if not hasattr(quantization, "prepare_qat"):
        pytest.skip("this PyTorch has no prepare_qat")
    layer = moved(build(kind))
    model, expected = nn.Sequential(layer), layer.weight.detach()
    model.qconfig = quantization.get_default_qat_qconfig()
    prepared = quantization.prepare_qat(model, inplace=inplace)[0]
    assert hasattr(prepared, "weight_fake_quant")
    close((prepared.weight, layer.weight), (expected, expected), 0)


@pytest.mark.parametrize("kind", ["adapter", "square", "thin"])
def test_transferring_a_parametrization_leaves_its_layer_alone(kind):
    layer = copy.deepcopy(moved(build(kind)))
    other, expected = nn.Linear(layer.in_features, layer.out_features), layer.weight.detach()
    parametrize.transfer_parametrizations_and_params(layer, other)
    with pytest.raises(NotImplementedError, match="merge"):
        other.weight = torch.randn_like(expected)
    close((other.weight, layer.weight), (expected, expected), 0)
    # A copy of the parametrization alone belongs to no layer, and takes on any weight.
    free, third = copy.deepcopy(layer.parametrizations.weight[0]), se.merge(build(kind))
    own = third.weight.detach().clone()
    close(parametrize.register_parametrization(third, "weight", free).weight, own, 1e-6)


def test_transferring_an_orthogonal_convolution_is_refused():
    conv = moved(build("operator"))
    expected = conv.weight.detach()
    with pytest.raises(ValueError, match="merge"):
        parametrize.transfer_parametrizations_and_params(conv, nn.Conv2d(2, 3, 3))
    close(conv.weight, expected, 0)


def by_pruning(module, name):
    prune.l1_unstructured(module, name, 0.3)


def by_parametrizing(module, name):
    parametrize.register_parametrization(module, name, nn.Tanh())


@pytest.mark.parametrize("compute", [by_pruning, by_parametrizing])
@pytest.mark.parametrize("kind", ["square", "thin", "operator", "adapter"])
def test_a_generator_that_is_itself_computed_is_not_written(kind, compute):
    model = nn.ModuleList([moved(build("square")), layer := moved(build(kind))])
    parametrized = layer.parametrizations.weight
    names = {"adapter": (parametrized[0], "generator"), "operator": (parametrized, "original0")}
    compute(*names.get(kind, (parametrized, "original")))
    before = copy.deepcopy(model.state_dict()), layer.weight.detach()
    with pytest.raises(ValueError, match=r"cannot be assigned.*prune\.remove"):
        layer.weight = torch.randn_like(before[1])
    if kind != "adapter":
        with pytest.raises(ValueError, match=r"cannot be rebased.*prune\.remove"):
            se.rebase(model)
    close((model.state_dict(), layer.weight), before, 0)
    close(se.merge(layer).weight, before[1], 0)


OPTIMIZERS = {
    "Adagrad": {"initial_accumulator_value": 0.1, "lr_decay": 0.5},
    "SGD": {"momentum": 0.9, "dampening": 0.5},
    "RMSprop": {"momentum": 0.5, "centered": True},
    "Adam": {"amsgrad": True},
    **{name: {} for name in ("AdamW", "Adamax", "NAdam", "RAdam", "Adadelta", "ASGD", "Rprop")},
}


@pytest.mark.parametrize("subclassed", [False, True])
@pytest.mark.parametrize("kind", ["square", "unitary"])
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_after_a_rebase_an_optimizer_steps_as_a_fresh_one(name, kind, subclassed):
    def step(layer, optimizer):
        optimizer.zero_grad()
        output(layer, kind).sin().real.sum().backward()
        optimizer.step()
        return layer.parametrizations.weight.original

    def make(layer):
        plain = getattr(torch.optim, name)
        optimizer = type("Own", (plain,), {}) if subclassed else plain
        return optimizer(layer.parametrizations.parameters(), lr=0.05, **OPTIMIZERS[name])

    layer = moved(build(kind))
    handle = se.auto_rebase(layer, optimizer := make(layer), margin=10)
    assert not step(layer, optimizer).tril(-1).any()
    handle.remove()
    twin = copy.deepcopy(layer)
    close(step(layer, optimizer), step(twin, make(twin)), 1e-7)


@pytest.mark.parametrize("half", [torch.bfloat16, torch.float16])
def test_a_generator_that_is_cast_to_half_precision_gets_a_warning(half):
    for kind in WITH_A_BASE:
        if "unitary" not in kind:
            with pytest.warns(UserWarning, match="stalls: cast the model first"):
                build(kind).to(half)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        se.orthogonal(nn.Linear(4, 4, dtype=half).requires_grad_(False))
        KINDS["square"][0]().eval().to(half)


@pytest.mark.parametrize("orthogonal_map", [None, "cayley", "householder"])
def test_taking_the_place_of_pytorchs_function(monkeypatch, orthogonal_map):
    monkeypatch.setattr(parametrizations, "orthogonal", se.orthogonal)
    layer = parametrizations.orthogonal(nn.Linear(4, 6), orthogonal_map=orthogonal_map)
    close(layer.weight.T @ layer.weight, torch.eye(4), 1e-6)
