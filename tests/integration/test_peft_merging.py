"""Merging `ExpOFTConfig` adapters loses nothing, and unmerging gives the base back exactly."""

import copy
import math

import pytest
import torch
import transformers
from counting import counting
from extras import needs
from language_models import TOKENS, gpt2, llama, logits
from oracles import close
from peft import OFTConfig, inject_adapter_in_model
from peft_models import KINDS, Mixed, config, generators, tuned
from torch import nn

import torch_skewexp as se

pytestmark = pytest.mark.filterwarnings("ignore:.*(tie_word_emb|Already|already)")


def mixed(dtype=torch.float64, **options):
    return tuned(Mixed().to(dtype), target_modules=KINDS, oft_block_size=4, **options)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32], ids=str)
def test_the_base_comes_back_exactly_after_any_number_of_merges(dtype):
    model = mixed(dtype)
    before = {name: p.clone() for name, p in model.named_parameters() if "oft_" not in name}
    identities = list(map(id, model.parameters()))
    for _ in range(50):
        model.merge_adapter()
        assert not torch.equal(
            model.linear.base_layer.weight, before["base_model.model.linear.base_layer.weight"]
        )
        for generator in generators(
            model
        ):  # As when new ones arrive during reinforcement learning.
            generator.data.normal_(std=0.1)
        model.unmerge_adapter()
    close({name: model.get_parameter(name) for name in before}, before, 0)
    assert list(map(id, model.parameters())) == identities


@pytest.mark.parametrize("change", ["write", "cast"])
def test_a_change_to_a_merged_weight_is_kept(change):
    model = mixed(torch.float32)
    model.merge_adapter()
    for kind in KINDS if change == "write" else ():
        getattr(model, kind).base_layer.weight.data.mul_(1.25)
    expected = (model.double() if change == "cast" else model)(TOKENS)
    model.unmerge_adapter()
    close(model(TOKENS), expected, 2e-5)


def test_merging_goes_block_by_block_and_unloading_keeps_no_copy():
    model = tuned(nn.Sequential(nn.Linear(8192, 4)), target_modules=["0"], oft_block_size=4)
    layer = model.get_base_model()[0]
    with counting() as counter:
        model.merge_adapter(), model.unmerge_adapter(), model.merge_adapter()
        model.merge_and_unload()
    assert counter.largest <= 8192 * 4 and layer.unmerged is None


@pytest.mark.parametrize("order", [["default", "other"], ["other", "default"]], ids=str)
def test_adapters_that_are_merged_one_at_a_time(order):
    model = mixed()
    model.add_adapter("other", config(target_modules=KINDS, oft_block_size=2))
    model.base_model.set_adapter(["default", "other"])
    expected, state = model(TOKENS), copy.deepcopy(model.state_dict())
    for name in order:
        model.merge_adapter([name])
    close(model(TOKENS), expected, 1e-13)
    model.unmerge_adapter()
    close(model.state_dict(), state, 0)


def test_pefts_own_adapter_in_the_same_layer_merges_too():
    model = Mixed()
    for name, options in (("plain", {"kind": OFTConfig}), ("ours", {})):
        inject_adapter_in_model(
            config(target_modules=KINDS[:3], oft_block_size=4, **options), model, name
        )
    layers = [getattr(model, kind) for kind in KINDS[:3]]
    for layer in layers:
        layer.set_adapter(["plain", "ours"])
    expected = model(TOKENS)
    for layer in layers:
        layer.merge()
    close(model(TOKENS), expected, 1e-5)
    model.double()
    for layer in layers:
        layer.unmerge()
    close(model(TOKENS).float(), expected, 1e-5)


@pytest.mark.parametrize("targets", [["wte"], ["lm_head"], ["wte", "lm_head"]], ids=str)
def test_tied_weights(targets, tmp_path):
    model = tuned(gpt2(), target_modules=targets)
    expected, count = logits(model), len(list(model.parameters()))
    model.merge_adapter()
    close(logits(model), expected, 1e-4)
    model.unmerge_adapter()
    close(logits(model), expected, 0)
    assert len(list(model.parameters())) == count
    model.merge_and_unload().save_pretrained(tmp_path)
    close(logits(transformers.AutoModelForCausalLM.from_pretrained(tmp_path)), expected, 1e-4)


def test_a_module_that_is_also_called_with_no_adapter():
    layer, x = nn.Linear(8, 8), torch.randn(2, 8)
    model = tuned(nn.Sequential(layer, layer), target_modules=["0"])
    expected = model(x)
    close(model.merge_and_unload()(x), expected, 1e-6)


def test_dropout_has_no_part_in_a_merge():
    model = mixed(module_dropout=0.9)
    expected = model(TOKENS)
    close(model.train().merge_and_unload()(TOKENS), expected, 1e-13)


@pytest.mark.parametrize("method", ["merge_adapter", "merge_and_unload"])
def test_an_adapter_with_a_nan_is_refused_before_any_layer_is_merged(method):
    model = mixed()
    generators(model)[-1].data[0, 0] = math.nan
    state = copy.deepcopy(model.state_dict())
    with pytest.raises(ValueError, match=r"NaNs.*'default' of transposed"):
        getattr(model, method)()
    torch.testing.assert_close(model.state_dict(), state, rtol=0, atol=0, equal_nan=True)


def test_our_merge_names_pefts():
    model = mixed()
    expected = model(TOKENS)
    with pytest.raises(ValueError, match="merge_and_unload"):
        se.merge(model)
    close(se.merge(model.merge_and_unload())(TOKENS), expected, 1e-13)


@pytest.mark.parametrize("bits", [4, 8])
def test_a_quantized_base_comes_back_exactly(bits, tmp_path):
    needs("bitsandbytes")
    llama(64).save_pretrained(tmp_path)
    options = transformers.BitsAndBytesConfig(**{f"load_in_{bits}bit": True})
    load = transformers.AutoModelForCausalLM.from_pretrained
    model = tuned(load(tmp_path, quantization_config=options, device_map="cpu"))
    expected = logits(model)
    for _ in range(2):
        model.merge_adapter()
        assert not torch.equal(logits(model), expected)
        model.unmerge_adapter()
        close(logits(model), expected, 0)
