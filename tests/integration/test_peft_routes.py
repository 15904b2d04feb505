"""Every way to add or load an adapter: through PEFT, transformers and diffusers."""

import json
import logging
import shutil

import peft
import pytest
import torch
import transformers
from architectures import ARCHITECTURES
from language_models import TOKENS, llama, logits
from oracles import close
from peft import OFTConfig, PeftModel
from peft_models import STORED, Mixed, config, generators, stored_base, tuned
from safetensors.torch import load_file, save_file

from torch_skewexp.peft import ExpOFTConfig

WEIGHTS = "adapter_model.safetensors"


class MixedConfig(transformers.PretrainedConfig):
    model_type = "skewexp_mixed"


class MixedModel(transformers.PreTrainedModel, Mixed):
    """The base of the stored adapters, as a model of transformers."""

    config_class, main_input_name = MixedConfig, "ids"

    def __init__(self, config):
        super().__init__(config)
        self.post_init()

    forward = Mixed.forward


class Outputs(transformers.Pipeline):
    _load_tokenizer = _load_processor = _load_image_processor = _load_feature_extractor = False

    def _sanitize_parameters(self):
        return {}, {}, {}

    def preprocess(self, ids):
        return ids

    def _forward(self, ids):
        return self.model(ids)

    def postprocess(self, outputs):
        return outputs


transformers.AutoConfig.register(MixedConfig.model_type, MixedConfig)
transformers.AutoModel.register(MixedConfig, MixedModel)
transformers.pipelines.PIPELINE_REGISTRY.register_pipeline(
    "skewexp-outputs", Outputs, pt_model=transformers.AutoModel
)


def edit_config(folder, **changes):
    path = folder / "adapter_config.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.fixture(params=[1, 2], ids=lambda version: f"format {version}")
def stored(request, tmp_path):
    """A copy of a stored adapter that names its base model's folder, and the right output."""
    base, expected = stored_base(request.param)
    model = MixedModel(MixedConfig())
    model.load_state_dict(base.state_dict())
    model.save_pretrained(tmp_path / "base")
    folder = shutil.copytree(STORED / str(request.param), tmp_path / "adapter")
    mapping = {"base_model_class": "AutoModel", "parent_library": "transformers"}
    edit_config(folder, base_model_name_or_path=str(tmp_path / "base"), auto_mapping=mapping)
    return folder, expected


def base_of(folder, dtype):
    return MixedModel.from_pretrained(folder.with_name("base"), dtype=dtype)


def by_peft_model(folder, dtype):
    return PeftModel.from_pretrained(base_of(folder, dtype), folder)


def with_little_memory(folder, dtype):
    return PeftModel.from_pretrained(base_of(folder, dtype), folder, low_cpu_mem_usage=True)


def by_auto_peft_model(folder, dtype):
    return peft.AutoPeftModel.from_pretrained(folder, dtype=dtype)


def with_state(model, folder):
    peft.set_peft_model_state_dict(model, load_file(folder / WEIGHTS))
    return model


def by_get_peft_model(folder, dtype):
    options = peft.PeftConfig.from_pretrained(folder)
    return with_state(peft.get_peft_model(base_of(folder, dtype), options), folder)


def by_injecting(folder, dtype):
    options = peft.PeftConfig.from_pretrained(folder)
    return with_state(peft.inject_adapter_in_model(options, base_of(folder, dtype)), folder)


def by_add_adapter(folder, dtype):
    (model := base_of(folder, dtype)).add_adapter(peft.PeftConfig.from_pretrained(folder))
    return with_state(model, folder)


def by_load_adapter(folder, dtype):
    (model := base_of(folder, dtype)).load_adapter(str(folder))
    return model


def by_load_adapter_from_memory(folder, dtype):
    model, options = base_of(folder, dtype), peft.PeftConfig.from_pretrained(folder)
    model.load_adapter(peft_config=options, adapter_state_dict=load_file(folder / WEIGHTS))
    return model


