"""`ExpOFTConfig`, on the real PEFT, transformers and bitsandbytes."""

import copy
import dataclasses
import doctest
import pickle
from pathlib import Path

import peft
import pytest
import torch
import transformers
from counting import saved_by
from extras import needs
from language_models import TOKENS, gpt2, gradients, llama, logits
from oracles import F64, close, daleckii_krein, dense
from peft import OFTConfig, PeftModel, get_peft_model
from peft_models import KINDS, Mixed, config, generators, tuned
from torch import nn

import torch_skewexp as se
from torch_skewexp._math.layouts import PACKED_HALF
from torch_skewexp.peft import ExpOFTConfig


@pytest.mark.parametrize(
    "options",
    [{}, {"block_share": True}, {"r": 2, "oft_block_size": 0}, {"coft": True, "eps": 0.3}],
    ids=str,
)
def test_each_kind_of_layer_and_option(device, options):
    base, ids = Mixed().to(device, F64), TOKENS.to(device)
    model = tuned(copy.deepcopy(base), target_modules=KINDS, **{"oft_block_size": 4} | options)
    y, before = model(ids) + 0 * model(ids), base(ids)
    for kind in KINDS:
        layer, W = getattr(model, kind), getattr(base, kind).weight.data
        (packed,), n = generators(layer), layer.oft_block_size["default"]
        blocks = daleckii_krein(dense(packed.detach().cpu(), n, PACKED_HALF))
        R = torch.block_diag(*blocks.expand(layer.r["default"], n, n)).to(device)
        if kind == "transposed":
            W.copy_(R @ W)
        else:
            W.copy_((W.flatten(1) @ (R if kind == "table" else R.T)).view_as(W))
        assert "coft" not in options or packed.norm() <= 0.3
    close(y, base(ids), 1e-13)
    assert all(gradient.any() for gradient in torch.autograd.grad(y.sum(), generators(model)))
    for safe in (False, True):
        model.merge_adapter(safe_merge=safe)
        close(model(ids), y, 1e-13)
        model.unmerge_adapter()
        with model.disable_adapter():
            close(model(ids), before, 1e-13)
        y = model(ids)


def test_the_example_in_the_docstring():
    names, runner = {"ExpOFTConfig": ExpOFTConfig, "nn": nn}, doctest.DocTestRunner()
    example = doctest.DocTestParser().get_doctest(ExpOFTConfig.__doc__, names, "", None, 0)
    assert runner.run(example) == (0, 4)


def test_it_agrees_with_pefts_map_to_second_order():
    ours, theirs = tuned(llama().double()), tuned(llama().double(), kind=OFTConfig)
    errors = []
    for _ in range(2):
        for p in generators(ours):
            p.data /= 10
        theirs.load_state_dict(ours.state_dict())
        errors.append((logits(ours) - logits(theirs)).abs().max())
    assert 500 < errors[0] / errors[1] < 2000


