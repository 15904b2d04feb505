"""Random programs that use a few layers as training code does, for the differential test.

A program depends on its seed alone, never on a computed value. So two runs of it take the same
actions, and must observe the same outputs and gradients.
"""

import contextlib
import copy
import random
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from extras import Conv1D
from layer_kinds import circular
from torch import nn
from torch.nn.utils import parametrize, prune

import torch_skewexp as se


class Kind(NamedTuple):
    make: Callable
    shape: tuple  # of one item of the input
    call: Callable = lambda layer, x: layer(x)
    # Whether a backward pass may still run after the layer's parameters have been written.
    outlives_writes: bool = False


def conv1d(inputs, outputs):
    return Conv1D(outputs, inputs)


def orthogonal(make, *sizes, name="weight", **options):
    return lambda: se.orthogonal(make(*sizes), name, **options)


def adapter(make, *sizes):
    return lambda: se.rotation_adapter(make(*sizes), 4)


def linear(inputs, outputs, make=nn.Linear, **options):
    return Kind(orthogonal(make, inputs, outputs, **options), (inputs,), outlives_writes=True)


def look_up(table, x):
    return table((x.real.abs() * 10).long() % table.num_embeddings)


def attend(attention, x):
    return attention(x, x, x)[0]


def first_output(rnn, x):
    return rnn(x)[0]


def loop(cell, x):
    return cell(x, cell(x, cell(x)))


class Halving(nn.Linear):
    """Its forward pass edits the weight that it has read."""

    def forward(self, x):
        return nn.functional.linear(x, self.weight.mul_(0.5), self.bias)


def with_dropout():
    layer = se.orthogonal(nn.Linear(5, 5))
    return parametrize.register_parametrization(layer, "weight", nn.Dropout())


def hooked():
    layer = se.orthogonal(nn.Linear(5, 5))
    layer.parametrizations.weight.register_forward_hook(lambda _, __, W: W * torch.rand(()))
    return layer


def pruned():
    layer = se.orthogonal(nn.Linear(5, 5))
    prune.random_unstructured(layer.parametrizations.weight, "original", 0.3)
    return layer


def clipped():
    layer = se.orthogonal(nn.Linear(5, 5))
    layer.parametrizations.weight.original.register_hook(lambda gradient: gradient.clamp(-1, 1))
    return layer


def by_peft(make, *sizes, **options):
    from peft import inject_adapter_in_model

    from torch_skewexp.peft import ExpOFTConfig

    config = ExpOFTConfig(oft_block_size=4, target_modules=["0"], **options)
    return inject_adapter_in_model(config, nn.Sequential(make(*sizes)))


COMPLEX = partial(nn.Linear, dtype=torch.complex64)
# The sizes lie on both sides of each threshold: closed forms end at n = 4, SIMD lanes at n = 64, a
# weight is thin beyond n = 2k, and a layer can be matrix-free from a few hundred on.
KINDS = {
    **{f"square {n}": linear(n, n) for n in (2, 4, 5, 64, 65, 448)},
    **{f"Conv1D {n}": linear(n, n, conv1d) for n in (5, 448)},
    **{f"unitary {n}": linear(n, n, COMPLEX) for n in (2, 3, 40)},
    "tall": linear(3, 6),
    "thin": linear(3, 7),
    "wide": linear(11, 3),
    "wide Conv1D": linear(3, 11, conv1d),
    "thin unitary": linear(2, 7, COMPLEX),
    "blocks": linear(6, 6, blocks=2),
    "blocks of columns": linear(4, 12, conv1d, blocks=3, blocks_dim=1),
    "no base": linear(5, 5, use_trivialization=False),
    "thin with no base": linear(7, 2, use_trivialization=False),
    "cayley": Kind(orthogonal(nn.Linear, 5, 5, orthogonal_map="cayley"), (5,)),
    "own forward": linear(5, 5, Halving),
    "stacked": Kind(with_dropout, (5,)),
    "hooked": Kind(hooked, (5,)),
    "pruned": Kind(pruned, (5,)),
    "clipped": Kind(clipped, (5,)),
    "bilinear": Kind(orthogonal(nn.Bilinear, 4, 4, 3), (4,), lambda layer, x: layer(x, x)),
    "embedding": Kind(orthogonal(nn.Embedding, 8, 8), (3,), look_up),
    "max_norm": Kind(orthogonal(partial(nn.Embedding, max_norm=0.5), 8, 8), (3,), look_up),
    "kernel": Kind(orthogonal(nn.Conv1d, 2, 4, 2), (2, 4)),
    "operator": Kind(lambda: circular(2, 3, 3, padding=1), (2, 4, 4)),
    "strided": Kind(lambda: circular(2, 5, 3, 2, 1), (2, 4, 4)),
    "transposed": Kind(lambda: se.orthogonal_conv(nn.ConvTranspose2d(3, 2, 3, 2)), (3, 3, 3)),
    "rnn": Kind(orthogonal(nn.RNN, 3, 5, name="weight_hh_l0"), (2, 3), first_output),
    "lstm": Kind(orthogonal(nn.LSTM, 2, 5, name="weight_ih_l0"), (2, 2), first_output),
    "cell": Kind(orthogonal(nn.GRUCell, 3, 4, name="weight_hh"), (3,), loop),
    "attention": Kind(
        orthogonal(nn.MultiheadAttention, 4, 2, name="in_proj_weight", blocks=3), (2, 4), attend
    ),
    "adapter": Kind(adapter(nn.Linear, 8, 6), (8,)),
    "adapter with a short block": Kind(adapter(nn.Linear, 7, 20), (7,)),
    "adapter on Conv1D": Kind(adapter(conv1d, 8, 8), (8,)),
    "adapter on Conv2d": Kind(adapter(partial(nn.Conv2d, groups=2), 10, 4, 2), (10, 3, 3)),
    "adapter on Embedding": Kind(adapter(nn.Embedding, 9, 7, 1), (3,), look_up),
    "PEFT": Kind(partial(by_peft, nn.Linear, 8, 6), (8,)),
    "PEFT on Conv1D": Kind(partial(by_peft, conv1d, 8, 8), (8,)),
    "PEFT with dropout": Kind(partial(by_peft, nn.Linear, 8, 6, module_dropout=0.5), (8,)),
    "PEFT with coft": Kind(partial(by_peft, nn.Linear, 8, 6, coft=True, eps=0.1), (8,)),
}
CANNOT_BE_ASSIGNED = ("no base", "stacked", "pruned", "operator", "strided", "transposed", "PEFT")
GRAD_MODES = [torch.enable_grad] * 4 + [torch.no_grad, torch.inference_mode]


