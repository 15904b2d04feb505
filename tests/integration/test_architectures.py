"""Both kinds of adapter, on every layer that they take, in models of real architectures."""

import copy

import pytest
import torch
from architectures import ARCHITECTURES
from oracles import close
from peft import PeftModel, get_peft_model
from torch import nn
from transformers.pytorch_utils import Conv1D

import torch_skewexp as se
from torch_skewexp.peft import ExpOFTConfig

pytestmark = pytest.mark.filterwarnings("ignore:.*(Invalid `oft|tie_word_emb|no longer tied)")


def layers_in_use(model, call, kinds):
    """The names of the layers whose weight the output depends on."""
    model = copy.deepcopy(model).requires_grad_()
    layers = {name: m for name, m in model.named_modules() if isinstance(m, kinds)}
    for layer in layers.values():  # A tied weight would get the gradient of its partner.
        layer.weight = nn.Parameter(layer.weight.detach().clone())
    call(model).sin().sum().backward()
    used = (name for name, layer in layers.items() if layer.weight.grad is not None)
    return [name for name in used if getattr(layers[name], "groups", 1) == 1]


class ByPeft:
    kinds = nn.Linear, nn.Conv2d, nn.Embedding, Conv1D

    def adapt(base, names):
        return get_peft_model(base, ExpOFTConfig(oft_block_size=4, target_modules="|".join(names)))

    def reload(model, base, names, folder):
        model.save_pretrained(folder)
        return PeftModel.from_pretrained(base, folder)

    def merge(model):
        return model.merge_and_unload()


class ByOurs:
    kinds = *ByPeft.kinds, nn.Conv1d
    merge = se.merge

    def adapt(base, names):
        for name in names:
            se.rotation_adapter(base.requires_grad_(False).get_submodule(name), 4)
        for name, parameter in base.named_parameters():
            parameter.requires_grad_(name.endswith(".generator"))
        return base

    def reload(model, base, names, folder):
        torch.save(model.state_dict(), folder / "state.pt")
        ByOurs.adapt(base, names).load_state_dict(torch.load(folder / "state.pt"))
        return base


@pytest.mark.parametrize("adapter", [ByPeft, ByOurs])
@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_adapters_on_a_real_architecture(architecture, adapter, tmp_path):
    base, call = ARCHITECTURES[architecture]()
    names = layers_in_use(base.double().eval(), call, adapter.kinds)
    model, start = adapter.adapt(copy.deepcopy(base), names).eval(), call(base)
    # Several of these models compute their norms or their softmax in float32.
    tolerance = 1e-5 * start.abs().max().item()
    close(call(model), start, 1e-6 * tolerance)

    generators = [parameter for parameter in model.parameters() if parameter.requires_grad]
    for generator in generators:
        generator.data.normal_(std=0.2)
    expected = call(model.train())
    assert len(generators) == len(names) and (expected - start).abs().max() > 1000 * tolerance
    assert all(G.any() for G in torch.autograd.grad(expected.sin().sum(), generators))

    with torch.no_grad():
        close(call(model.eval()), expected, tolerance)
        loaded = adapter.reload(model, copy.deepcopy(base), names, tmp_path).eval()
        close(call(loaded), expected, tolerance)
        close(call(adapter.merge(loaded)), expected, tolerance)
