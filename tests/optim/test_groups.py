"""`param_groups` and `orthogonalize_`, on PyTorch's modules and on real architectures."""

import copy
import math

import pytest
import torch
from architectures import ARCHITECTURES
from extras import needs
from language_models import gpt2, gradients, llama
from oracles import C128, F64, close, defect
from step_oracle import contract
from torch import nn

import torch_skewexp as se


def layouts(groups):
    """For each name, its blocks, their axis and whether it is flattened, or None if it is plain."""
    found = {}
    for group in groups:
        layout = tuple(group.get(key) for key in ("blocks", "blocks_dim", "flatten"))
        found |= {
            name: layout if group.get("orthogonal", True) else None for name, _ in group["params"]
        }
    return found


def test_each_kind_of_module_is_cut_into_its_matrices():
    model = nn.ModuleDict(
        {
            "linear": nn.Linear(4, 6),
            "conv": nn.Conv2d(4, 6, 3, groups=2),
            "transposed": nn.ConvTranspose1d(4, 6, 3),
            "attention": nn.MultiheadAttention(4, 2),
            "cross": nn.MultiheadAttention(4, 2, kdim=3, vdim=5),
            "lstm": nn.LSTM(3, 5, proj_size=2),
            "cell": nn.GRUCell(3, 5),
            "norm": nn.LayerNorm((4, 4)),
            "bilinear": nn.Bilinear(3, 3, 3),
            "scalar": nn.Linear(1, 1),
        }
    )
    found = layouts(se.param_groups(model, keep_gram=True))
    assert found.keys() == dict(model.named_parameters()).keys()
    whole = ["linear.weight", "attention.out_proj.weight", "cross.out_proj.weight"]
    whole += ["lstm.weight_hr_l0", *(f"cross.{part}_proj_weight" for part in "qkv")]
    expected = dict.fromkeys(whole, (1, 0, False))
    expected |= {"conv.weight": (2, 0, True), "transposed.weight": (1, 0, True)}
    expected |= dict.fromkeys(["lstm.weight_ih_l0", "lstm.weight_hh_l0"], (4, 0, False))
    expected |= dict.fromkeys(
        ["attention.in_proj_weight", "cell.weight_ih", "cell.weight_hh"], (3, 0, False)
    )
    assert {name: layout for name, layout in found.items() if layout} == expected


def test_embeddings_and_heads_stay_plain_and_what_is_frozen_is_left_out():
    model = llama()
    model.model.layers[0].mlp.up_proj.requires_grad_(False)
    found = layouts(se.param_groups(model, exclude=["*.1.self_attn.*"]))
    assert "model.layers.0.mlp.up_proj.weight" not in found
    assert found["lm_head.weight"] is found["model.embed_tokens.weight"] is None
    assert found["model.layers.1.self_attn.q_proj.weight"] is None
    assert sum(map(bool, found.values())) == 14 - 1 - 4
    tied = nn.Sequential(nn.Linear(4, 9), nn.Embedding(9, 4))
    tied[1].weight = tied[0].weight
    assert not any(layouts(se.param_groups(tied)).values())


def test_gpt2_has_its_queries_keys_and_values_side_by_side():
    found = layouts(se.param_groups(gpt2(), keep_gram=True))
    assert found["transformer.h.0.attn.c_attn.weight"] == (3, 1, False)
    assert found["transformer.h.0.mlp.c_fc.weight"] == (1, 0, False)


def test_from_scratch_each_head_of_queries_and_keys_is_a_matrix():
    found = layouts(se.param_groups(llama()))
    blocks = [found[f"model.layers.0.self_attn.{part}_proj.weight"][0] for part in "qkvo"]
    assert blocks == [2, 2, 1, 1]
    assert layouts(se.param_groups(gpt2()))["transformer.h.0.attn.c_attn.weight"] == (6, 1, False)
    assert layouts(se.param_groups(nn.MultiheadAttention(8, 4)))["in_proj_weight"] == (12, 0, False)
    whole = layouts(se.param_groups(llama(), blocks=1))
    assert set(whole.values()) == {None, (1, 0, False)}


