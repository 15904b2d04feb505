"""Autograd and torch.func, against the same transforms of a power series."""

import itertools
import warnings

import pytest
import torch
from oracles import F64, close, daleckii_krein, power_series, skew, uniform, with_angles, with_norm
from torch import func, nn
from torch.autograd import forward_ad, gradcheck, gradgradcheck

import torch_skewexp as se
from torch_skewexp import _backends
from torch_skewexp._math import polynomial

POINTS = {
    "zero": lambda n: torch.zeros(n, n, dtype=F64),
    "random": lambda n: with_norm(uniform(n), 2),
    "repeated": lambda n: with_angles([1.0] * n, n),
}
# The rules are the same for all backends, so the other two see each kind of point only once.
CASES = [("native", point, n) for point in POINTS for n in (3, 6)]
CASES += [
    ("linalg", "zero", 3),
    ("linalg", "repeated", 6),
    ("matmul", "zero", 6),
    ("matmul", "random", 3),
]


@pytest.fixture(params=CASES, ids=lambda case: "-".join(map(str, case)))
def A(request, default_device):
    backend, point, n = request.param
    with se.use_backend(backend):
        yield POINTS[point](n)


def dual_tangent(f, x, v):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(f(forward_ad.make_dual(x, v))).tangent


def double_backward(f, x, v):
    x = x.detach().requires_grad_()
    (gradient,) = torch.autograd.grad(f(x), x, create_graph=True)
    return torch.autograd.grad(gradient, x, v)[0]


def forward_over_backward(f, x, v):
    def gradient(x):
        return torch.autograd.grad(f(x), x)[0]

    return dual_tangent(gradient, x.detach().requires_grad_(), v)


def transforms(f, x):
    """Each transform of f at x, by name. Second derivatives are taken on a plane through x."""
    generator = torch.Generator().manual_seed(1)
    v, w = (torch.randn(x.shape, dtype=F64, generator=generator, device="cpu").to(x) for _ in "vw")
    origin = x.new_zeros(2)

    def scalar(x):
        return (3 * f(x)).sin().sum()

    def on_plane(t):
        return f(x + t[0] * v + t[1] * w)

    found = {
        "value": f(x),
        "grad": func.grad(scalar)(x),
        "jvp": func.jvp(f, (x,), (v,))[1],
        "dual": dual_tangent(f, x, v),
        "vmap": func.vmap(f, in_dims=-1)(torch.stack([x, x + 1e-5 * v], -1)),
        "vmap of grad": func.vmap(func.grad(scalar))(torch.stack([x, x + 1e-5 * w])),
        "jacrev": func.jacrev(f)(x),
        "jacfwd": func.jacfwd(f)(x),
        "hessian": func.hessian(scalar)(x),
        "double backward": double_backward(scalar, x, v),
        "forward over backward": forward_over_backward(scalar, x, v),
    }
    for outer, inner in itertools.product([func.jacrev, func.jacfwd], repeat=2):
        found[f"{outer.__name__} of {inner.__name__}"] = outer(inner(on_plane))(origin)
    return found


def assert_same_transforms(f, reference, x):
    close(transforms(f, x), transforms(reference, x), 1e-10)


def series_dexp(A, X):
    """Dexp(A)[X] by the product rule through the steps of `power_series`."""
    A, X, eye = skew(A) / 8, X / 8, torch.eye(A.shape[-1], dtype=F64, device=A.device)
    Q, D = eye, 0 * X
    for k in range(12, 0, -1):
        Q, D = eye + A @ Q / k, (X @ Q + A @ D) / k
    for _ in range(3):
        Q, D = Q @ Q, Q @ D + D @ Q
    return D


def test_expm(A):
    assert_same_transforms(se.expm, power_series, A)


def test_dexp_family(A):
    C = torch.randn_like(A)

    def direction(A):  # moves with A, so that both arguments are differentiated
        return C + A @ C

    def ours(A):
        X = direction(A)
        return se.dexp(A, X) + 2 * se.dexp(A, X, trivialized=True) + 3 * se.dexp_adjoint(A, X)

    def reference(A):
        X = direction(A)
        D = series_dexp(A, skew(X))
        return D + 2 * power_series(A).mT @ D + 3 * skew(series_dexp(-A, X))

    assert_same_transforms(lambda A: ours(A) / 20, lambda A: reference(A) / 20, A)
    assert_same_transforms(
        lambda A: se.dexp_inv(A, se.dexp(A, direction(A))) / 3,
        lambda A: skew(direction(A)) / 3,
        A,
    )


def test_logm_undoes_the_series_and_ignores_a_stretch(A):
    def ours(X):
        stretch = torch.eye(len(X)) + 1e-3 + 0.1 * (X + X.mT)
        return se.logm(power_series(X) @ stretch)

    assert_same_transforms(ours, skew, A)


def test_unwrap_and_the_nearby_logarithm(default_device):
    A, t = with_angles([1, 0.4], 4), torch.tensor([1.0, 2.5, 4.0])
    t = t[:, None, None]
    assert_same_transforms(
        lambda X: se.unwrap(power_series(t * X)) / 4, lambda X: t * skew(X) / 4, A
    )
    assert_same_transforms(lambda X: se.logm(power_series(4 * X), near=3.5 * A) / 4, skew, A)