def in_precision(layer, real):
    is_complex = next(layer.parameters()).is_complex()
    return layer.to(real.to_complex() if is_complex else real)


class Program:
    """Two layers of one kind, which `cached` can batch, and a third of any kind."""

    def __init__(self, kind, seed, real=torch.float64):
        torch.manual_seed(seed)
        self.draw = random.Random(f"{kind} {seed}")
        small = [name for name in KINDS if "448" not in name]
        self.kinds = [kind, kind, self.draw.choice(small)]
        self.model = nn.ModuleList(in_precision(KINDS[name].make(), real) for name in self.kinds)
        self.trainable = [[p for p in m.parameters() if p.requires_grad] for m in self.model]
        for parameters in self.trainable:
            for parameter in parameters:
                parameter.data += torch.randn_like(parameter) / (2 * parameter.shape[-1] ** 0.5)
        self.contexts = contextlib.ExitStack()
        self.pending = []  # losses that await a backward pass, each with the layers it came from
        self.history, self.observed = [], []

    def run(self, actions, length):
        with self.contexts:
            self.enter_cached()
            self.forward()  # This uses the cache even if the first action leaves it.
            for action in self.draw.choices(actions, k=length):
                self.history.append(action.__name__)
                action(self)
                if action not in (Program.forward, Program.backward):
                    self.forward()
            while self.pending:
                self.backward()
        return self.observed

    def observe(self, *tensors):
        copies = [None if tensor is None else tensor.detach().clone() for tensor in tensors]
        self.observed.append((" > ".join(self.history), copies))

    def before_writing(self, places):
        fragile = {place for place in places if not KINDS[self.kinds[place]].outlives_writes}
        self.pending = [(loss, used) for loss, used in self.pending if not fragile & used]

    def weight_name(self, place):
        return next(iter(getattr(self.model[place], "parametrizations", ())), None)

    def enter_cached(self):
        self.contexts.enter_context(se.cached(self.model))

    def leave_cached(self):
        self.contexts.close()

    def forward(self):
        places = self.draw.choices(range(3), k=self.draw.choice([1, 1, 2, 3]))
        loss, modes = 0, [torch.inference_mode] if torch.is_inference_mode_enabled() else GRAD_MODES
        with self.draw.choice(modes)():
            for place in places:
                layer, kind = self.model[place], KINDS[self.kinds[place]]
                like, batch_size = next(layer.parameters()), self.draw.choice([1, 3, 40])
                x = torch.randn(batch_size, *kind.shape, dtype=like.dtype)
                y = kind.call(layer, x.requires_grad_(self.draw.random() < 0.3))
                self.observe(y, torch.tensor(float(y.requires_grad)))
                loss = loss + y.sin().real.mean()
        if loss.requires_grad:
            self.pending.append((loss, set(places)))

    def backward(self):
        if not self.pending:
            return
        loss, places = self.pending.pop(self.draw.randrange(len(self.pending)))
        retain = self.draw.random() < 0.3
        loss.backward(retain_graph=retain)
        self.pending += [(loss, places)] * retain
        self.observe(*(parameter.grad for parameter in self.model.parameters()))

    def second_derivative(self):
        """The gradient of a penalty on one gradient, which the other layers have no part in."""
        parameters = [p for p in self.model.parameters() if p.requires_grad]
        if not self.pending or not parameters or "clipped" in self.kinds:
            return
        loss = self.pending.pop()[0]
        gradients = torch.autograd.grad(loss, parameters, create_graph=True, allow_unused=True)
        self.observe(*gradients)
        if first := [g for g in gradients if g is not None and g.requires_grad][:1]:
            penalty = first[0].abs().square().sum()
            self.observe(*torch.autograd.grad(penalty, parameters, allow_unused=True))

    def zero_grad(self):
        self.model.zero_grad()

    def freeze_or_unfreeze(self):
        for parameter in self.trainable[self.draw.randrange(3)]:
            parameter.requires_grad_(not parameter.requires_grad)

    def step(self):
        """A weight is read between the backward pass and the step, as a logger would read it."""
        self.forward(), self.backward(), self.forward()
        self.before_writing(range(3))
        is_complex = any(parameter.is_complex() for parameter in self.model.parameters())
        option = "foreach" if is_complex else self.draw.choice(["fused", "fused", "foreach"])
        make = self.draw.choice([torch.optim.SGD, partial(torch.optim.AdamW, eps=0.01)])
        optimizer = make(self.model.parameters(), lr=0.01, **{option: True})
        if self.draw.random() < 0.3:
            optimizer.register_step_pre_hook(lambda *_: self.read())
            optimizer.register_step_post_hook(lambda *_: self.read())
        optimizer.step()

    def read(self):
        for place, layer in enumerate(self.model):
            if name := self.weight_name(place):
                self.observe(getattr(layer, name))

    def edit_a_weight_that_was_read(self):
        place, through_data = self.draw.randrange(3), self.draw.random() < 0.5
        if name := self.weight_name(place):
            other, weight = getattr(self.model[place], name), getattr(self.model[place], name)
            with torch.no_grad():
                (weight.data if through_data else weight).mul_(3)
            self.observe(other, weight)

    def assign(self):
        place = self.draw.randrange(3)
        if not any(word in self.kinds[place] for word in CANNOT_BE_ASSIGNED):
            self.before_writing([place])
            layer, name = self.model[place], self.weight_name(place)
            setattr(layer, name, torch.randn_like(getattr(layer, name)))

    def load(self):
        self.before_writing(range(3))
        state = copy.deepcopy(self.model.state_dict())
        for name, _ in self.model.named_parameters():
            state[name] *= 0.9
        self.model.load_state_dict(state)

    def replace_the_data(self):
        """As `torch.nn.utils.vector_to_parameters` does."""
        self.pending.clear()
        for parameter in self.model[self.draw.randrange(3)].parameters():
            parameter.data = 0.9 * parameter.data

    def cast_and_cast_back(self):
        """The values first go on a grid, so that two runs cannot round in different directions."""
        self.pending.clear()
        layer = self.model[self.draw.randrange(3)]
        self.model.zero_grad()
        for parameter in layer.parameters():
            parameter.data = torch.randn_like(parameter) / (2 * parameter.shape[-1] ** 0.5)
        self.read()
        in_precision(in_precision(layer, torch.float32), torch.float64)

    def rebase(self):
        if "pruned" not in self.kinds:
            self.before_writing(range(3))
            se.rebase(self.model)


SERVING = [
    Program.forward,
    Program.read,
    Program.edit_a_weight_that_was_read,
    Program.assign,
    Program.load,
    Program.cast_and_cast_back,
    Program.rebase,
]
TRAINING = [
    *SERVING,
    *[Program.forward, Program.backward] * 4,
    *[Program.step, Program.freeze_or_unfreeze, Program.zero_grad, Program.enter_cached] * 2,
    Program.leave_cached,
    Program.second_derivative,
    Program.replace_the_data,
]


def train(kind, seed):
    return Program(kind, seed).run(TRAINING, 10 if "448" in kind else 30)


@torch.inference_mode()
def serve(kind, seed):
    """The tensors of a model that is built in this mode have no version counters."""
    return Program(kind, seed).run(SERVING, 4 if "448" in kind else 10)


def train_with_auto_rebase(kind, seed):
    program = Program(kind, seed)
    optimizer = torch.optim.SGD(program.model.parameters(), lr=2)
    se.auto_rebase(program.model, optimizer, margin=2.3)
    for _ in range(8):
        program.forward(), program.backward(), optimizer.step(), program.zero_grad()
        program.observe(*program.model.state_dict().values())
    return program.observed
