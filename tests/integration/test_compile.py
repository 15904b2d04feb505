"""torch.compile, torch.export, the operators beneath them, and the way out to other runtimes."""

import subprocess
import sys

import pytest
import torch
from models import Everything, matrix_free, network, outcome
from oracles import assert_contract, close, daleckii_krein, skew, uniform
from releases import HAS_TORCHSCRIPT
from torch import func, nn
from torch.utils._python_dispatch import TorchDispatchMode

import torch_skewexp as se


@pytest.fixture(autouse=True)
def fresh():
    torch.compiler.reset()


class Mixed(nn.Module):
    def __init__(self, outputs=2):
        super().__init__()
        self.layers = nn.Sequential(*(se.orthogonal(nn.Linear(6, k)) for k in (6, outputs)))

    def forward(self, A):
        return self.layers(se.expm(A))


# Inductor spends seconds on each small kernel. All that is ours happens before it, in AOTAutograd.
CASES = {
    "mixed": lambda: (Mixed().double(), uniform(5, 6), "inductor"),
    "layers": lambda: (network(), torch.randn(5, 2, 6, dtype=torch.float64), "aot_eager"),
    "matrix-free": lambda: (*matrix_free(), "aot_eager"),
    "functions": lambda: (Everything(), 0.2 * uniform(5, 6), "aot_eager"),
}


@pytest.mark.parametrize("kind", CASES)
def test_compile_with_dynamic_batches(default_device, kind):
    model, x, backend = CASES[kind]()
    compiled = torch.compile(model, fullgraph=True, backend=backend)
    torch._dynamo.mark_dynamic(leaf := x.clone().requires_grad_(), 0)
    close(outcome(compiled, leaf), outcome(model, x), 1e-11)
    with torch.compiler.set_stance("fail_on_recompile"):
        close(outcome(compiled, x[:4].clone()), outcome(model, x[:4]), 1e-11)


@pytest.mark.parametrize("n", [3, 6])
def test_transforms_inside_a_compiled_function(device, n):
    def transformed(A, X):
        gradient = func.grad(lambda A: (se.expm(A) * X).sum())(A)
        tangent = func.jvp(lambda A: se.logm(se.expm(A)), (A,), (X,))[1]
        return func.jvp(se.expm, (A,), (X,))[1], gradient, func.vmap(se.expm)(A), tangent

    A, X = 0.5 * uniform(2, n).to(device), uniform(2, n).to(device)
    expected = daleckii_krein(A, X), skew(daleckii_krein(-A, X)), daleckii_krein(A), X
    close(torch.compile(transformed, fullgraph=True, backend="aot_eager")(A, X), expected, 1e-13)


def test_transforms_of_the_action_inside_a_compiled_function(method):
    def transformed(A, X, t):
        def turn(A, X):
            return se.expm_multiply(A, X, t=t)

        gradient = func.grad(lambda A: turn(A, X).sin().sum())(A)
        return (
            func.jvp(turn, (A, X), (A.flip(0, 1), X))[1],
            gradient,
            func.vmap(turn, (None, 0))(A, X),
        )

    inputs = uniform(6), torch.randn(9, 6, 2, dtype=torch.float64), uniform(9)[0]
    compiled = torch.compile(transformed, fullgraph=True, backend="aot_eager")
    close(compiled(*inputs), transformed(*inputs), 1e-13)


@pytest.mark.parametrize("size", [(5, 5), (7, 2)])
def test_jvp_of_a_layer_inside_a_compiled_function(size):
    parametrized = se.orthogonal(nn.Linear(*size, dtype=torch.float64)).parametrizations.weight
    X, V = parametrized.original.detach(), torch.randn_like(parametrized.original)

    def tangent(X, V):
        return func.jvp(parametrized[0], (X,), (V,))[1]

    difference = (parametrized[0](X + 1e-6 * V) - parametrized[0](X - 1e-6 * V)) / 2e-6
    close(torch.compile(tangent, fullgraph=True, backend="aot_eager")(X, V), difference, 1e-8)


def test_compiled_code_follows_the_backend_and_keeps_the_check():
    compiled, A = torch.compile(se.expm, fullgraph=True, backend="aot_eager"), uniform(9)
    for name in ("native", "matmul"):
        with se.use_backend(name):
            assert torch.equal(compiled(A), se.expm(A))
    with pytest.raises(ValueError, match="not skew"):
        compiled(A.tril())