@pytest.mark.parametrize("point", POINTS)
def test_third_derivatives(point):
    def third(f):
        return func.jacfwd(func.jacrev(func.jacfwd(f)))(A)

    A = POINTS[point](3)
    close(third(se.expm), third(power_series), 1e-10)
    close(third(lambda A: se.logm(se.expm(A))), torch.zeros([3] * 8, dtype=F64), 1e-10)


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


def thorough_gradcheck(f, *inputs, second=True):
    inputs = [x.detach().requires_grad_() for x in inputs]
    assert gradcheck(f, inputs, check_forward_ad=True, check_batched_grad=True, fast_mode=True)
    assert not second or gradgradcheck(f, inputs, check_fwd_over_rev=True, fast_mode=True)


def test_gradcheck(A):
    X = torch.randn(2, *A.shape, dtype=F64)
    assert gradcheck(
        se.expm,
        [A.clone().requires_grad_()],
        check_batched_forward_grad=True,
        check_forward_ad=True,
    )
    thorough_gradcheck(se.expm, A)
    thorough_gradcheck(lambda A, t: se.expm(A, t=t), A, X[0, 0])
    thorough_gradcheck(se.dexp_adjoint, A, X)
    factors = se.schur(A)
    for trivialized in (False, True):
        for f in (se.dexp, se.dexp_inv):
            thorough_gradcheck(lambda A, X, f=f, t=trivialized: f(A, X, trivialized=t), A, X)
        for f in (factors.dexp, factors.dexp_inv):
            thorough_gradcheck(lambda X, f=f, t=trivialized: f(X, trivialized=t), X)
    thorough_gradcheck(factors.dexp_adjoint, X)
    thorough_gradcheck(factors.expm, X[0, 0])
    Q = daleckii_krein(A).to(A.device)
    thorough_gradcheck(se.logm, Q)
    thorough_gradcheck(se.logm, Q + 5e-4 * X)
    thorough_gradcheck(se.conjugate_distance, A + 0.3 * skew(X), second=False)


def test_gradcheck_complex(default_device):
    A, X = (torch.randn(3, 3, dtype=torch.complex128) for _ in range(2))
    for point in (0 * A, skew(A)):
        thorough_gradcheck(se.expm, point)
        for f in (se.dexp, se.dexp_adjoint, se.dexp_inv):
            thorough_gradcheck(f, point, X)
    thorough_gradcheck(se.conjugate_distance, skew(A), second=False)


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
    holder = next(iter(LAYERS[kind]().double().to(device).parametrizations.values()))
    trained = {name: p for name, p in holder.named_parameters() if p.requires_grad}

    def weight(*values):
        return func.functional_call(holder, dict(zip(trained, values, strict=True)), ())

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


def test_per_sample_gradients_of_a_recurrent_layer(default_device):
    rnn = LAYERS["recurrent"]().double()
    x, hidden = torch.randn(5, 4, 2, dtype=F64), torch.zeros(5, 1, 3, dtype=F64)

    def loss(parameters, x, hidden):
        return func.functional_call(rnn, parameters, (x, hidden))[0].sin().sum()

    parameters = dict(rnn.named_parameters())
    found = func.vmap(func.grad(loss), (None, 0, 0))(parameters, x, hidden)
    expected = torch.autograd.grad(rnn(x[2])[0].sin().sum(), [*parameters.values()])
    close(tuple(gradient[2] for gradient in found.values()), expected, 1e-12)


def test_vmap_is_one_call_and_first_derivatives_use_no_polynomial(monkeypatch):
    shapes, exp = [], _backends.CPU.exp
    monkeypatch.setattr(
        _backends.CPU, "exp", lambda A, check: shapes.append(A.shape) or exp(A, check)
    )
    monkeypatch.setattr(polynomial, "derivative", None)
    A = uniform(2, 3, 6)
    func.vmap(func.vmap(func.grad(lambda A: se.expm(A).sum())), in_dims=1)(A)
    assert shapes == [(3, 2, 6, 6)]
    close(func.jacfwd(se.expm)(A[0, 0]), func.jacrev(se.expm)(A[0, 0]), 1e-14)
    thin = LAYERS["thin"]().parametrizations.weight
    assert func.grad(lambda X: thin[0](X).sum())(thin.original).abs().max() > 0


def test_forward_mode_at_a_small_norm_and_a_large_size():
    A, X = with_norm(uniform(71), 0.01), uniform(71)
    close(func.jvp(se.expm, (A,), (X,))[1], daleckii_krein(A, X), 1e-13)


def test_second_derivatives_at_large_norms_beside_a_nan():
    A = with_norm(uniform(3, 5), torch.tensor([1, 2000, torch.nan], dtype=F64)[:, None, None])
    X, V = uniform(3, 5), uniform(3, 5)
    found = func.jvp(lambda A: se.dexp(A, X), (A,), (V,))[1]
    ahead, behind = (daleckii_krein(A[:2] + h * V[:2], X[:2]) for h in (1e-4, -1e-4))
    close(found[:2], (ahead - behind) / 2e-4, 1e-7)
    assert found[2].isnan().all()


