"""`cached`, against the same model outside it."""

import copy
import gc
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from layer_kinds import EVERY, build, moved, output
from oracles import F64, close
from test_compile import network, outcome
from torch import func, nn
from torch.nn.utils import parametrizations, parametrize
from torch.utils.checkpoint import checkpoint

import torch_skewexp as se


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


def test_all_matrices_of_one_shape_are_one_call(exponentials):
    layers = [
        *stack().float(),
        se.orthogonal(nn.Linear(4, 6)),
        se.orthogonal(nn.Linear(6, 12), blocks=2),
        se.rotation_adapter(nn.Linear(12, 3), 6),
        se.rotation_adapter(nn.Linear(15, 3), 6),
        *(se.orthogonal(nn.Linear(20, 4)) for _ in range(2)),
    ]
    exponentials.clear()
    with se.cached(nn.ModuleList(layers)):
        assert all(layer.weight is layer.weight for layer in layers)
    assert exponentials == [(11, 6, 6), (2, 8, 8)]
    assert layers[0].weight is not layers[0].weight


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
        weight = model[0].weight
        with se.cached(model[:1]), se.cached(twin):
            assert model[0].weight is weight and twin[0].weight is twin[0].weight
        assert model[0].weight is weight and twin[0].weight is not twin[0].weight
        assert pool.submit(lambda: model[0].weight).result() is not weight


def test_nothing_outlives_it_even_after_an_error():
    model = stack()
    gc.disable()
    try:
        with pytest.raises(KeyError), se.cached(model):
            weight = weakref.ref(model[0].weight)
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


def test_a_parametrization_stacked_on_ours_is_run_once():
    layer = stack(1)[0]
    parametrize.register_parametrization(layer, "weight", nn.Dropout())
    with se.cached(layer):
        assert layer.weight is layer.weight and (layer.weight == 0).any()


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
