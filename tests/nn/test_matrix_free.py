"""A matrix-free Linear, against the same layer through its weight."""

import contextlib
import copy
import functools

import pytest
import torch
from derivative_checks import assert_same_transforms
from extras import Conv1D
from layer_kinds import moved
from oracles import F64, close, daleckii_krein
from torch import func, nn
from torch.nn.functional import embedding, linear
from torch.nn.utils import parametrize
from torch.overrides import TorchFunctionMode

import torch_skewexp as se

N = 448


def wide(kind=nn.Linear, dtype=torch.float32, **options):
    return moved(se.orthogonal(kind(N, N, dtype=dtype), **options), 0.02)


def gradients(y, layer, x):
    return y, *torch.autograd.grad(y.sin().real.sum(), [x, *layer.parameters()])


@pytest.mark.parametrize("kind", [F64, torch.complex128], ids=str)
@pytest.mark.parametrize("trivialize", [True, False])
@pytest.mark.parametrize("shape", [(N,), (2, 1, N)], ids=str)
def test_few_rows_take_no_exponential(exponentials, kind, trivialize, shape):
    layer = wide(dtype=kind, use_trivialization=trivialize)
    parametrized, x = (
        layer.parametrizations.weight,
        torch.randn(shape, dtype=kind, requires_grad=True),
    )
    found = gradients(layer(x), layer, x)
    assert exponentials == []
    close(found, gradients(linear(x, layer.weight, layer.bias), layer, x), 1e-12)
    lower = parametrized.original.detach().tril()
    Q = daleckii_krein(lower - lower.mH)
    close(found[0], linear(x, parametrized[0].base @ Q if trivialize else Q, layer.bias), 1e-12)


def test_transforms_through_the_rows(method):
    layer, x = se.orthogonal(nn.Linear(4, 4, dtype=F64)), torch.randn(2, 4, dtype=F64)
    orthogonal_map = layer.parametrizations.weight[0]
    assert_same_transforms(
        lambda X: func.functional_call(layer, {"parametrizations.weight.original": X}, x + X[0]),
        lambda X: linear(x + X[0], orthogonal_map(X), layer.bias),
        0.3 * torch.randn(4, 4, dtype=F64),
    )


