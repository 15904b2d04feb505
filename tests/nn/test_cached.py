"""`cached`, against the same model outside it."""

import copy
import gc
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from layer_kinds import EVERY, build, moved, output
from models import network, outcome
from oracles import F64, close
from torch import func, nn
from torch.nn.utils import parametrizations
from torch.utils.checkpoint import checkpoint

import torch_skewexp as se
from torch_skewexp._switch import override
from torch_skewexp.nn._shortcuts.batch import TrainedBatch


def stack(depth=3, n=6):
    return moved(nn.Sequential(*(se.orthogonal(nn.Linear(n, n)) for _ in range(depth)))).double()


X = torch.arange(12, dtype=F64).sin().view(2, 6)


def test_every_kind_of_layer_at_once(device):
    layers = nn.ModuleList(moved(build(kind)) for kind in EVERY for _ in range(2)).to(device)
    trained = [p for p in layers.parameters() if p.requires_grad]

    def results():
        kinds = [kind for kind in EVERY for _ in range(2)]
        ys = [output(layer, kind) for layer, kind in zip(layers, kinds, strict=True)]
        return *ys, *torch.autograd.grad(sum(y.sin().real.sum() for y in ys), trained)

    with se.cached(layers):
        found = results()
    close(found, results(), 2e-4)


@override({"fused_thin_weight": False})  # It would serve two of the shapes with no exponential.
def test_all_layers_of_one_shape_are_one_call(exponentials):
    makers = [
        lambda: se.orthogonal(nn.Linear(6, 6)),
        lambda: se.orthogonal(nn.Linear(4, 6)),
        lambda: se.rotation_adapter(nn.Linear(12, 3), 6),
        lambda: se.orthogonal(nn.Linear(20, 4)),
    ]
    layers = nn.ModuleList(make() for make in makers * 3)
    with se.cached(layers):
        for layer in [*layers, *layers]:
            layer(torch.ones(layer.in_features) @ layer.weight.T @ layer.weight)
    assert [shape[0] for shape in exponentials] == [3] * len(makers)


def test_a_loop_keeps_one_copy_of_the_weight():
    model, saved = stack(1), set()
    hooks = torch.autograd.graph.saved_tensors_hooks(
        lambda M: (M.shape == (6, 6) and saved.add(M.data_ptr())) or M, lambda M: M
    )
    with hooks, se.cached(model):
        outputs = [model[0](X.clone().requires_grad_()) for _ in range(5)]
    assert len(outputs) > len(saved) == 1


def test_a_loop_over_a_cell(exponentials):
    cell = moved(se.orthogonal(nn.GRUCell(6, 5, dtype=F64), "weight_hh"))

    def gradients():
        state = None
        for _ in range(4):
            state = cell(X, state)
        return torch.autograd.grad(state.sum(), [*cell.parameters()])

    with se.cached(cell):
        found = gradients()
    assert len(exponentials) == 1
    close(found, gradients(), 1e-13)


def test_it_belongs_to_one_model_and_one_thread_and_nests(exponentials):
    model = stack()
    twin = copy.deepcopy(model)
    with se.cached(model), ThreadPoolExecutor(1) as pool:
        model(X)
        with se.cached(model[:1]), se.cached(twin):
            model(X), twin(X), twin(X)
        model(X)
        assert exponentials == [(3, 6, 6)] * 2
        twin[0](X), pool.submit(model[0], X).result()
        assert exponentials[2:] == [(6, 6)] * 2


def test_nothing_outlives_it_even_after_an_error():
    model = stack()
    gc.disable()
    try:
        with pytest.raises(KeyError), se.cached(model):
            weight = weakref.ref(model[0](X.clone().requires_grad_()).grad_fn._saved_mat2._base)
            assert weight() is not None
            raise KeyError
        assert weight() is None
    finally:
        gc.enable()
    with pytest.raises(TypeError, match="Module"):
        se.cached([model])


@pytest.mark.parametrize("fused", [False, True])
def test_whole_steps_inside_it(fused):
    def trained(model):
        optimizer = torch.optim.Adam(model.parameters(), lr=0.3, eps=1e-3, fused=fused)
        se.auto_rebase(model, optimizer, margin=3)
        for _ in range(3):
            optimizer.zero_grad()
            for x in X:  # two backward passes to a step
                model(x).sin().sum().backward()
            model(X)
            optimizer.step()
        return model(X)

    model = stack()
    parametrizations.weight_norm(model.append(nn.Linear(6, 6, dtype=F64))[-1])
    model.append(se.orthogonal(nn.Linear(6, 6, dtype=F64), "weight", "cayley"))
    expected = trained(copy.deepcopy(model))
    with se.cached(model):
        close(trained(model), expected, 1e-10)


