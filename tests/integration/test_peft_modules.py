"""`ExpOFTConfig` on modules that have a `forward` of their own, or whose parents read them."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import peft
import pytest
import torch
from extras import needs
from language_models import TOKENS, gpt2, llama, logits
from oracles import F64, close, daleckii_krein, dense
from peft import PeftModel, get_peft_model
from peft_models import config, generators, tuned
from torch import nn
from torch.nn.utils import parametrizations, prune

from torch_skewexp._math.layouts import PACKED_HALF


def rotation_of(layer):
    (packed,), n = generators(layer), layer.oft_block_size["default"]
    return torch.block_diag(*daleckii_krein(dense(packed.detach(), n, PACKED_HALF)))


def with_rotated_weights(base, model):
    """A plain copy of the base, whose weights have been rotated by hand."""
    base = copy.deepcopy(base)
    for name in model.targeted_module_names:
        plain, R = base.get_submodule(name), rotation_of(model.base_model.model.get_submodule(name))
        R = R if isinstance(plain, nn.Embedding) else R.T
        plain.weight.data.copy_((plain.weight.flatten(1) @ R).view_as(plain.weight))
    return base


@pytest.mark.parametrize("mode", [torch.no_grad, torch.enable_grad])
def test_a_transformer_encoder_whose_fast_path_reads_the_weights(mode):
    layer = nn.TransformerEncoderLayer(8, 2, 16, batch_first=True, dtype=F64)
    base, x = nn.TransformerEncoder(layer, 2).eval(), torch.randn(2, 3, 8, dtype=F64)
    model = tuned(copy.deepcopy(base), target_modules=["linear1", "linear2", "out_proj"])
    with mode():
        close(y := model(x), with_rotated_weights(base, model)(x), 1e-12)
    if y.requires_grad:
        assert all(G.any() for G in torch.autograd.grad(y.sin().sum(), generators(model)))


class StandardizedConv(nn.Conv2d):
    def forward(self, x):
        W = self.weight - self.weight.mean((1, 2, 3), keepdim=True)
        return nn.functional.conv2d(nn.functional.pad(x, (0, 1, 0, 1)), W, self.bias)


class SquashedLinear(nn.Linear):
    def forward(self, x, scale=2):
        return scale * nn.functional.linear(x.relu(), self.weight.tanh(), self.bias)


class ShiftedEmbedding(nn.Embedding):
    def forward(self, ids):
        return super().forward(ids + 1) + torch.arange(8)


MODULES = {
    "conv": lambda: (StandardizedConv(2, 3, 2, dtype=F64), torch.randn(1, 2, 4, 4, dtype=F64)),
    "linear": lambda: (SquashedLinear(8, 3, dtype=F64), torch.randn(2, 8, dtype=F64)),
    "table": lambda: (ShiftedEmbedding(5, 8, dtype=F64), torch.arange(3)),
}


@pytest.mark.parametrize("kind", MODULES)
def test_a_subclass_runs_its_own_forward(kind):
    module, x = MODULES[kind]()
    base, calls = nn.Sequential(module), []
    close(tuned(copy.deepcopy(base), target_modules=["0"], init_weights=True)(x), base(x), 0)
    model = tuned(copy.deepcopy(base), target_modules=["0"])
    expected, inner = with_rotated_weights(base, model)(x), model.get_base_model()
    hook = inner[0].base_layer.register_forward_hook(lambda *args: calls.append(args[2]))
    close([model(x)], [expected], 1e-13), close(calls, [expected], 1e-13)
    hook.remove()
    with ThreadPoolExecutor(4) as pool:
        close(list(pool.map(model, [x] * 200)), [expected] * 200, 1e-13)
    torch.compiler.reset()
    close(torch.compile(inner, fullgraph=True, backend="aot_eager")(x), expected, 1e-13)
    close(model.merge_and_unload()(x), expected, 1e-13)


def test_a_subclass_keeps_what_its_forward_and_its_hooks_record():
    class Recording(nn.Linear):
        def forward(self, x):
            self.calls, self.last = self.calls + 1, x
            vars(self).pop("warm_up", None)
            return super().forward(x)

    module, x = Recording(8, 3, dtype=F64), torch.randn(2, 8, dtype=F64)
    module.calls, module.warm_up, weight = 0, True, module.weight
    module.register_forward_hook(lambda module, _, output: setattr(module, "output", output))
    model = tuned(nn.Sequential(module), target_modules=["0"])
    model(x)
    assert model(x) is module.output
    assert module.calls == 2
    assert module.last is x
    assert module.weight is weight
    assert not {"warm_up", "forward"} & vars(module).keys()


@pytest.mark.parametrize("kind", MODULES)
@pytest.mark.parametrize("tool", ["weight_norm", "prune", "offload"])
def test_a_base_whose_weight_is_computed_or_loaded_for_each_call(kind, tool):
    module, x = MODULES[kind]()
    base = nn.Sequential(copy.deepcopy(module))
    if tool == "weight_norm":
        parametrizations.weight_norm(module)
    elif tool == "prune":
        prune.identity(module, "weight")
    model = tuned(nn.Sequential(module), target_modules="0")
    expected = with_rotated_weights(base, model)(x)
    if tool == "offload":
        needs("accelerate").cpu_offload(module, "cpu")
        assert module.weight.is_meta
    close(model(x), expected, 1e-13)
    if tool != "offload":
        with pytest.raises(ValueError, match=r"weight of 0 is computed.*remove_parametrizations"):
            model.merge_and_unload()
        (prune.remove if tool == "prune" else nn.utils.parametrize.remove_parametrizations)(
            module, "weight"
        )
        close(model.merge_and_unload()(x), expected, 1e-13)


def test_channels_last():
    base, x = nn.Sequential(nn.Conv2d(4, 3, 2, dtype=F64)), torch.randn(2, 4, 5, 5, dtype=F64)
    model = tuned(copy.deepcopy(base), target_modules=["0"])
    expected = with_rotated_weights(base, model)(x)
    model.to(memory_format=torch.channels_last)
    close(y := model(x), expected, 1e-13)
    assert y.is_contiguous(memory_format=torch.channels_last)
    model.merge_adapter(), model.unmerge_adapter()
    close(model.merge_and_unload()(x), expected, 1e-13)


def test_a_new_adapter_keeps_the_dtype_that_autocast_gives():
    base, x = nn.Sequential(nn.Linear(8, 3)), torch.randn(2, 8)
    model = tuned(copy.deepcopy(base), target_modules=["0"], init_weights=True)
    with torch.autocast("cpu"):
        close(model(x), base(x), 0)


def test_mixing_adapters_in_a_batch_is_refused():
    model = tuned(llama(), task_type="CAUSAL_LM")
    for call in (model, model.generate):
        with pytest.raises(ValueError, match=r"adapter_names.*disable_adapter"):
            call(TOKENS, adapter_names=["default", "__base__"])
    with model.disable_adapter():
        close(logits(model), logits(llama()), 0)


def test_a_new_adapter_keeps_the_mode_of_the_model():
    model = get_peft_model(llama().eval(), config(module_dropout=0.5))
    model.add_adapter("other", config(module_dropout=0.5))
    (native := llama().eval()).add_adapter(config(module_dropout=0.5))
    close(logits(native), logits(native), 0)
    for name in ("default", "other"):
        model.set_adapter(name)
        close(logits(model), logits(model), 0)
    assert not torch.equal(logits(model.train()), logits(model))
    model.add_adapter("third", config(module_dropout=0.5)), model.set_adapter("third")
    assert not torch.equal(logits(model), logits(model))


@pytest.mark.filterwarnings("ignore:Invalid")
@pytest.mark.parametrize(
    "options", [{"oft_block_size": 32}, {"r": 64, "oft_block_size": 0}], ids=str
)
def test_blocks_of_one_are_refused_and_the_model_stays_as_it_was(options):
    base = nn.Sequential(nn.Linear(128, 67), nn.Linear(67, 2))
    before, options = pickle.dumps(base), options | {"target_modules": ["0", "1"]}
    with pytest.raises(ValueError, match=r"^1 has 67 inputs.*exclude_modules.*oft_block_size=67"):
        tuned(base, **options)
    assert str(base) == str(pickle.loads(before)) and not hasattr(base, "peft_config")
    assert all(parameter.requires_grad for parameter in base.parameters())
    assert len(generators(tuned(copy.deepcopy(base), target_modules=["1"], oft_block_size=67))) == 1
    model = tuned(base, exclude_modules=["1"], **options)
    keys = model.state_dict().keys()
    with pytest.raises(ValueError, match="blocks of 1"):
        model.add_adapter("other", config(**options))
    assert model.state_dict().keys() == keys and list(model.peft_config) == ["default"]


def test_a_key_mapping(tmp_path):
    model = tuned(nn.ModuleDict({"old": nn.Linear(8, 2)}), target_modules=["old"])
    model.save_pretrained(tmp_path)
    renamed = peft.PeftConfig.from_pretrained(tmp_path)
    renamed.target_modules = ["new"]
    base = nn.ModuleDict({"new": nn.Linear(8, 2)})
    loaded = PeftModel.from_pretrained(base, tmp_path, config=renamed, key_mapping={"old": "new"})
    close(generators(loaded), generators(model), 0)


@pytest.mark.filterwarnings("ignore:Model has `tie")
@pytest.mark.parametrize("targets", [["wte"], ["lm_head"], ["wte", "lm_head"]], ids=str)
def test_tying_the_weights_again_changes_nothing(targets):
    model = tuned(gpt2(), target_modules=targets)
    expected = logits(model)
    model.tie_weights()
    close(logits(model), expected, 0)