def test_a_stack_of_experts_is_a_batch():
    kind = needs("transformers").MixtralForCausalLM
    sizes = {"vocab_size": 20, "hidden_size": 16, "intermediate_size": 8, "num_hidden_layers": 1}
    model = kind(kind.config_class(**sizes, num_attention_heads=2, num_key_value_heads=2))
    optimizer = se.OrthogonalMuon(se.orthogonalize_(se.param_groups(model)))
    gradients(model), optimizer.step()
    assert defect(model.model.layers[0].mlp.experts.down_proj) < 1e-6


def test_the_parameters_of_adapters_stay_plain():
    peft = needs("peft")
    model = peft.get_peft_model(llama(), peft.LoraConfig(target_modules=["q_proj"]))
    (group,) = se.param_groups(model)
    assert group["orthogonal"] is False and len(group["params"]) == 4


@pytest.mark.parametrize("name", ARCHITECTURES)
def test_any_architecture_trains_from_scratch_or_from_its_own_weights(name):
    model, call = ARCHITECTURES[name]()
    model = model.double().eval()
    before = copy.deepcopy(model.state_dict())
    kept = se.param_groups(model, keep_gram=True)
    close(model.state_dict(), before, 0)
    for groups in (kept, se.param_groups(model)):
        optimizer = se.OrthogonalMuon(se.orthogonalize_(groups), lr=1e-6, adam_lr=0)
        optimizer.zero_grad()
        (loss := call(model).sin().sum()).backward()
        optimizer.step()
        assert call(model).sin().sum() < loss


def test_a_pattern_that_matches_nothing_and_a_lazy_module_are_refused():
    with pytest.raises(ValueError, match=r"such as '\*bias\*'"):
        se.param_groups(nn.Sequential(nn.Linear(2, 2)), exclude=["bias"])
    with pytest.raises(ValueError, match="forward pass first"):
        se.param_groups(nn.LazyLinear(3))
    with pytest.raises(TypeError, match="Module"):
        se.param_groups(nn.Linear(2, 2).parameters())


@pytest.mark.parametrize("dtype", [F64, C128, torch.float32, torch.bfloat16], ids=str)
def test_orthogonalize_gives_each_block_its_polar_factor(device, dtype):
    shapes = [(6, 4), (2, 3, 7), (5, 5), (4,)]
    weights = [nn.Parameter(torch.randn(shape, dtype=dtype).to(device)) for shape in shapes]
    before = [weight.detach().cpu().to(C128).clone() for weight in weights]
    options = [{"blocks": 2, "gain": 3}, {}, {"keep_gram": True}, {"orthogonal": False}]
    groups = [{"params": iter([W]), **keys} for W, keys in zip(weights, options, strict=True)]
    optimizer = se.OrthogonalSGD(se.orthogonalize_(iter(groups)))
    assert [group["params"] for group in optimizer.param_groups] == [[W] for W in weights]
    for place, (shape, gain) in enumerate([((2, 3, 4), 3), ((2, 3, 7), 1)]):
        U, _, Vh = torch.linalg.svd(before[place].view(shape), full_matrices=False)
        before[place] = (gain * U @ Vh).view(shapes[place])
    rounding = 2**-8 if dtype == torch.bfloat16 else contract(weights[0])
    close([W.detach().cpu().to(C128) for W in weights], before, 3 * rounding)


def test_orthogonalize_takes_named_parameters_and_zeros():
    layer = nn.Linear(3, 5, bias=False)
    nn.init.zeros_(layer.weight)
    assert se.orthogonalize_(layer.named_parameters()) == [("weight", layer.weight)]
    assert defect(layer.weight) < 1e-6


@pytest.mark.parametrize(
    ("bad", "message"),
    [(torch.ones(3), "only matrices"), (torch.full((2, 2), math.nan), "NaN"), ("W", "not str")],
)
def test_orthogonalize_refuses_before_it_changes_anything(bad, message):
    good = nn.Parameter(torch.ones(3, 3))
    with pytest.raises((ValueError, TypeError), match=message):
        se.orthogonalize_([good, bad])
    assert (good == 1).all()
    with pytest.raises(TypeError, match="param_groups"):
        se.orthogonalize_(nn.Linear(2, 2))