def test_assigning_loading_merging_and_functional_calls_inside_it():
    model, other = stack(), stack()
    with se.cached(model):
        own = model(X)
        close(func.functional_call(model, other.state_dict(), X), other(X), 1e-13)
        close(model(X), own, 0)
        model.load_state_dict(other.state_dict())
        close(model(X), other(X), 1e-13)
        model[1].weight = other[1].weight = torch.eye(6, dtype=F64)
        close(model(X), other(X), 1e-13)
        close(se.merge(model)(X), other(X), 1e-13)


def test_a_layer_that_is_unused_or_frozen_gets_no_gradient():
    model = stack(4)
    model[3].requires_grad_(False)
    with se.cached(model):
        model[1](X)
        assert not model[3].weight.requires_grad
        model[3](model[0](X)).sum().backward()
    found = [layer.parametrizations.weight.original.grad is not None for layer in model]
    assert found == [True, False, False, False]


def test_each_mode_of_autograd_and_second_derivatives():
    model = stack()

    def penalty_gradients():
        with torch.inference_mode():
            model(X)
        with torch.no_grad():
            assert not model[0].weight.requires_grad
        x = X.clone().requires_grad_()
        (slope,) = torch.autograd.grad(model(x).sin().sum(), x, create_graph=True)
        return torch.autograd.grad(slope.square().sum(), [*model.parameters()])

    with se.cached(model):
        found = penalty_gradients()
    close(found, penalty_gradients(), 1e-12)


def test_pytorchs_own_maps_are_computed_once(monkeypatch):
    layer, calls, solve = moved(build("cayley")), [], torch.linalg.solve
    monkeypatch.setattr(torch.linalg, "solve", lambda *args: calls.append(1) or solve(*args))
    with se.cached(layer):
        close(layer.weight, layer.weight, 0)
    assert len(calls) == 1


def test_per_sample_gradients_share_the_weights_too(exponentials):
    model = Cached(nn.Sequential(*[stack(1)[0]] * 3))
    expected = torch.autograd.grad(model.model(X[1]).sin().sum(), [*model.parameters()])
    parameters = {name: p.detach() for name, p in model.named_parameters()}
    exponentials.clear()
    loss = func.grad(lambda parameters, x: func.functional_call(model, parameters, x).sin().sum())
    found = func.vmap(loss, (None, 0))(parameters, X)
    assert len(exponentials) == 1
    close(tuple(gradient[1] for gradient in found.values()), expected, 1e-12)


class Cached(nn.Module):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, x):
        with se.cached(self.model):
            return self.model(x)


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("place", ["around", "around the backward pass too", "inside"])
def test_cached_and_activation_checkpointing(reentrant, place):
    model, x = stack(), X.clone().requires_grad_()
    expected = outcome(nn.Sequential(model, model), X)[1:]
    with se.cached(nn.Identity() if place == "inside" else model):
        region = Cached(model) if place == "inside" else model
        loss = checkpoint(region, model(x), use_reentrant=reentrant).cos().sum()
        if place == "around the backward pass too":
            loss.backward()
    if place != "around the backward pass too":
        loss.backward()
    close((x.grad, *(p.grad for _, p in sorted(model.named_parameters()))), expected, 1e-13)


def test_cached_and_compile_export_and_transforms():
    torch.compiler.reset()
    model, x = network(), torch.randn(3, 2, 6, dtype=F64)
    expected, slopes = outcome(model, x), func.jacrev(model)(x)
    compiled = torch.compile(Cached(model), fullgraph=True, backend="aot_eager")
    close(outcome(compiled, x), expected, 1e-12)
    close((func.jacrev(Cached(model))(x), func.jacfwd(Cached(model))(x)), (slopes,) * 2, 1e-12)
    close(outcome(torch.export.export(Cached(model), (x,)).module(), x), expected, 1e-12)
    with se.cached(model):
        model(x)
        close(func.jacrev(model)(x), slopes, 1e-12)
        exported = torch.export.export(model, (x,), strict=False).module()
        close(
            outcome(torch.compile(model, fullgraph=True, backend="aot_eager"), x), expected, 1e-12
        )
    close(outcome(exported, x), expected, 1e-12)


@pytest.mark.parametrize("kind", ["square", "thin", "operator", "adapter", "lstm"])
def test_the_backward_pass_frees_what_the_context_has_kept(kind):
    def batches():
        gc.collect()
        return sum(type(one) is TrainedBatch for one in gc.get_objects())

    model, before, total = nn.ModuleList(build(kind) for _ in range(3)), batches(), 0
    with se.cached(model):
        first, second = (output(layer, kind).sin().sum() for layer in model[:2])
    total = total + first + second
    first.backward(retain_graph=True), first.backward()
    assert batches() > before
    second.backward()
    assert batches() == before and total.grad_fn is not None
