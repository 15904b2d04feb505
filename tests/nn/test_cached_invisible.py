"""Programs that could tell `cached` from the plain way, if it missed a change or tied layers."""

import copy
import threading

import pytest
import torch
from layer_kinds import EVERY, build, moved, output
from oracles import F64, close
from torch import func, nn
from torch.nn.utils import parametrize
from torch.utils.checkpoint import checkpoint
from torch.utils.flop_counter import FlopCounterMode

import torch_skewexp as se

X = torch.arange(12, dtype=F64).sin().view(2, 6)


def pair():
    return moved(nn.ModuleList(se.orthogonal(nn.Linear(6, 6)) for _ in range(2))).double()


def generator(layer):
    return layer.parametrizations.weight.original


def assert_invisible(program, model, tolerance=1e-12):
    twin = copy.deepcopy(model)
    torch.manual_seed(0)
    expected = program(twin)
    torch.manual_seed(0)
    with se.cached(model):
        close(program(model), expected, tolerance)


@pytest.mark.parametrize("option", ["fused", "foreach"])
@pytest.mark.parametrize("name", ["AdamW", "SGD", "Adagrad"])
@pytest.mark.parametrize("in_another_thread", [False, True])
def test_a_step_after_a_read(name, option, in_another_thread):
    def program(model):
        optimizer = getattr(torch.optim, name)(model.parameters(), lr=0.1, **{option: True})
        model[0](X).sin().sum().backward()
        before, thread = model[0].weight, threading.Thread(target=optimizer.step)
        (thread.start(), thread.join()) if in_another_thread else optimizer.step()
        return before, model[0].weight

    assert_invisible(program, pair(), 1e-9)


def test_an_update_through_data_after_a_backward_pass():
    def program(model):
        model[0](X).sin().sum().backward()
        generator(model[0]).data -= generator(model[0]).grad
        return model[0].weight

    assert_invisible(program, pair())


@pytest.mark.parametrize("write", ["assign", "load", "load a part", "cast"])
@pytest.mark.parametrize("kind", ["square", "thin", "adapter"])
@torch.inference_mode()
def test_a_layer_with_no_version_counters(kind, write):
    other = moved(build(kind))
    part = other.parametrizations.weight[0]
    part = part if kind != "adapter" else other.parametrizations.weight

    def program(layer):
        before = layer.weight
        if write == "assign":
            layer.weight = other.weight
        elif write == "load":
            layer.load_state_dict(other.state_dict())
        elif write == "load a part":
            parametrized = layer.parametrizations.weight
            (parametrized if kind == "adapter" else parametrized[0]).load_state_dict(
                part.state_dict()
            )
        else:
            layer.double()
        return before, layer.weight

    assert_invisible(program, moved(build(kind)), 1e-6)


@pytest.mark.parametrize("kind", EVERY)
def test_a_layer_that_was_frozen_trains_again(kind):
    def program(layer):
        trained = [p for p in layer.parameters() if p.requires_grad]
        assert not output(layer.requires_grad_(False), kind).requires_grad
        for parameter in trained:
            parameter.requires_grad_()
        return torch.autograd.grad(output(layer, kind).sin().real.sum(), trained)

    assert_invisible(program, moved(build(kind)), 1e-4)


@pytest.mark.parametrize("retain", [False, True])
@pytest.mark.parametrize("kind", EVERY)
def test_separate_losses_have_separate_backward_passes(kind, retain):
    def program(model):
        found = []
        for loss in [output(model[place], kind).sin().real.sum() for place in (0, 1, 0)]:
            model.zero_grad()
            loss.backward(retain_graph=retain)
            found.append([parameter.grad for parameter in model.parameters()])
        return found

    assert_invisible(program, nn.ModuleList(moved(build(kind)) for _ in range(2)), 1e-4)