@pytest.mark.parametrize("strict", [False, True])
@pytest.mark.parametrize("kind", ["layers", "functions", "matrix-free"])
def test_export_with_a_backward(default_device, strict, kind):
    model, x, _ = CASES[kind]()
    batch = ({0: torch.export.Dim.AUTO},)
    exported = torch.export.export(model, (x,), dynamic_shapes=batch, strict=strict).module()
    close(outcome(exported, x[:3]), outcome(model, x[:3]), 1e-11)


@pytest.mark.parametrize("kind", ["mixed", "matrix-free"])
def test_transforms_of_an_exported_module(default_device, kind):
    (model, A, _), X = CASES[kind](), CASES[kind]()[1]
    exported = torch.export.export(model, (A,)).module()

    def second_order(f):
        return func.vmap(lambda A: func.jvp(func.grad(lambda A: f(A).sin().sum()), (A,), (X,)))

    both = torch.stack([A, X])
    close(second_order(exported)(both), second_order(model)(both), 1e-13)


@pytest.mark.parametrize("kind", ["mixed", "matrix-free"])
def test_functionalize(default_device, kind):
    model, A, _ = CASES[kind]()
    gradient = func.functionalize(func.grad(lambda A: model(A).cos().sum()))(A)
    close(gradient, outcome(model, A)[1], 1e-13)


@pytest.mark.parametrize("outputs", [6, "matrix-free", 2])
def test_compiled_autograd(default_device, outputs):
    model, A = (
        matrix_free() if outputs == "matrix-free" else (Mixed(outputs).double(), uniform(2, 6))
    )
    loss = model(A.requires_grad_()).cos().sum()
    with torch._dynamo.config.patch(compiled_autograd=True):
        torch.compile(lambda: loss.backward(), backend="aot_eager")()
    close(A.grad, outcome(model, A)[1], 1e-13)


def test_a_compiled_recurrent_layer(default_device):
    rnn = se.orthogonal(nn.GRU(2, 3, dtype=torch.float64), "weight_hh_l0")
    x, parameters = torch.randn(4, 2, dtype=torch.float64), [*rnn.parameters()]
    compiled = torch.compile(rnn, backend="aot_eager")
    close(*(torch.autograd.grad(f(x)[0].sin().sum(), parameters) for f in (compiled, rnn)), 1e-13)


@pytest.mark.parametrize("merge", [True, False])
def test_an_exported_recurrent_layer(default_device, merge):
    rnn = se.orthogonal(nn.GRU(2, 3, dtype=torch.float64), "weight_hh_l0")
    x = torch.randn(4, 2, dtype=torch.float64)
    exported = torch.export.export(se.merge(rnn) if merge else rnn, (x,), strict=True).module()
    gradients = [
        torch.autograd.grad(f(x)[0].sin().sum(), [p for _, p in sorted(f.named_parameters())])
        for f in (exported, rnn)
    ]
    close(*gradients, 1e-13)


@torch.fx.wrap
def rotation(A):
    return se.expm(A)


def test_symbolic_trace():
    with pytest.raises(TypeError, match=r"torch\.fx\.wrap"):
        torch.fx.symbolic_trace(lambda A: se.expm(A))
    with pytest.raises(TypeError, match=r"torch\.fx\.wrap"):
        torch.fx.symbolic_trace(lambda X: se.expm_multiply(torch.zeros(3, 3), X))
    A, model, x = uniform(5), network(), torch.randn(3, 2, 6, dtype=torch.float64)
    close(torch.fx.symbolic_trace(lambda A: rotation(A))(A), daleckii_krein(A), 1e-14)
    close(outcome(torch.fx.symbolic_trace(model), x), outcome(model, x), 0)


