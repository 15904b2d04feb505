"""`export_oft`, whose results plain PEFT must load with the same outputs."""

import copy
import doctest
import json
import math
import shutil
import stat
import subprocess
import sys
from pathlib import Path

import peft
import pytest
import safetensors.torch
import torch
from language_models import TOKENS, gpt2, llama, logits
from oracles import close
from peft import OFTConfig, PeftModel
from peft_models import KINDS, STORED, Mixed, generators, stored_base, tuned
from torch import nn

import torch_skewexp as se
from torch_skewexp.peft import ExpOFTConfig, export_oft


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def exported(model, tmp_path, **options):
    model.save_pretrained(tmp_path / "ours", **options)
    before = contents(tmp_path / "ours")
    export_oft(tmp_path / "ours", str(tmp_path / "plain"))
    assert contents(tmp_path / "ours") == before
    assert {path.name for path in tmp_path.iterdir()} <= {"ours", "plain", "base"}
    return tmp_path / "plain"


def test_a_process_without_this_package_gives_the_same_logits(tmp_path):
    llama().save_pretrained(tmp_path / "base")
    base = type(llama()).from_pretrained(tmp_path / "base")
    model = tuned(base, modules_to_save=["norm"], task_type="CAUSAL_LM")
    for parameter in model.parameters():
        parameter.data *= 1.5 if parameter.requires_grad else 1
    torch.save((TOKENS, logits(model)), exported(model, tmp_path) / "expected.pt")
    script = """
import sys, peft, torch, transformers
tokens, expected = torch.load("plain/expected.pt")
for loader in (peft.AutoPeftModelForCausalLM, transformers.AutoModelForCausalLM):
    found = loader.from_pretrained("plain")(tokens).logits
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-4)
assert "torch_skewexp" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


OPTIONS = [
    {},
    {"block_share": True},
    {"r": 2, "oft_block_size": 0},
    {"oft_block_size": 1, "peft_type": "TORCH_SKEWEXP_OFT"},  # This stands for a saved one.
    {"oft_block_size": 2},
    {"coft": True, "eps": 0.3},
    {"coft": True, "eps": 0.3, "block_share": True},
    {"module_dropout": 0.5, "fan_in_fan_out": True, "num_cayley_neumann_terms": 2},
    {"bias": "all", "modules_to_save": ["transposed"]},
    {"bias": "oft_only", "exclude_modules": ["conv"]},
]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("safe_serialization", [True, False])
def test_each_kind_of_layer_and_option(options, safe_serialization, tmp_path):
    base = Mixed()
    model = tuned(
        copy.deepcopy(base), **{"target_modules": KINDS[:3], "oft_block_size": 4} | options
    )
    for parameter in model.parameters():
        parameter.data += 0.2 * torch.randn_like(parameter) * parameter.requires_grad
    folder = exported(model, tmp_path, safe_serialization=safe_serialization)
    served = PeftModel.from_pretrained(base, folder)
    assert type(served.peft_config["default"]) is OFTConfig
    close(served(TOKENS), model(TOKENS), 1e-5)
    close(served.merge_and_unload()(TOKENS), model(TOKENS), 1e-5)


def one_block(angle, dtype=torch.float32):
    torch.manual_seed(0)
    base = nn.Sequential(nn.Linear(8, 3, dtype=dtype))
    model = tuned(copy.deepcopy(base), target_modules=["0"])
    (packed,) = generators(model)
    upper = torch.zeros(8, 8).index_put((*torch.triu_indices(8, 8, 1),), packed[0].float())
    packed.data *= angle / torch.linalg.matrix_norm(2 * (upper - upper.T), 2)
    return base, model


@pytest.mark.parametrize("angle", [0, 1e-6, 3, 3.3, 20])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_angles_on_both_sides_of_a_half_turn(angle, dtype, tmp_path):
    (base, model), x = one_block(angle, dtype), torch.randn(4, 8, dtype=dtype)
    with se.use_backend("matmul", max_norm=1), torch.autocast("cpu"):
        folder = exported(model, tmp_path)
    close(PeftModel.from_pretrained(base, folder)(x), model(x), 300 * torch.finfo(dtype).eps)


def assert_refused(source, tmp_path, error, words):
    before = contents(tmp_path)
    with pytest.raises(error, match=words):
        export_oft(source, tmp_path / "plain")
    assert contents(tmp_path) == before


@pytest.mark.parametrize("angle", [math.pi, math.pi - 1e-4, 3 * math.pi, math.nan])
def test_a_half_turn_or_a_nan_is_refused(angle, tmp_path):
    one_block(angle)[1].save_pretrained(tmp_path / "ours")
    words = (
        "of 0 holds NaN" if math.isnan(angle) else r"of 0 rotates by nearly pi.*merge_and_unload"
    )
    assert_refused(tmp_path / "ours", tmp_path, ValueError, words)


def test_conv1d_layers_are_refused_as_plain_peft_refuses_them(tmp_path):
    with pytest.raises(TypeError, match="not supported"):
        tuned(gpt2(), kind=OFTConfig)
    tuned(gpt2()).save_pretrained(tmp_path / "ours")
    assert_refused(tmp_path / "ours", tmp_path, ValueError, r"Conv1D.*GPT-2.*merge_and_unload")


def test_an_adapter_of_format_1(tmp_path):
    """It does not record its Conv1D, so it exports, and serves a base that has a Linear there."""
    base, expected = stored_base(1)
    linear = nn.Linear(16, 3)
    linear.load_state_dict({"weight": base.transposed.weight.T, "bias": base.transposed.bias})
    base.transposed = linear
    export_oft(STORED / "1", tmp_path / "plain")
    close(PeftModel.from_pretrained(base, tmp_path / "plain")(TOKENS), expected, 1e-5)
    old = shutil.copytree(STORED / "1", tmp_path / "old") / "adapter_model.safetensors"
    tensors = safetensors.torch.load_file(old)
    safetensors.torch.save_file(
        {k.replace("transposed", "c_fc"): T for k, T in tensors.items()}, old
    )
    with pytest.warns(UserWarning, match="Conv1D.*too old"):
        export_oft(old.parent, tmp_path / "second")


def test_other_files_are_kept_but_not_a_trainers_state(tmp_path):
    tuned(llama()).save_pretrained(source := tmp_path / "ours")
    for name in ("tokenizer.json", "optimizer.pt", "trainer_state.json"):
        (source / name).write_text(name)
    (target := tmp_path / "new" / "plain").mkdir(parents=True)
    export_oft(source, target)
    names = {"README.md", "adapter_config.json", "adapter_model.safetensors", "tokenizer.json"}
    assert {path.name for path in target.iterdir()} == names
    assert "skewexp" not in (target / "adapter_config.json").read_text().lower()


def test_bad_sources_and_targets(tmp_path):
    assert_refused(tmp_path / "nothing", tmp_path, FileNotFoundError, "save_pretrained")
    peft.get_peft_model(llama(), peft.LoraConfig()).save_pretrained(tmp_path / "lora")
    assert_refused(tmp_path / "lora", tmp_path, ValueError, "type LORA")
    tuned(llama()).save_pretrained(source := tmp_path / "ours")
    before = contents(tmp_path)
    for target in (source, source / "inner"):
        with pytest.raises(ValueError, match="inside the source"):
            export_oft(source, target)
    for target in (tmp_path / "lora", tmp_path / "lora" / "README.md"):
        with pytest.raises(FileExistsError, match="choose a new one"):
            export_oft(source, target)
    assert contents(tmp_path) == before
    path = source / "adapter_config.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"torch_skewexp_format": 9}))
    assert_refused(source, tmp_path, ValueError, "upgrade torch_skewexp")


def test_a_write_that_fails_leaves_nothing(tmp_path, monkeypatch):
    def disk_is_full(tensors, path, **_):
        path.write_text("half of it")
        raise OSError("no space left")

    tuned(llama()).save_pretrained(tmp_path / "ours")
    monkeypatch.setattr(safetensors.torch, "save_file", disk_is_full)
    assert_refused(tmp_path / "ours", tmp_path, OSError, "no space")


def test_the_example_in_the_docstring(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"ExpOFTConfig": ExpOFTConfig, "export_oft": export_oft, "nn": nn}
    example = doctest.DocTestParser().get_doctest(export_oft.__doc__, names, "", None, 0)
    assert doctest.DocTestRunner().run(example) == (0, 6)


def edited(tmp_path, tensors=lambda found: found, drop=(), options=None, **changes):
    """A saved adapter whose files have been changed, and the model that it came from."""
    model, folder = tuned(llama(), **options or {}), tmp_path / "ours"
    model.save_pretrained(folder)
    path, weights = folder / "adapter_config.json", folder / "adapter_model.safetensors"
    kept = {key: value for key, value in json.loads(path.read_text()).items() if key not in drop}
    path.write_text(json.dumps(kept | changes))
    found = {key: T.clone() for key, T in safetensors.torch.load_file(weights).items()}
    safetensors.torch.save_file(tensors(found), weights)
    return folder, model


def named(tensors, name="default"):
    return {
        k.replace("oft_R.", f"oft_R.{name}."): T.clone() for k, T in tensors.items() if "oft_R" in k
    }


@pytest.mark.parametrize(
    "edit",
    [{"tensors": named}, {"drop": ["eps"], "options": {"coft": True}}],
    ids=["named", "no eps"],
)
def test_whatever_loads_is_exported_with_the_same_outputs(edit, tmp_path):
    folder, model = edited(tmp_path, **edit)
    close(logits(PeftModel.from_pretrained(llama(), folder)), logits(model), 1e-5)
    export_oft(folder, tmp_path / "plain")
    close(logits(PeftModel.from_pretrained(llama(), tmp_path / "plain")), logits(model), 1e-4)


BROKEN = {
    "no generators": (
        {"tensors": lambda T: {k: T[k] for k in T if "oft_R" not in k}},
        "safetensors holds no",
    ),
    "two adapters": ({"tensors": lambda T: named(T) | named(T, "b")}, "several adapters"),
    "empty": (
        {"tensors": lambda T: {k: v.new_zeros(0) for k, v in T.items()}},
        r"of model\..*shape",
    ),
    "no blocks": ({"tensors": lambda T: {k: v[:0] for k, v in T.items()}}, r"of model\..*shape"),
    "cut": (
        {"tensors": lambda T: {k: v[..., 1:].clone() for k, v in T.items()}},
        r"of model\..*shape",
    ),
    "block size": ({"oft_block_size": 4}, r"of model\..*oft_block_size"),
    "shared": ({"block_share": True}, r"of model\..*shape"),
}


@pytest.mark.parametrize("fault", BROKEN)
def test_files_that_do_not_go_together_are_refused(fault, tmp_path):
    edit, words = BROKEN[fault]
    assert_refused(edited(tmp_path, **edit)[0], tmp_path, ValueError, words)


@pytest.mark.skipif(sys.platform == "win32", reason="it has no such modes")
@pytest.mark.parametrize("exists", [False, True])
def test_what_is_private_stays_private(exists, tmp_path):
    (source := edited(tmp_path)[0]).chmod(0o755 if exists else 0o700)
    for path in source.iterdir():
        path.chmod(0o600)
    if exists:
        (tmp_path / "plain").mkdir(0o700)
    export_oft(source, target := tmp_path / "plain")
    assert {stat.S_IMODE(path.stat().st_mode) for path in target.iterdir()} == {0o600}
    assert stat.S_IMODE(target.stat().st_mode) == 0o700


def test_subfolders_are_copied_but_not_other_adapters(tmp_path, monkeypatch):
    source, model = edited(tmp_path)
    model.save_pretrained(source / "checkpoint-3")
    (source / "additional_chat_templates").mkdir()
    (source / "additional_chat_templates" / "tools.jinja").write_text("tools")
    (target := tmp_path / "plain").mkdir()
    monkeypatch.chdir(target)
    export_oft(source, ".")
    assert [path.name for path in Path().iterdir() if path.is_dir()] == [
        "additional_chat_templates"
    ]
    assert Path("additional_chat_templates/tools.jinja").read_text() == "tools"


def test_an_export_is_not_taken_for_one_of_ours(tmp_path):
    model = tuned(llama())
    expected, folder = logits(model), exported(model, tmp_path)
    with pytest.raises(ValueError, match="export_oft with their own configuration"):
        peft.set_peft_model_state_dict(model, peft.load_peft_weights(str(folder)))
    close(logits(model), expected, 0)
    close(logits(PeftModel.from_pretrained(llama(), folder)), expected, 1e-4)