@pytest.mark.parametrize("n", [3, 6])
def test_tangents_of_another_dtype_and_cotangents_with_no_data(device, n):
    A, X = uniform(n).to(device).requires_grad_(), uniform(n).to(device, torch.float32)
    close(func.jvp(se.expm, (A.detach(),), (X,))[1], daleckii_krein(A.detach(), X), 1e-14)
    assert not torch.autograd.grad(se.expm(A).sgn().sum(), A)[0].any()


def test_what_has_no_derivative_says_so():
    for outer, inner in itertools.product([func.jacrev, func.jacfwd], repeat=2):
        with pytest.raises(NotImplementedError, match="not supported"):
            outer(inner(se.conjugate_distance))(uniform(4))


@pytest.mark.parametrize("scales", [(1e30, 1e-30), (1e-30, 1e30), (1e25, 1e5), (1e-20, 1e-10)])
def test_second_derivatives_at_any_scale_of_their_directions(device, scales):
    A, X, V = with_norm(uniform(8), 400), uniform(8), uniform(8)
    expected = (daleckii_krein(A + 1e-4 * V, X) - daleckii_krein(A - 1e-4 * V, X)) / 2e-4
    A, X, V = (M.to(device, torch.float32) for M in (A, scales[0] * X, scales[1] * V))
    found = func.jvp(lambda A: se.dexp(A, X), (A,), (V,))[1].double() / (scales[0] * scales[1])
    close(found, expected, 4000 * torch.finfo(A.dtype).eps * expected.abs().max())


@pytest.mark.parametrize("kind", [torch.float32, torch.float64, torch.complex64])
@pytest.mark.parametrize("norm", [1, 30, 1000])
def test_a_thin_layer_is_as_accurate_in_each_mode_at_a_low_rank(device, kind, norm):
    n, k, wide = 40, 4, torch.complex128 if kind.is_complex else F64
    chart = se.orthogonal(nn.Linear(k, n, dtype=kind), use_trivialization=False)
    chart = chart.parametrizations.weight[0].to(device)
    X, V, G = torch.randn(3, n, k, dtype=kind)
    X[k:] = with_norm(X[k:, :1] * X[:1], norm)

    def generator(X):
        return skew(2 * nn.functional.pad(X.to(wide).tril(), (0, n - k)))

    def gradient(A):
        return 2 * skew(daleckii_krein(-A, nn.functional.pad(G, (0, n - k))))[:, :k].tril()

    def pulled(X):
        return func.vjp(chart, X)[1](G.to(device))[0]

    A, dA, point = generator(X), generator(V), ((X.to(device),), (V.to(device),))
    bound = 10 * torch.finfo(kind).eps * (n**0.5 + norm)
    pushed = func.jvp(chart, *point)[1].cpu()
    assert (pushed - daleckii_krein(A, dA)[:, :k]).norm() <= bound * V.norm()
    assert (pulled(X.to(device)).cpu() - gradient(A)).norm() <= bound * G.norm()
    if kind != F64:  # where differences in float64 are an oracle
        bent = (gradient(A + 1e-5 * dA) - gradient(A - 1e-5 * dA)) / 2e-5
        assert (func.jvp(pulled, *point)[1].cpu() - bent).norm() <= bound * G.norm() * V.norm()


@pytest.mark.parametrize("outer", [func.jacfwd, func.jacrev])
@pytest.mark.parametrize("inner", [func.jacfwd, func.jacrev])
def test_third_derivatives_of_a_thin_layer(outer, inner):
    chart = se.orthogonal(nn.Linear(2, 5, dtype=F64), use_trivialization=False)
    X, V = 0.4 * torch.randn(5, 2, dtype=F64), torch.randn(5, 2, 2, dtype=F64)

    def third(f):
        return outer(func.jacrev(inner(lambda t: f(X + V @ t.sin()))))(X[0] / 5)

    expected = third(lambda X: weight_by_series(X, torch.eye(5, dtype=F64)))
    close(third(chart.parametrizations.weight[0]), expected, 1e-10)


def test_schur_says_that_no_derivative_passes_through_it():
    def rotate(A):
        return se.schur(A).expm().sum()

    A = uniform(2, 5)
    compiled = torch.compile(rotate, fullgraph=True, backend="aot_eager")
    for lose in (
        lambda: rotate(A.clone().requires_grad_()),
        lambda: compiled(A.clone().requires_grad_()),
        lambda: func.grad(rotate)(A),
        lambda: func.jvp(rotate, (A,), (A,)),
        lambda: func.jacfwd(rotate)(A),
        lambda: func.vmap(rotate)(A.clone().requires_grad_()),
        lambda: func.jvp(func.vmap(rotate), (A,), (A,)),
    ):
        with pytest.warns(UserWarning, match=r"expm\(A, t=...\).*detach"):
            lose()
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        func.jvp(lambda t: t * func.vmap(rotate)(A), (A[0, 0, :2],), (A[0, 0, :2],))
        with torch.no_grad():
            rotate(A.requires_grad_())