def test_a_plain_import_is_enough(tmp_path):
    layer, x = se.orthogonal(nn.Linear(7, 2)), torch.randn(3, 7)
    torch.export.save(torch.export.export(layer, (x,)), tmp_path / "layer.pt2")
    torch.save((x, layer(x).detach()), tmp_path / "pair.pt")
    script = """
import torch, torch_skewexp as se
A = se.skew(torch.randn(5, 5))
tangent = lambda A: torch.func.jvp(se.expm, (A,), (A,))[1]
found = torch.compile(tangent, fullgraph=True, backend="aot_eager")(A)
torch.testing.assert_close(found, A @ se.expm(A), atol=1e-4, rtol=0)
x, y = torch.load("pair.pt")
torch.testing.assert_close(torch.export.load("layer.pt2").module()(x), y)
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = {}

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.namespace == "torch_skewexp":
            self.calls.setdefault(function.name().split("::")[1], (function, args))
        return function(*args, **(kwargs or {}))


def test_opcheck_on_every_operator(default_device):
    with Recorder() as recorder:
        outcome(Everything(), 0.2 * uniform(2, 6))
        outcome(network(), torch.randn(2, 2, 6, dtype=torch.float64))
        outcome(*matrix_free())
        ends = se.polar(uniform(2, 5)[..., :2]).requires_grad_()
        torch.autograd.grad(se.stiefel.distance(*ends), ends)
        torch.autograd.grad(se.polar(X := uniform(5)[:3].requires_grad_()).sum(), X)
        factors = torch.ops.torch_skewexp.factor(A := uniform(5), False, True, "auto")
        torch.ops.torch_skewexp.plane_map(factors, A, 1, "auto")  # Only eager code calls it.
        thin = network()[-1].parametrizations.weight
        func.jvp(thin[0], (thin.original.detach(),), (torch.randn_like(thin.original),))
        for max_norm in (None, 3):
            with se.use_backend("matmul", max_norm=max_norm):
                A = (0.2 * uniform(5)).requires_grad_()
                torch.autograd.grad(
                    se.dexp(A, A).sum() + thin[0](thin.original).sum(), [A, thin.original]
                )
                se.expm(A), se.expm(A, t=0.5)
    assert recorder.calls.keys() == set(torch.ops.torch_skewexp)
    samples = list(recorder.calls.items())
    for A in (
        uniform(2, 3),
        uniform(66),
        1e-4 * uniform(67),
        skew(torch.randn(4, 4, dtype=torch.cdouble)),
    ):
        samples += [
            ("exp", (torch.ops.torch_skewexp.exp.default, (A, True, name)))
            for name in ("auto", "matmul")
        ]
    constants = {
        "factor": [0],
        "frozen": [0, 1],
        "block_products": [2],
        "plane_map": [0],
        "log": [1],
        "unwrap": [1],
        "checked_skew": [1],
        "checked_skew_bounded": [1],
        "thin_adjoint": [1, 2],
        "lyapunov": [1],
        "stiefel_log": [2],
    }
    for name, (function, args) in samples:
        fixed = constants.get(
            name, [1] if name.startswith(("compose", "derivative", "solve", "angles")) else []
        )
        args = [
            x.detach().clone().requires_grad_(i not in fixed) if isinstance(x, torch.Tensor) else x
            for i, x in enumerate(args)
        ]
        assert set(torch.library.opcheck(function, args).values()) == {"SUCCESS"}


def test_complex_numbers_beneath_a_dispatch_mode_and_compiled(device):
    A = skew(torch.randn(2, 5, 5, dtype=torch.complex128, device=device))
    with Recorder():
        assert_contract(A)
    layer = se.orthogonal(nn.Linear(5, 2, dtype=A.dtype, device=device))
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    gradients = [
        torch.autograd.grad(f(A).abs().sum(), [*layer.parameters()]) for f in (compiled, layer)
    ]
    close(*gradients, 1e-13)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.skipif(not HAS_TORCHSCRIPT, reason="this PyTorch has no TorchScript")
def test_torchscript_after_merging(tmp_path):
    model, x = network().float().eval(), torch.randn(3, 2, 6)
    expected = model(x).detach()
    with pytest.raises((RuntimeError, torch.jit.frontend.NotSupportedError)):
        torch.jit.save(torch.jit.script(model[-1]), tmp_path / "refused.pt")
    with pytest.raises((RuntimeError, torch.jit.frontend.NotSupportedError)):
        torch.jit.script(Everything())
    close(torch.jit.script(se.merge(model))(x), expected, 1e-6)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_onnx_after_merging():
    from onnx.reference import ReferenceEvaluator

    model, x = network().float().eval(), torch.randn(3, 2, 6)
    expected = model(x).detach()
    with pytest.raises(torch.onnx.OnnxExporterError, match="torch_skewexp"):
        torch.onnx.export(Mixed().eval(), (uniform(6).float(),), dynamo=True, verbose=False)
    model = se.merge(model)
    proto = torch.onnx.export(
        model, (x,), input_names=["x"], dynamo=True, verbose=False
    ).model_proto
    close(torch.tensor(ReferenceEvaluator(proto).run(None, {"x": x.numpy()})[0]), expected, 1e-5)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.skipif(not HAS_TORCHSCRIPT, reason="this PyTorch has no TorchScript")
def test_tracing_does_not_freeze_the_result():
    A, B = uniform(5), uniform(5)
    close(torch.jit.trace(lambda A: se.expm(A), A)(B), daleckii_krein(B), 1e-14)
