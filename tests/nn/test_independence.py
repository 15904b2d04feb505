"""A layer owns its state: copies, threads and processes share none of it."""

import copy
import gc
import io
import pickle
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from layer_kinds import EVERY, build, moved, output, train, weights
from oracles import close, defect
from torch import nn
from torch.nn.utils import parametrize

import torch_skewexp as se

each_kind = pytest.mark.parametrize("kind", EVERY)


def pair(kind):
    """A layer and a moved deep copy, and their outputs."""
    layer = build(kind)
    layers = layer, moved(copy.deepcopy(layer))
    expected = [output(layer, kind).detach() for layer in layers]
    assert (expected[0] - expected[1]).abs().max() > 1e-3
    return layers, expected


@each_kind
def test_copies_in_threads_of_their_own(kind):
    layers, expected = pair(kind)
    with ThreadPoolExecutor(4) as pool:
        runs = pool.map(lambda layer: [output(layer, kind) for _ in range(20)], 2 * layers)
    for run, own in zip(runs, 2 * expected, strict=True):
        close(run, [own] * 20, 1e-6)


@pytest.mark.parametrize("kind", ["rnn", "lstm", "gru", "packed"])
def test_a_call_in_progress_affects_no_other(kind, monkeypatch):
    """One thread is held inside `forward`, after its weights were computed."""
    (layer, other), expected = pair(kind)
    inside, go_on, foreign = threading.Event(), threading.Event(), nn.Linear(2, 2)
    parametrize.register_parametrization(foreign, "weight", nn.Tanh())
    forward = type(layer).__base__.forward

    def held(self, *args):
        result = forward(self, *args)
        if threading.current_thread() is not threading.main_thread():
            inside.set(), go_on.wait(30)
        return result

    monkeypatch.setattr(type(layer).__base__, "forward", held)
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(torch.no_grad()(output), layer, kind)
        assert inside.wait(30)
        try:
            close(output(other, kind), expected[1], 1e-6)
            assert foreign.weight is not foreign.weight
            layer.load_state_dict(other.state_dict())
            close(output(layer, kind), expected[1], 1e-6)
        finally:
            go_on.set()
    close(first.result(), expected[0], 1e-6)


@each_kind
def test_copies_under_pytorchs_cache(kind):
    layers, expected = pair(kind)
    with parametrize.cached():
        close([output(layer, kind) for layer in layers], expected, 0)
        name = next(iter(layers[0].parametrizations))
        assert getattr(layers[0], name) is getattr(layers[0], name)
        for _ in range(3):  # each may be given the address of the last
            short_lived = moved(copy.deepcopy(layers[0]))
            close(getattr(short_lived, name), short_lived.parametrizations[name](), 0)


@each_kind
@pytest.mark.parametrize("which", [0, 1])
def test_changing_the_parametrizations_of_one_copy(kind, which):
    layers, expected = pair(kind)
    changed, other = layers[which], layers[1 - which]
    bias = next(name for name, _ in changed.named_parameters(recurse=False) if "bias" in name)
    parametrize.register_parametrization(changed, bias, nn.Identity())
    assert isinstance(getattr(other, bias), nn.Parameter)
    for name in list(changed.parametrizations):
        parametrize.remove_parametrizations(changed, name)
    assert type(changed) is type(other).__base__
    close([output(layer, kind) for layer in layers], expected, 1e-6)


def test_pytorchs_parametrization_first_and_then_ours():
    layer = parametrize.register_parametrization(nn.Linear(3, 3), "bias", nn.Tanh())
    twin = copy.deepcopy(layer)
    other = copy.deepcopy(se.orthogonal(layer))
    assert isinstance(twin.weight, nn.Parameter) and defect(other.weight) < 1e-6
    se.merge(layer)
    close(layer.bias, twin.bias, 0)
    parametrize.remove_parametrizations(layer, "bias")
    assert type(layer) is nn.Linear and torch.equal(other.bias, twin.bias)


def test_a_copy_of_a_compiled_layer_does_not_call_the_original():
    layer = build("square")
    layer.compile(backend="eager")
    other = moved(copy.deepcopy(layer))
    close(other(torch.eye(6)), other.weight.T + other.bias, 1e-6)


def saved_and_loaded(layer):
    torch.save(layer, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@each_kind
@pytest.mark.parametrize("through", [lambda m: pickle.loads(pickle.dumps(m)), saved_and_loaded])
def test_pickling(kind, through):
    layer = build(kind)
    train(layer, kind, 2)
    expected = output(layer, kind)  # whose graph is alive
    other = through(layer)
    assert type(other) is type(layer)
    close(output(other, kind), expected, 0)
    train(other, kind, 2)
    close(output(layer, kind), expected, 0)
    train(layer, kind, 2)
    close(weights(other), weights(layer), 0)


def compare_in_a_child(_, layers, expected):
    for kind, layer in layers.items():
        close(output(layer, kind), expected[kind], 1e-6)
        se.rebase(copy.deepcopy(layer))
        close(output(se.merge(layer), kind), expected[kind], 1e-6)


def test_a_spawned_process():
    layers = {kind: moved(build(kind)) for kind in EVERY}
    expected = {kind: output(layer, kind).detach() for kind, layer in layers.items()}
    torch.multiprocessing.spawn(compare_in_a_child, (layers, expected))


@each_kind
def test_nothing_outlives_a_layer(kind):
    layer = build(kind)
    train(layer, kind, 1)
    other, remains = copy.deepcopy(layer), [*map(weakref.ref, layer.modules())]
    del layer
    gc.collect()
    assert not any(module() for module in remains) and output(other, kind).isfinite().all()


@each_kind
def test_stacking_copies_and_strangers(kind):
    (layer, other), expected = pair(kind)
    parameters, buffers = torch.func.stack_module_state([layer, other, build(kind)])
    layer.load_state_dict({name: stack[1] for name, stack in (parameters | buffers).items()})
    close(output(layer, kind), expected[1], 0)


def test_a_subclass_keeps_its_metaclass_and_methods():
    class Registered(type):
        pass

    class Looping(nn.GRU, metaclass=Registered):
        def forward(self, x):
            with torch.no_grad():
                before = self.weight_hh_l0.clone()
            return before, super().forward(x)[0], self.step(x)

        def step(self, x):
            return nn.GRU.forward(self, x)[0]

    layer, x = se.orthogonal(Looping(2, 3), "weight_hh_l0"), torch.randn(4, 2)
    assert isinstance(type(layer), Registered)
    close(layer.step(x), layer(x)[1], 0)
    layer(x)[1].sum().backward()
    assert layer.parametrizations.weight_hh_l0.original.grad.any()
