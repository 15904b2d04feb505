"""The libraries that people train and load models with, on tiny models."""

import copy
import math
from functools import partial

import pytest
import torch
from extras import needs
from layer_kinds import build, moved, train
from oracles import close, defect, with_angles
from torch import nn

import torch_skewexp as se

N, STEPS = 6, 60
pytestmark = pytest.mark.filterwarnings("error:.*(base point|auto_rebase)")


class Chase(nn.Module):
    """A layer that must turn by 3 radians in two planes, which takes it to the conjugate locus."""

    def __init__(self):
        super().__init__()
        self.layer = se.orthogonal(nn.Linear(N, N, bias=False))
        self.start = self.layer.weight.detach()
        self.target = self.start @ se.expm(with_angles([3, 2.9], N).float())

    def forward(self, x):
        return {"loss": (self.layer(x) - x @ self.target.T).square().sum() / x.numel() * N**2}

    def check(self):
        state = self.layer.parametrizations.weight
        X = state.original.detach().tril()
        assert not torch.equal(state[0].base, self.start)
        assert se.conjugate_distance(X - X.T) >= math.pi / 2 and defect(self.layer.weight) < 1e-5
        close(self.layer.weight, self.target, 0.1)


def fit(model, optimizer, backward=torch.Tensor.backward, steps=STEPS):
    for _ in range(steps):
        backward(model(torch.eye(N))["loss"])
        optimizer.step()
        optimizer.zero_grad()


def sgd(model):
    return torch.optim.SGD(model.parameters(), lr=0.1, momentum=0.5)


@pytest.mark.parametrize("when", ["before", "after"])
def test_accelerate(when):
    from accelerate import Accelerator

    accelerator, model = Accelerator(cpu=True), Chase()
    optimizer = sgd(model)
    if when == "before":
        handle = se.auto_rebase(model, optimizer)
    model, optimizer = accelerator.prepare(model, optimizer)
    if when == "after":
        handle = se.auto_rebase(model, optimizer)
    fit(model, optimizer, accelerator.backward)
    model.check()
    handle.remove()
    far = moved(model.layer, 3).parametrizations.weight.original.detach().clone()
    optimizer.step()
    assert torch.equal(model.layer.parametrizations.weight.original, far)


