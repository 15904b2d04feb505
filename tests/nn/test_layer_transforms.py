"""Autograd and torch.func on layers."""

import pytest
import torch
from derivative_checks import assert_same_transforms, thorough_gradcheck
from oracles import F64, close, daleckii_krein, power_series, skew, with_norm
from torch import func, nn

import torch_skewexp as se
from torch_skewexp._math import polynomial


def weight_by_series(X, base):
    n, k = X.shape
    return base @ power_series(2 * nn.functional.pad(X.tril(), (0, n - k)))[:, :k]


@pytest.mark.parametrize("shape", [(3, 3), (4, 3), (7, 2)])
@pytest.mark.parametrize("start", ["zero", "random", "rank one"])
def test_layers(default_device, shape, start):
    layer = se.orthogonal(nn.Linear(*shape[::-1], dtype=F64), use_trivialization=False)
    X = torch.randn(shape, dtype=F64) * {"zero": 0}.get(start, 0.4)
    X = X[:, :1].repeat(1, shape[1]) if start == "rank one" else X
    eye = torch.eye(shape[0], dtype=F64)
    assert_same_transforms(layer.parametrizations.weight[0], lambda X: weight_by_series(X, eye), X)


LAYERS = {
    "square": lambda: se.orthogonal(nn.Linear(4, 4)),
    "thin": lambda: se.orthogonal(nn.Linear(7, 2)),
    "complex thin": lambda: se.orthogonal(nn.Linear(2, 5, dtype=torch.complex128)),
    "convolution": lambda: se.orthogonal_conv(nn.Conv1d(2, 3, 3, 2, 1, padding_mode="circular")),
    "adapter": lambda: se.rotation_adapter(nn.Linear(5, 2), 3),
    "recurrent": lambda: se.orthogonal(nn.GRU(2, 3), "weight_hh_l0"),
}


@pytest.mark.parametrize("kind", LAYERS)
@pytest.mark.parametrize("scale", [0, 0.3])
def test_gradcheck_of_each_layer(device, kind, scale):
    parametrized = next(iter(LAYERS[kind]().double().to(device).parametrizations.values()))
    trained = {name: p for name, p in parametrized.named_parameters() if p.requires_grad}

    def weight(*values):
        return func.functional_call(parametrized, dict(zip(trained, values, strict=True)), ())

    thorough_gradcheck(weight, *(p + scale * torch.randn_like(p) for p in trained.values()))


@pytest.mark.parametrize("kind", ["square", "thin", "convolution", "adapter"])
@pytest.mark.filterwarnings("error:There is a performance drop")
def test_per_sample_gradients_and_ensembles(default_device, kind):
    # PyTorch gives each parametrized module its own class, and stacks only modules of one class.
    models = [nn.Sequential(LAYERS[kind]().double()) for _ in range(3)]
    x = torch.randn(
        4, *((2, 6) if kind == "convolution" else (models[0][0].in_features,)), dtype=F64
    )

    def loss(parameters, buffers, x):
        return func.functional_call(models[0], (parameters, buffers), x).sin().sum()

    def by_autograd(model, x):
        model.zero_grad()
        model(x).sin().sum().backward()
        return {name: p.grad for name, p in model.named_parameters() if p.requires_grad}

    own = dict(models[0].named_parameters()), dict(models[0].named_buffers())
    per_sample = func.vmap(func.grad(loss), (None, None, 0))(*own, x)
    per_model = func.vmap(func.grad(loss), (0, 0, None))(*func.stack_module_state(models), x)
    for found, expected in (
        (per_sample, by_autograd(models[0], x[2])),
        (per_model, by_autograd(models[2], x)),
    ):
        for name, gradient in expected.items():
            close(found[name][2], gradient, 1e-12)