def by_from_pretrained(folder, dtype):
    return transformers.AutoModel.from_pretrained(folder, dtype=dtype)


def by_pipeline(folder, dtype):
    return transformers.pipeline("skewexp-outputs", str(folder), dtype=dtype, device="cpu").model


def by_resuming(folder, dtype):
    """The Trainer resumes from a folder that holds only the adapter, and takes a step of zero."""
    options = config(target_modules=["table", "conv", "linear", "transposed"], oft_block_size=4)
    model = peft.get_peft_model(base_of(folder, dtype), options)

    class Summing(transformers.Trainer):
        def compute_loss(self, model, inputs, **_):
            return model(TOKENS).sum()

    settings = {"max_steps": 1, "learning_rate": 0, "save_strategy": "no", "disable_tqdm": True}
    arguments = transformers.TrainingArguments(
        folder.with_name("run"), use_cpu=True, report_to=[], **settings
    )
    transformers.TrainerState(train_batch_size=1).save_to_json(folder / "trainer_state.json")
    Summing(model, arguments, train_dataset=[{"ids": TOKENS}]).train(str(folder))
    return model


ROUTES = [
    by_peft_model,
    with_little_memory,
    by_auto_peft_model,
    by_get_peft_model,
    by_injecting,
    by_add_adapter,
    by_load_adapter,
    by_load_adapter_from_memory,
    by_from_pretrained,
    by_pipeline,
    by_resuming,
]


@pytest.fixture
def log(caplog, monkeypatch):
    """What transformers reports, which it does not otherwise pass on to pytest."""
    monkeypatch.setattr(logging.getLogger("transformers"), "propagate", True)
    return caplog


@pytest.mark.parametrize("route", ROUTES)
def test_a_stored_adapter_loads_in_silence(stored, route, log):
    folder, expected = stored
    close(route(folder, torch.float32).eval()(TOKENS), expected, 1e-6)
    assert "UNEXPECTED" not in log.text and "MISSING" not in log.text


@pytest.mark.parametrize("route", ROUTES)
def test_generators_stay_in_single_precision_and_are_never_rounded(stored, route):
    folder, _ = stored
    found = torch.cat([p.flatten() for p in generators(route(folder, torch.bfloat16))])
    saved = [
        T.flatten() for key, T in load_file(folder / WEIGHTS).items() if key.endswith("weight")
    ]
    close(found.sort().values, torch.cat(saved).sort().values, 0)


@pytest.mark.parametrize("where", ["the tensors", "the configuration"])
@pytest.mark.parametrize("route", ROUTES)
def test_a_later_format_is_refused(stored, route, where):
    folder, _ = stored
    if where == "the configuration" and route is not by_resuming:  # A Trainer never reads it.
        edit_config(folder, torch_skewexp_format=3)
    else:
        tensors = {
            k.replace("format_2", "format_3"): T for k, T in load_file(folder / WEIGHTS).items()
        }
        tensors |= {key: torch.tensor([3]) for key in tensors if key.endswith(".format")}
        save_file(tensors, folder / WEIGHTS)
    with pytest.raises(ValueError, match=r"format 3.*upgrade torch_skewexp"):
        route(folder, torch.float32)


@pytest.mark.parametrize("route", ROUTES)
def test_weights_with_no_mark_are_refused(stored, route):
    folder, expected = stored
    tensors = {key: T for key, T in load_file(folder / WEIGHTS).items() if key.endswith("weight")}
    save_file(tensors, folder / WEIGHTS)
    with pytest.raises(ValueError, match=r"not saved with ExpOFTConfig.*\(model\) \| weights"):
        route(folder, torch.float32)
    model = peft.get_peft_model(
        base_of(folder, torch.float32), peft.PeftConfig.from_pretrained(folder)
    )
    peft.set_peft_model_state_dict(model, peft.get_peft_model_state_dict(model) | tensors)
    close(model(TOKENS), expected, 1e-6)


