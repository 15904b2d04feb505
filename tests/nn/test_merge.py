"""`merge`, and weights that are tied."""

import contextlib
import copy
import math

import pytest
import torch
from layer_kinds import EVERY, OPERATORS, build, moved, output, train, weights
from oracles import close, defect
from torch import nn
from torch.nn.utils import parametrize

import torch_skewexp as se

MODES = {
    "grad": contextlib.nullcontext,
    "no_grad": torch.no_grad,
    "inference": torch.inference_mode,
    "autocast": lambda: torch.autocast("cpu"),
    "cached": parametrize.cached,
}


@pytest.mark.parametrize("kind", EVERY)
@pytest.mark.parametrize("mode", MODES)
def test_merging_leaves_a_plain_model_that_trains(kind, mode):
    layer = moved(build(kind))
    before, expected, model = weights(layer), output(layer, kind), nn.Sequential(layer)
    with MODES[mode]():
        assert se.merge(model) is model
    assert type(layer).__module__.startswith(("torch.nn.modules", "transformers"))
    assert not any("parametrizations" in key for key in model.state_dict())
    for name, W in before.items():
        plain = getattr(layer, name)
        assert type(plain) is nn.Parameter and plain.requires_grad == ("adapter" not in kind)
        assert torch.equal(plain, W) and plain.is_contiguous()
    close(output(layer, kind), expected, 1e-6)
    train(layer, kind, 2)
    assert "adapter" in kind or not any(map(torch.equal, weights(layer).values(), before.values()))
    close(output(copy.deepcopy(layer), kind), output(layer, kind), 0)


@pytest.mark.parametrize("kind", OPERATORS)
@pytest.mark.parametrize("trainable", [True, False])
def test_removing_a_convolutions_parametrization_without_a_graph(kind, trainable):
    conv = build(kind).requires_grad_(trainable)
    with torch.no_grad():
        parametrize.remove_parametrizations(conv, "weight")
    assert type(conv.weight) is nn.Parameter and conv.weight.requires_grad == trainable


def test_a_buffer_stays_a_buffer_and_a_stack_is_included():
    module = nn.Module()
    module.register_buffer("weight", torch.randn(3, 3))
    parametrize.register_parametrization(se.orthogonal(module), "weight", nn.Tanh())
    expected = module.weight
    close(dict(se.merge(module).named_buffers()), {"weight": expected}, 0)


def test_a_plain_model_and_one_on_the_meta_device():
    assert type(se.merge(nn.Linear(2, 2))) is nn.Linear
    with torch.device("meta"):
        assert se.merge(build("strided")).weight.shape == (5, 2, 3, 3)
    with pytest.raises(TypeError, match="Module"):
        se.merge([build("square")])


def test_a_nan_stops_merge_before_any_layer_changes():
    model = nn.Sequential(build("square"), moved(build("thin"), math.nan))
    with pytest.raises(ValueError, match=r"1\.parametrizations\.weight holds NaN"):
        se.merge(model)
    assert parametrize.is_parametrized(model[0])


def tied():
    model = nn.Sequential(nn.Embedding(9, 4), nn.Linear(4, 9))
    model[1].weight = model[0].weight
    return model, model[0].weight.detach().clone(), torch.arange(9)


def test_a_tied_partner_is_left_alone():
    model, table, tokens = tied()
    moved(se.rotation_adapter(model[1]))
    model[1].weight = model[0].weight  # tying again changes nothing
    expected = model(tokens)
    assert not torch.allclose(model[1].weight, table)
    close(se.merge(model)(tokens), expected, 1e-6)
    assert torch.equal(model[0].weight, table)


@pytest.mark.parametrize("untie", [False, True])
def test_orthogonal_overwrites_a_tied_partner_unless_it_is_untied(untie):
    model, table, _ = tied()
    if untie:
        model[1].weight = nn.Parameter(model[1].weight.detach().clone())
    se.orthogonal(model[1])
    assert torch.equal(model[0].weight, table) == untie


def test_layers_that_share_their_parametrization_stay_tied():
    model = nn.Sequential(se.orthogonal(nn.Embedding(9, 4)), se.orthogonal(nn.Linear(4, 9)))
    model[1].parametrizations.weight = model[0].parametrizations.weight
    other = moved(copy.deepcopy(model))
    assert torch.equal(other[0].weight, other[1].weight) and defect(other[1].weight) < 1e-6
    assert se.merge(other)[0].weight is other[1].weight


@pytest.mark.parametrize("kind", ["square", "adapter", "operator", "lstm"])
def test_a_parameter_cannot_replace_the_weight(kind):
    layer = build(kind)
    name, W = next(iter(weights(layer).items()))
    with pytest.raises(TypeError, match="plain tensor"):
        setattr(layer, name, nn.Parameter(2 * W))
    assert torch.equal(getattr(layer, name), W)


@pytest.mark.parametrize("kind", ["square", "thin", "gru"])
def test_auto_rebase_leaves_a_weight_that_is_plain_again(kind):
    layer = build(kind)
    optimizer = torch.optim.SGD(layer.parameters(), lr=0)
    se.auto_rebase(layer, optimizer, margin=math.pi)
    for name in list(layer.parametrizations):
        parametrize.remove_parametrizations(layer, name)
    before = copy.deepcopy(weights(layer))
    train(layer, kind, 1, optimizer)
    close(weights(layer), before, 0)


@pytest.mark.parametrize("change", [se.merge, se.rebase])
def test_a_weight_that_is_stored_for_good_does_not_depend_on_max_norm(change):
    layer = moved(build("square"), 3)
    expected = layer.weight.detach()
    with se.use_backend("matmul", max_norm=1):
        assert layer.weight.isnan().all()
        change(layer)
    close(layer.weight, expected, 1e-5)