@pytest.mark.parametrize("given", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("stored", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("autocast", [False, True])
def test_dtypes_are_those_of_a_plain_layer(given, stored, autocast):
    layer, x = wide(dtype=stored), torch.randn(2, N, dtype=given)
    with torch.autocast("cpu", enabled=autocast):
        if given != stored and not autocast:
            with pytest.raises(RuntimeError, match="dtype"):
                layer(x)
        else:
            close(layer(x), linear(x, layer.weight, layer.bias), 0.05)


class Doubled(nn.Linear):
    def forward(self, x):
        return 2 * super().forward(x)


def test_whoever_needs_to_see_the_weight_does(exponentials):
    x, seen = torch.randn(2, N), []
    own, stacked, hooked, watched = wide(Doubled), wide(), wide(), wide()
    close(own(x), 2 * linear(x, own.weight, own.bias), 0)
    parametrize.register_parametrization(stacked, "weight", nn.Tanh())
    close(stacked(x), linear(x, stacked.weight, stacked.bias), 0)
    hooked.parametrizations.weight.register_forward_hook(lambda *args: 0 * args[2])
    close(hooked(x), hooked.bias.expand(2, N), 0)
    watched.register_forward_hook(lambda module, inputs, y: seen.append(y))
    exponentials.clear()
    assert watched(x) is seen[0] and exponentials == []
    for context in (se.cached(watched), parametrize.cached()):
        with context:
            close(watched(watched(x)), linear(seen[0], watched.weight, watched.bias), 1e-5)
    assert len(exponentials) == 2


def test_a_conv1d_uses_its_weight_as_it_is():
    layer, x = moved(se.orthogonal(Conv1D(512, 512)), 0.02), torch.randn(4, 512)
    close(layer(x), x @ layer.weight + layer.bias, 1e-5)


class Rounding(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function in (linear, embedding):
            args = (args[0], args[1].round(decimals=2), *args[2:])
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("use_cached", [False, True])
@pytest.mark.parametrize("patch", ["the class", "the class, wrapped", "the function", "a mode"])
@pytest.mark.parametrize("kind", ["orthogonal", "adapter", "adapted table"])
def test_a_patch_that_rounds_the_weight_sees_all_of_it(monkeypatch, kind, patch, use_cached):
    plain, function = (nn.Embedding, embedding) if "table" in kind else (nn.Linear, linear)
    layer = plain(512, 512, dtype=F64)
    layer = moved(
        se.orthogonal(layer) if kind == "orthogonal" else se.rotation_adapter(layer), 0.02
    )
    x = torch.tensor([3, 5]) if "table" in kind else torch.randn(2, 512, dtype=F64)
    rest = () if "table" in kind else (layer.bias,)
    expected = function(x, layer.weight.round(decimals=2), *rest)
    layer(x)

    def forward(self, x):
        return function(x, self.weight.round_(decimals=2), *rest)

    if patch == "the function":
        rounding = lambda x, W, *rest: function(x, W.round(decimals=2), *rest)  # noqa: E731
        monkeypatch.setattr(nn.functional, function.__name__, rounding)
    elif patch != "a mode":
        wrap = functools.wraps(plain.forward) if "wrapped" in patch else lambda f: f
        monkeypatch.setattr(plain, "forward", wrap(forward))
    with se.cached(layer if use_cached else nn.Identity()):
        with Rounding() if patch == "a mode" else contextlib.nullcontext():
            close(layer(x), expected, 1e-12)
        assert not torch.equal(layer.weight, layer.weight.round(decimals=2))


def test_a_hook_on_all_modules_sees_the_weight():
    layer, seen = wide(), []
    with nn.modules.module.register_module_forward_hook(lambda module, *_: seen.append(module)):
        layer(torch.randn(N))
    assert layer.parametrizations.weight in seen


@pytest.mark.parametrize("make", [wide, lambda: moved(se.rotation_adapter(nn.Linear(N, N)))])
def test_the_input_of_a_frozen_layer_may_be_overwritten(make):
    layer, x = make().requires_grad_(False), torch.randn(2, N, requires_grad=True)
    hidden = x.clone()
    hidden += layer(hidden)
    close(torch.autograd.grad(hidden.sum(), x)[0][0], 1 + layer.weight.sum(0), 1e-5)


def test_other_inputs_go_as_in_a_plain_layer(exponentials):
    layer = wide()
    plain = se.merge(copy.deepcopy(layer))
    for x in (torch.randn(N, N), torch.randn(0, N), torch.randn(2, N).to_sparse()):
        close(layer(x), plain(x), 1e-5)
    close(layer(input=x), plain(x), 1e-5)
    with pytest.raises(RuntimeError, match="shapes cannot be multiplied"):
        layer(torch.randn(2, N + 1))


def test_a_base_that_was_written_is_examined_here_too():
    layer = wide()
    layer.parametrizations.weight[0].base.zero_()
    with pytest.raises(ValueError, match="base point"):
        layer(torch.randn(1, N))


@pytest.mark.parametrize("dynamic", [False, True])
def test_a_compiled_matrix_free_layer(exponentials, dynamic):
    torch.compiler.reset()
    layer, x = wide(dtype=F64), torch.randn(2, N, dtype=F64, requires_grad=True)
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager", dynamic=dynamic)
    close(gradients(compiled(x), layer, x), gradients(layer(x), layer, x), 1e-12)
    assert len(exponentials) == dynamic  # one graph must serve any number of rows
    if dynamic:
        many = torch.randn(N + 9, N, dtype=F64, requires_grad=True)
        with torch.compiler.set_stance("fail_on_recompile"):
            close(compiled(many), layer(many), 1e-12)