@pytest.mark.parametrize("order", [["plain", "ours"], ["ours", "plain"]], ids=str)
@pytest.mark.parametrize("route", ["load_adapter", "add_adapter"])
def test_ours_and_pefts_own_each_keep_their_map(order, route, tmp_path):
    kinds, expected, model = {"plain": OFTConfig, "ours": ExpOFTConfig}, {}, llama()
    for name in order:
        alone = tuned(llama(), kind=kinds[name])
        expected[name] = logits(alone)
        alone.save_pretrained(tmp_path / name)
        if route == "load_adapter":
            model.load_adapter(str(tmp_path / name), name)
        else:
            model.add_adapter(config(kinds[name]), name)
            peft.set_peft_model_state_dict(model, load_file(tmp_path / name / WEIGHTS), name)
    assert (expected["ours"] - expected["plain"]).abs().max() > 0.01
    for name in order:
        model.set_adapter(name)
        close(logits(model), expected[name], 1e-5)
        marks = [key for key in model.get_adapter_state_dict(name) if "torch_skewexp" in key]
        assert bool(marks) == (name == "ours")
    with pytest.raises(ValueError, match="saved with ExpOFTConfig"):
        model.load_adapter(str(tmp_path / "ours"), "wrong", peft_config=config(OFTConfig))


def test_other_adapters_load_beside_ours_as_ever(tmp_path, log):
    other = peft.get_peft_model(llama(), peft.LoraConfig(init_lora_weights=False))
    other.save_pretrained(tmp_path)
    (model := llama()).add_adapter(config(target_modules=["up_proj"]))
    model.load_adapter(str(tmp_path), "other")
    model.set_adapter("other")
    close(logits(model), logits(other), 1e-6)
    assert "UNEXPECTED" not in log.text


@pytest.mark.parametrize("unload", ["merge_and_unload", "unload"])
def test_an_unloaded_model_holds_nothing_of_ours(unload, tmp_path):
    torch.save(getattr(tuned(llama()), unload)(), tmp_path / "model.pt")
    assert b"torch_skewexp" not in (tmp_path / "model.pt").read_bytes()


def test_state_dicts_can_be_averaged_and_scaled():
    first, second = tuned(llama()), tuned(llama())
    for generator in generators(second):
        generator.data.normal_(std=0.1)
    a, b = (peft.get_peft_model_state_dict(model) for model in (first, second))
    changes = [lambda x, y: torch.stack([x, y]).mean(0), lambda x, y: 2 * x, lambda x, y: x - y]
    for change in changes:
        model = tuned(llama())
        peft.set_peft_model_state_dict(model, {key: change(a[key], b[key]) for key in a})
        close(generators(model), [*map(change, generators(first), generators(second))], 0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_diffusers(dtype):
    def adapted(*kinds):
        torch.manual_seed(0)
        unet = ARCHITECTURES["UNet"]()[0].to(dtype)
        for kind in kinds:
            options = config(kind, target_modules=["to_q", "to_v", "conv1"], oft_block_size=4)
            unet.add_adapter(options, kind.__name__)
        return unet

    def denoised(unet):
        image, text = (
            torch.arange(32.0).sin().view(1, 2, 4, 4),
            torch.ones(1, 3, 8).cumsum(-1).cos(),
        )
        return unet(image.to(dtype), 3, text.to(dtype)).sample

    trained, name = adapted(ExpOFTConfig), "ExpOFTConfig"
    denoised(trained).sum().backward()
    assert {p.grad.dtype for p in generators(trained)} == {torch.float32}
    state = peft.get_peft_model_state_dict(trained, adapter_name=name)
    loaded = adapted(OFTConfig, ExpOFTConfig)
    assert not torch.equal(denoised(loaded), denoised(trained))
    peft.set_peft_model_state_dict(loaded, state, name)
    close(denoised(loaded), denoised(trained), 0)
    with pytest.raises(ValueError, match="upgrade torch_skewexp"):
        peft.set_peft_model_state_dict(
            loaded, {k.replace("_2", "_3"): T for k, T in state.items()}, name
        )