@pytest.mark.parametrize(
    "options",
    [{}, {"block_share": True}, {"oft_block_size": 64}],
    ids=["8 blocks", "shared", "one"],
)
def test_dropout_makes_each_block_the_identity_on_its_own(options):
    base = nn.Sequential(nn.Linear(64, 3))
    model = tuned(base, target_modules=["0"], module_dropout=0.1, **options)
    rotation, x = model.base_model.model[0].oft_R["default"], torch.randn(5, 64)
    whole, blocks, rates = rotation(x), 64 // rotation.block_size, []
    with se.cached(model.train()):
        for _ in range(1000):
            y = rotation(x)
            dropped = (y == x).view(5, blocks, -1).all(-1).all(0)
            close(y, torch.where(dropped.repeat_interleave(64 // blocks), x, whole), 1e-6)
            rates.append(dropped.float().mean())
    assert 0.07 < torch.stack(rates).mean() < 0.13


def test_dropout_can_be_switched_off_as_trainers_do():
    model = tuned(llama(), module_dropout=0.5)
    expected = logits(model)
    assert not torch.equal(logits(model.train()), expected)
    for module in model.modules():
        if isinstance(module, nn.Dropout):
            module.p = 0
    close(logits(model), expected, 1e-6)


def test_the_options_that_choose_modules():
    options = {
        "target_modules": ["c_attn", "c_fc"],
        "exclude_modules": ["c_fc"],
        "bias": "oft_only",
    }
    options |= {"layers_to_transform": 1, "layers_pattern": "h", "modules_to_save": ["ln_f"]}
    model = tuned(gpt2(), fan_in_fan_out=True, task_type="CAUSAL_LM", **options)
    assert [name.split("transformer.")[1] for name in gradients(model)] == [
        "h.1.attn.c_attn.base_layer.bias",
        "h.1.attn.c_attn.oft_R.default.weight",
        "ln_f.modules_to_save.default.weight",
        "ln_f.modules_to_save.default.bias",
    ]


def test_no_option_is_unaccounted_for():
    tested = Path(__file__).read_text()
    own = set(OFTConfig.__annotations__)
    assert own <= {field.name for field in dataclasses.fields(ExpOFTConfig)}
    assert [name for name in own if f'"{name}"' not in tested and f"{name}=" not in tested] == []


def test_the_options_of_the_cayley_map_change_nothing():
    found = tuned(llama(), use_cayley_neumann=False, num_cayley_neumann_terms=3)
    close(logits(found), logits(tuned(llama())), 0)
    with pytest.raises(ValueError, match="module_dropout"):
        config(module_dropout=2)


@pytest.mark.parametrize("safe", [False, True])
def test_merging_does_not_depend_on_max_norm(safe):
    model = tuned(Mixed(), target_modules=KINDS, oft_block_size=4)
    for generator in generators(model):
        nn.init.normal_(generator, std=3)
    expected = model(TOKENS)
    with se.use_backend("matmul", max_norm=4):
        assert model(TOKENS).isnan().any()
        model.merge_adapter(safe_merge=safe)
        model.unmerge_adapter()
        merged = model.merge_and_unload(safe_merge=safe)
    close(merged(TOKENS), expected, 1e-5)


def test_a_layer_that_it_cannot_take_or_an_input_of_the_wrong_width():
    with pytest.raises(TypeError, match=r"Target module Conv1d.* is not supported"):
        tuned(nn.Sequential(nn.Conv1d(8, 8, 1)), target_modules=["0"])
    with pytest.raises(ValueError, match="4 features, and must have 8"):
        tuned(nn.Sequential(nn.Linear(8, 8)), target_modules=["0"])(torch.ones(2, 4))


@pytest.mark.parametrize("make", [llama, gpt2])
def test_saving_loading_copying_and_merging(make, tmp_path):
    start = tuned(make(), init_weights=True)
    close(logits(start), logits(make()), 0)
    make().save_pretrained(tmp_path / "base")
    model = tuned(type(make()).from_pretrained(tmp_path / "base"), task_type="CAUSAL_LM")
    expected = logits(model)
    assert not torch.allclose(expected, logits(start), atol=0.1)
    model.save_pretrained(folder := tmp_path / "adapter")
    for loaded in (
        PeftModel.from_pretrained(make(), folder),
        PeftModel.from_pretrained(make(), folder, low_cpu_mem_usage=True),
        peft.AutoPeftModelForCausalLM.from_pretrained(folder),
        transformers.AutoModelForCausalLM.from_pretrained(folder),
        pickle.loads(pickle.dumps(copy.deepcopy(model))),
    ):
        close(logits(loaded), expected, 0)
    assert model.get_model_status().peft_types == {"default": "TORCH_SKEWEXP_OFT"}
    tokens = model.generate(TOKENS, max_new_tokens=4, do_sample=False, pad_token_id=19)
    with torch.autocast("cpu"):
        merged = model.merge_and_unload()
    close(logits(merged), expected, 1e-4)
    assert torch.equal(
        merged.generate(TOKENS, max_new_tokens=4, do_sample=False, pad_token_id=19), tokens
    )


def test_the_methods_of_transformers_itself(tmp_path):
    model = llama()
    model.add_adapter(config())
    model.save_pretrained(tmp_path)
    close(logits(PeftModel.from_pretrained(llama(), tmp_path)), logits(model), 0)
    model.delete_adapter("default")
    close(logits(model), logits(llama()), 0)


def test_mixed_models_and_hot_swapping_refuse_it(tmp_path):
    from peft.utils.hotswap import hotswap_adapter

    with pytest.raises(ValueError, match="not compatible"):
        get_peft_model(llama(), config(), mixed=True)
    (model := tuned(llama())).save_pretrained(tmp_path)
    with pytest.raises(ValueError, match="Hotswapping only supports"):
        hotswap_adapter(model, tmp_path, "default")


def test_several_adapters(tmp_path):
    model = tuned(gpt2())
    first = logits(model)
    model.add_adapter("other", config(oft_block_size=4))
    model.set_adapter("other")
    second = logits(model.eval())
    model.save_pretrained(tmp_path)
    loaded = PeftModel.from_pretrained(gpt2(), tmp_path)
    loaded.load_adapter(tmp_path / "other", "other")
    close(logits(loaded), first, 0)
    loaded.set_adapter("other")
    close(logits(loaded), second, 0)
    with loaded.disable_adapter():
        close(logits(loaded), logits(gpt2()), 0)
    loaded.base_model.set_adapter(["default", "other"])
    both = logits(loaded)
    assert not any(torch.allclose(both, one, atol=0.1) for one in (first, second))
    close(logits(loaded.merge_and_unload()), both, 1e-4)


def test_merging_keeps_the_singular_values_at_large_generators():
    base = nn.Sequential(nn.Linear(256, 256))
    model = tuned(copy.deepcopy(base), target_modules=["0"], oft_block_size=32)
    nn.init.normal_(*generators(model))
    before, after = (
        torch.linalg.svdvals(m[0].weight.double()) for m in (base, model.merge_and_unload())
    )
    close(after, before, 1e-6)


@pytest.mark.parametrize("reentrant", [False, True])
def test_gradient_checkpointing_and_cached(reentrant, exponentials):
    model = tuned(llama().double()).train()
    expected = gradients(model)
    exponentials.clear()
    with se.cached(model), torch.no_grad():
        close(logits(model), logits(model), 0)
    assert len(exponentials) == len(expected)
    with se.cached(model):
        close(gradients(model), expected, 1e-6)
    model.gradient_checkpointing_enable({"use_reentrant": reentrant})
    model.enable_input_require_grads()
    with se.cached(model):
        close(gradients(model), expected, 1e-6)


def test_compiled_with_no_graph_break():
    torch.compiler.reset()
    model = tuned(Mixed().double(), target_modules=KINDS, oft_block_size=4)
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    losses = (f(TOKENS).sin().sum() for f in (compiled, model))
    close(*(torch.autograd.grad(loss, generators(model)) for loss in losses), 1e-12)


def test_trainer_resumes(tmp_path):
    def trained(kind, resume=None):
        model = get_peft_model(llama(), config(kind, init_weights=True, task_type="CAUSAL_LM"))
        options = {"max_steps": 6, "save_steps": 3, "learning_rate": 0.03, "use_cpu": True}
        arguments = transformers.TrainingArguments(
            tmp_path, gradient_checkpointing=True, report_to=[], disable_tqdm=True, **options
        )
        data = [{"input_ids": row, "labels": row} for row in TOKENS]
        transformers.Trainer(model, arguments, train_dataset=data).train(resume)
        return model.eval()

    whole, halfway = trained(ExpOFTConfig), str(tmp_path / "checkpoint-3")
    assert whole(TOKENS, labels=TOKENS).loss < 0.5 * llama()(TOKENS, labels=TOKENS).loss
    close(logits(trained(ExpOFTConfig, halfway)), logits(whole), 1e-5)
    with pytest.raises(ValueError, match="OFT checkpoint"):
        trained(OFTConfig, halfway)


def test_bfloat16():
    model, single = tuned(llama().bfloat16()), tuned(llama().bfloat16().float())
    single.load_state_dict(model.state_dict())
    assert {gradient.dtype for gradient in gradients(model).values()} == {torch.float32}
    close(logits(model).float(), logits(single), 0.15)
    layer = model.model.model.layers[0].mlp.up_proj
    x = torch.randn(3, 16).bfloat16().requires_grad_()
    kept = x, layer.base_layer.weight, *generators(layer)
    assert saved_by(lambda: layer(x)).keys() == {tensor.data_ptr() for tensor in kept}
    close(logits(model.merge_and_unload()).float(), logits(single), 0.15)


def test_half_precision_generators_only_on_request_and_with_a_warning():
    with pytest.warns(UserWarning, match="stalls.*float32"):
        model = get_peft_model(llama().bfloat16(), config(), autocast_adapter_dtype=False)
    assert {generator.dtype for generator in generators(model)} == {torch.bfloat16}
    with pytest.warns(UserWarning, match="stalls.*float32"):
        tuned(llama()).train().bfloat16()
    assert generators(tuned(llama()).bfloat16())[0].dtype == torch.bfloat16


@pytest.mark.parametrize("bits", [4, 8])
def test_quantized_weights(bits, tmp_path):
    needs("bitsandbytes")

    def quantized():
        options = transformers.BitsAndBytesConfig(**{f"load_in_{bits}bit": True})
        load = transformers.AutoModelForCausalLM.from_pretrained
        return load(tmp_path / "base", quantization_config=options, device_map="cpu")

    def distance(found, expected):
        return (found - expected).norm() / expected.norm()

    llama(64).save_pretrained(tmp_path / "base")
    model = tuned(peft.prepare_model_for_kbit_training(quantized()))
    assert model.model.model.layers[0].mlp.up_proj.base_layer.weight.itemsize == 1
    model.save_pretrained(tmp_path / "adapter")
    twin = PeftModel.from_pretrained(
        quantized().dequantize(), tmp_path / "adapter", is_trainable=True
    )
    found, expected = (torch.cat([*gradients(m.train()).values()]) for m in (model, twin))
    assert distance(found, expected) < (1e-4 if bits == 4 else 0.5)  # 8 bits round the inputs too
    loaded = PeftModel.from_pretrained(quantized(), tmp_path / "adapter")
    before = logits(loaded)
    assert distance(before, logits(twin)) < 0.2
    assert (
        distance(logits(loaded.merge_and_unload()), before)
        < distance(logits(quantized()), before) / 1.5
    )