@pytest.mark.parametrize("where", ["configure_optimizers", "on_train_start"])
def test_lightning(where, tmp_path):
    import lightning

    class Task(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = Chase()

        def training_step(self, batch):
            return self.model(batch)

        def configure_optimizers(self):
            optimizer = sgd(self)
            if where == "configure_optimizers":
                se.auto_rebase(self, optimizer)
            return optimizer

        def on_train_start(self):
            if where == "on_train_start":
                se.auto_rebase(self, self.optimizers())

    task, quiet = Task(), {"logger": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=1, default_root_dir=tmp_path, **quiet)
    trainer.fit(task, torch.utils.data.DataLoader([torch.eye(N)] * STEPS, batch_size=None))
    task.model.check()
    loaded = Task.load_from_checkpoint(trainer.checkpoint_callback.best_model_path)
    close(loaded.model.layer.weight, task.model.layer.weight, 0)


def test_trainer(tmp_path):
    from transformers import Trainer, TrainerCallback, TrainingArguments

    class Rebase(TrainerCallback):
        def on_train_begin(self, *_, model, optimizer, **__):
            se.auto_rebase(model, optimizer)

    model = Chase()
    arguments = TrainingArguments(
        tmp_path, max_steps=2 * STEPS, learning_rate=0.1, use_cpu=True, report_to=[]
    )
    data = [{"x": torch.eye(N)}] * 8
    Trainer(model, arguments, train_dataset=data, callbacks=[Rebase()]).train()
    model.check()


@pytest.mark.parametrize("name", ["AdamW", "RAdam", "SGD", "wrapped SGD"])
@pytest.mark.parametrize("accelerated", [False, True])
def test_schedule_free(name, accelerated):
    import schedulefree
    from accelerate import Accelerator

    model, rate = Chase(), 0.5 if name == "RAdam" else 0.1
    if name.startswith("wrapped"):
        optimizer = schedulefree.ScheduleFreeWrapper(torch.optim.SGD(model.parameters(), lr=rate))
    else:
        optimizer = getattr(schedulefree, name + "ScheduleFree")(model.parameters(), lr=rate)
    optimizer.train()
    outer = Accelerator(cpu=True).prepare_optimizer(optimizer) if accelerated else optimizer
    se.auto_rebase(model, outer)
    base = model.layer.parametrizations.weight[0].base
    for _ in range(5 * STEPS):
        before = base.clone()
        fit(model, outer, steps=1)
        if not torch.equal(base, before):  # every iterate must now refer to the new base
            optimizer.eval()
            close(model.layer.weight, base, 1e-5)
            optimizer.train()
    optimizer.eval()
    model.check()


def test_an_optimizer_of_other_parameters():
    layer = build("square")
    optimizer = sgd(copy.deepcopy(layer))
    se.auto_rebase(layer, optimizer)
    with pytest.warns(UserWarning, match="trains no orthogonal layer"):
        optimizer.step()
    optimizer.step()


def test_a_wrapper_stops_when_removed():
    from schedulefree import ScheduleFreeWrapper

    layer = build("square")
    optimizer, base = ScheduleFreeWrapper(sgd(layer)), layer.weight.detach()
    optimizer.train()
    se.auto_rebase(layer, optimizer, margin=math.pi).remove()
    train(layer, "square", 2, optimizer)
    assert torch.equal(layer.parametrizations.weight[0].base, base)


def tiny_llama(tied=False):
    from transformers import LlamaConfig, LlamaForCausalLM

    class Orthogonalized(LlamaForCausalLM):
        def __init__(self, config):
            super().__init__(config)
            block = self.model.layers[0]
            se.orthogonal(block.self_attn.q_proj), se.orthogonal(block.mlp.up_proj)
            se.rotation_adapter(block.self_attn.o_proj, 4)

    sizes = {"vocab_size": 20, "hidden_size": 8, "intermediate_size": 20, "num_hidden_layers": 1}
    config = LlamaConfig(**sizes, num_attention_heads=2, tie_word_embeddings=tied)
    return config, LlamaForCausalLM, Orthogonalized


TOKENS = torch.arange(12).view(2, 6)


@pytest.mark.parametrize("kind", [torch.float32, torch.float64])
def test_from_pretrained(kind, tmp_path):
    config, _, orthogonalized = tiny_llama()
    model = moved(orthogonalized(config))
    model.save_pretrained(tmp_path)
    loaded = orthogonalized.from_pretrained(tmp_path, dtype=kind)
    close(loaded(TOKENS).logits.float(), model(TOKENS).logits, 1e-6)


@pytest.mark.filterwarnings("default")
def test_from_pretrained_with_no_bases_in_the_file(tmp_path):
    config, plain, orthogonalized = tiny_llama()
    plain(config).save_pretrained(tmp_path)
    with pytest.raises(ValueError, match=r"base point.*never set"):
        orthogonalized.from_pretrained(tmp_path)(TOKENS)


def test_a_merged_language_model_with_a_tied_head(tmp_path):
    config, plain, _ = tiny_llama(tied=True)
    model = plain(config)
    table = model.get_input_embeddings().weight.detach().clone()
    moved(se.rotation_adapter(model.lm_head))
    model.tie_weights()
    expected = model(TOKENS).logits
    se.merge(model).config.tie_word_embeddings = False
    model.save_pretrained(tmp_path)
    loaded = plain.from_pretrained(tmp_path)
    close(loaded(TOKENS).logits, expected, 1e-6)
    assert torch.equal(loaded.get_input_embeddings().weight, table)


def by_bitsandbytes(name, placed):
    bitsandbytes = needs("bitsandbytes")

    options = {"has_fp16_weights": False} if name == "Linear8bitLt" else {}
    layer = getattr(bitsandbytes.nn, name)(64, 64, **options)
    return layer.to("cpu") if placed else layer


def by_torchao():
    needs("torchao")
    from torchao.quantization import Int8WeightOnlyConfig, quantize_

    quantize_(
        model := nn.Sequential(nn.Linear(64, 64)), Int8WeightOnlyConfig(set_inductor_config=False)
    )
    return model[0]


def in_float8():
    return nn.Linear(4, 4).to(torch.float8_e4m3fn)


QUANTIZED = {
    f"{name}-{placed}": partial(by_bitsandbytes, name, placed)
    for name in ("Linear4bit", "Linear8bitLt")
    for placed in (False, True)
} | {"torchao": by_torchao, "float8": in_float8}


@pytest.mark.parametrize("name", QUANTIZED)
@pytest.mark.parametrize("call", [se.rotation_adapter, se.orthogonal])
def test_quantized_layers_are_refused_at_once(name, call):
    layer = QUANTIZED[name]()
    kind, weight = type(layer), layer.weight
    with pytest.raises(TypeError, match=r"quantized.*PEFT"):
        call(layer)
    assert type(layer) is kind and layer.weight is weight