@pytest.mark.parametrize("watcher", ["vmap", "a dispatch mode", "checkpoint", "computed inputs"])
def test_separate_backward_passes_while_someone_watches(watcher):
    model = pair()

    def losses(x, use_cached):
        with se.cached(model if use_cached else nn.Identity()):
            return tuple(layer(x).sin().sum() for layer in model)

    class Both(nn.Module):
        def __init__(self):
            super().__init__()
            self.model = model

        def forward(self, use_cached):
            return losses(X, use_cached)

    def gradients(use_cached):
        if watcher == "vmap":
            found = func.vmap(lambda x: losses(x, use_cached))(X)
        elif watcher == "checkpoint":
            found = checkpoint(losses, X, use_cached, use_reentrant=False)
        elif watcher == "computed inputs":
            computed = {name: p.sin() for name, p in Both().named_parameters()}
            found = func.functional_call(Both(), computed, use_cached)
        else:
            with FlopCounterMode(display=False):
                found = losses(X, use_cached)
        parameters = [*model.parameters()]
        return [torch.autograd.grad(loss.sum(), parameters, allow_unused=True) for loss in found]

    close(gradients(True), gradients(False), 1e-12)


def test_checkpointing_runs_a_cached_region_only_twice():
    model, calls = pair(), []

    def region(x):
        calls.append(x)
        with se.cached(model):
            return model[1](model[0](x)).sin()

    checkpoint(region, X, use_reentrant=False).sum().backward()
    assert len(calls) == 2


def test_batched_and_compiled_backward_passes():
    def program(model):
        y, rows = model[1](model[0](X)).flatten(), torch.eye(12, dtype=F64)
        found = torch.autograd.grad(y, [*model.parameters()], rows, is_grads_batched=True)
        loss = model[1](model[0](X)).sin().sum()
        with torch._dynamo.config.patch(compiled_autograd=True):
            torch.compile(lambda: loss.backward(), backend="eager")()
        return found, [parameter.grad for parameter in model.parameters()]

    assert_invisible(program, pair())


@pytest.mark.parametrize("size", [(8, 8), (9, 4), (3, 8)])
def test_an_embedding_that_renormalizes_its_weight(size):
    def program(table):
        y = table(torch.tensor([0, 2])) + table(torch.tensor([1, 2]))
        return y, table.weight, torch.autograd.grad(y.sin().sum(), generator(table))

    assert_invisible(program, moved(se.orthogonal(nn.Embedding(*size, max_norm=0.5))).double())


@pytest.mark.parametrize("edit", [nn.init.zeros_, lambda W: W.data.zero_(), lambda W: W.mul_(2)])
def test_editing_a_weight_that_was_read(edit):
    def program(model):
        y, other = model[0](X.clone().requires_grad_()), model[0].weight
        edit(model[0].weight)
        return other, model[0](X), torch.autograd.grad(y.sin().sum(), generator(model[0]))

    assert_invisible(program, pair())


@pytest.mark.parametrize("register", ["register_hook", "register_post_accumulate_grad_hook"])
def test_a_hook_on_an_unused_layer_is_not_called(register):
    model, seen = pair(), []
    getattr(generator(model[1]), register)(seen.append)
    with se.cached(model):
        model[1](X), model[0](X).sum().backward()
        assert seen == []
        model[1](X).sum().backward()
    assert len(seen) == 1


def test_a_random_parametrization_on_top_of_ours_draws_at_each_read(exponentials):
    layer = parametrize.register_parametrization(pair()[0], "weight", nn.Dropout())
    assert_invisible(lambda layer: [layer.weight for _ in range(3)], layer)
    exponentials.clear()
    with se.cached(layer):
        assert not torch.equal(layer.weight, layer.weight)
    assert len(exponentials) == 1


def test_a_change_of_backend_or_of_autocast():
    def program(model):
        found = [layer.weight for layer in model]
        with se.use_backend("matmul", max_norm=0):
            found.append(model[0].weight.isnan().all())
        with torch.autocast("cpu"):
            found.append(model[1].weight)
        return found, model[1].weight

    model = nn.ModuleList([moved(build("square"), 3), moved(build("cayley"))])
    assert_invisible(program, model, 1e-5)