def test_per_sample_gradients_of_a_recurrent_layer(default_device, monkeypatch):
    monkeypatch.setattr(torch.backends.cudnn, "enabled", False)  # A plain layer needs this too.
    rnn = LAYERS["recurrent"]().double()
    x, hidden = torch.randn(5, 4, 2, dtype=F64), torch.zeros(5, 1, 3, dtype=F64)

    def loss(parameters, x, hidden):
        return func.functional_call(rnn, parameters, (x, hidden))[0].sin().sum()

    parameters = dict(rnn.named_parameters())
    found = func.vmap(func.grad(loss), (None, 0, 0))(parameters, x, hidden)
    expected = torch.autograd.grad(rnn(x[2])[0].sin().sum(), [*parameters.values()])
    close(tuple(gradient[2] for gradient in found.values()), expected, 1e-12)


@pytest.mark.parametrize("kind", [torch.float32, torch.float64, torch.complex64])
@pytest.mark.parametrize("norm", [1, 30, 1000])
def test_a_thin_layer_is_as_accurate_in_each_mode_at_a_low_rank(device, kind, norm):
    n, k, wide = 40, 4, torch.complex128 if kind.is_complex else F64
    orthogonal_map = se.orthogonal(nn.Linear(k, n, dtype=kind), use_trivialization=False)
    orthogonal_map = orthogonal_map.parametrizations.weight[0].to(device)
    X, V, G = torch.randn(3, n, k, dtype=kind)
    X[k:] = with_norm(X[k:, :1] * X[:1], norm)

    def generator(X):
        return skew(2 * nn.functional.pad(X.to(wide).tril(), (0, n - k)))

    def gradient(A):
        return 2 * skew(daleckii_krein(-A, nn.functional.pad(G, (0, n - k))))[:, :k].tril()

    def pulled(X):
        return func.vjp(orthogonal_map, X)[1](G.to(device))[0]

    A, dA, point = generator(X), generator(V), ((X.to(device),), (V.to(device),))
    bound = 10 * torch.finfo(kind).eps * (n**0.5 + norm)
    pushed = func.jvp(orthogonal_map, *point)[1].cpu()
    assert (pushed - daleckii_krein(A, dA)[:, :k]).norm() <= bound * V.norm()
    assert (pulled(X.to(device)).cpu() - gradient(A)).norm() <= bound * G.norm()
    if kind != F64:  # where differences in float64 are an oracle
        bent = (gradient(A + 1e-5 * dA) - gradient(A - 1e-5 * dA)) / 2e-5
        assert (func.jvp(pulled, *point)[1].cpu() - bent).norm() <= bound * G.norm() * V.norm()


@pytest.mark.parametrize("outer", [func.jacfwd, func.jacrev])
@pytest.mark.parametrize("inner", [func.jacfwd, func.jacrev])
def test_third_derivatives_of_a_thin_layer(outer, inner):
    orthogonal_map = se.orthogonal(nn.Linear(2, 5, dtype=F64), use_trivialization=False)
    X, V = 0.4 * torch.randn(5, 2, dtype=F64), torch.randn(5, 2, 2, dtype=F64)

    def third(f):
        return outer(func.jacrev(inner(lambda t: f(X + V @ t.sin()))))(X[0] / 5)

    expected = third(lambda X: weight_by_series(X, torch.eye(5, dtype=F64)))
    close(third(orthogonal_map.parametrizations.weight[0]), expected, 1e-10)


def test_the_gradient_of_a_thin_layer_uses_no_polynomial(monkeypatch):
    monkeypatch.setattr(polynomial, "derivative", None)
    thin = LAYERS["thin"]().parametrizations.weight
    assert func.grad(lambda X: thin[0](X).sum())(thin.original).abs().max() > 0


@pytest.mark.parametrize("scale", [0, 0.4])
def test_a_square_layer_with_its_base(default_device, scale):
    parametrized = se.orthogonal(nn.Linear(4, 4, dtype=F64)).parametrizations.weight
    X = scale * torch.randn(4, 4, dtype=F64)
    assert_same_transforms(parametrized[0], lambda X: weight_by_series(X, parametrized[0].base), X)
