"""`merge`, and weights that are tied."""

import contextlib
import copy
import math

import pytest
import torch
from language_models import gpt2, logits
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


@pytest.mark.parametrize("orthogonal_map", [None, "householder"])
@pytest.mark.parametrize("place", [0, 1])
def test_orthogonal_refuses_a_tied_weight_until_it_is_untied(orthogonal_map, place):
    model, table, _ = tied()
    layer = model[place]
    with pytest.raises(ValueError, match=r"tied to \w+\.weight.*detach\(\)\.clone"):
        se.orthogonal(layer, orthogonal_map=orthogonal_map)
    assert torch.equal(layer.weight, table) and layer.weight is model[1 - place].weight
    layer.weight = nn.Parameter(layer.weight.detach().clone())
    assert defect(se.orthogonal(layer, orthogonal_map=orthogonal_map).weight) < 1e-6
    assert torch.equal(model[1 - place].weight, table)


def test_an_optimizer_or_a_deleted_module_is_no_tie():
    model = tied()[0]
    head, model[0].cycle = model[1], [model[0]]
    optimizer = torch.optim.SGD(head.parameters(), 0.1)
    del model
    before = se.orthogonal(head).weight.detach()
    head(torch.randn(2, 4)).sin().sum().backward(), optimizer.step()
    assert not torch.equal(head.weight, before)


@pytest.mark.parametrize("keep", [True, False])
def test_remove_parametrizations_leaves_a_tied_partner_alone(keep):
    model, table, tokens = tied()
    plain, adapted = model(tokens), moved(se.rotation_adapter(model[1]))(model[0](tokens))
    with pytest.raises(ValueError, match=r"already parametrized: call torch_skewexp\.merge"):
        se.rotation_adapter(model[1])
    parametrize.remove_parametrizations(model[1], "weight", leave_parametrized=keep)
    close(model(tokens), adapted if keep else plain, 1e-6)
    assert torch.equal(model[0].weight, table) and (model[0].weight is model[1].weight) != keep


def test_remove_parametrizations_leaves_a_layer_that_shares_them_alone():
    first, second = moved(build("square")), build("square")
    second.parametrizations.weight = first.parametrizations.weight
    expected = first.weight.detach()
    parametrize.remove_parametrizations(second, "weight")
    close([first.weight, second.weight], [expected] * 2, 0)


@pytest.mark.parametrize(
    "names", [["transformer.wte"], ["lm_head"], ["transformer.wte", "lm_head"]], ids=str
)
def test_tying_again_and_resizing_in_transformers(names):
    model = gpt2()
    for name in names:
        moved(se.rotation_adapter(model.get_submodule(name)))
    expected, size = logits(model), model.config.vocab_size
    model.tie_weights()
    close(logits(model), expected, 0)
    if "transformer.wte" in names:
        with pytest.raises(TypeError, match=r"num_embeddings cannot change.*merge"):
            model.resize_token_embeddings(48)
        close(logits(model), expected, 0)
        se.merge(model).config.tie_word_embeddings = False
    model.resize_token_embeddings(48)
    close(logits(model)[..., :size], expected, 1e-4)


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
