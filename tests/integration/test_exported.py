"""Programs that earlier releases exported still open, and give the same values and gradients.

A program stores the operators' names and schemas, and indexes into the factors.
Run as a script, with PYTHONPATH=tests, this writes the programs that this PyTorch lacks. Never
rewrite one.
"""

from pathlib import Path

import pytest
import torch
from layer_kinds import moved
from models import Everything, network
from oracles import F64, close, uniform
from torch import nn
from torch.fx.experimental.proxy_tensor import make_fx

import torch_skewexp as se
from torch_skewexp._backends.policy import Policy
from torch_skewexp._ops.blocks import apply_blocks
from torch_skewexp._switch import override

FOLDER = Path(__file__).parents[1] / "exported"
RELEASE = ".".join(torch.__version__.split(".")[:2])


class Planes(nn.Module):
    def forward(self, A):
        factors = se.schur(A.detach())
        return factors.vectors @ A * factors.angles.sum() + se.expm(A)


class Derivatives(nn.Module):
    """The operators that only a backward pass calls."""

    def __init__(self):
        super().__init__()
        self.thin = se.orthogonal(nn.Linear(5, 2, dtype=F64)).parametrizations.weight[0]

    def forward(self, A):
        value = self.thin(A[:2]).sin().sum() + se.logm(se.expm(A)).sin().sum()
        (gradient,) = torch.autograd.grad(value + se.conjugate_distance(A), A)
        (first,) = torch.autograd.grad(se.expm(A).sin().sum(), A, create_graph=True)
        return gradient + torch.autograd.grad(first.sin().sum(), A)[0]


def derivatives():
    A = 0.5 * uniform(5)
    return make_fx(Derivatives())(A.clone().requires_grad_()), A


class Actions(nn.Module):
    """The layouts, and the action with its gradient."""

    def __init__(self):
        super().__init__()
        self.layers = moved(network()[3:5])

    def forward(self, A):
        with override({"action": True}):
            Y = se.expm_multiply(A, self.layers(A[:2]).mT, t=A[0, 1:3])
        return torch.autograd.grad(Y.sin().sum(), A)[0]


def actions():
    A = 0.5 * uniform(9)
    return make_fx(Actions().requires_grad_(False))(A.clone().requires_grad_()), A


class Products(nn.Module):
    """What a GPU traces, with and without a promise."""

    def __init__(self):
        super().__init__()
        self.thin = se.orthogonal(nn.Linear(5, 2, dtype=F64)).parametrizations.weight[0]

    def forward(self, A):
        with se.use_backend("matmul"):
            value = self.thin(A[2:4]).sin().sum()
        with se.use_backend("matmul", max_norm=4):
            value = value + self.thin(A[:2]).sin().sum() + (se.dexp(A, A) * se.expm(A)).sum()
        return torch.autograd.grad(value, A)[0]


def products():
    A = 0.5 * uniform(5)
    return make_fx(Products())(A.clone().requires_grad_()), A


class TimePoints(nn.Module):
    """The check that knows its time points, with and without `max_norm`."""

    def forward(self, A):
        with se.use_backend("matmul", max_norm=4):
            Q = se.expm(A, t=0.5)
        return Q + se.expm(A, t=A[0, 1:3])


class Blocks(nn.Module):
    """An adapter's operator, and that of its gradient."""

    def forward(self, A):
        y = apply_blocks(A, se.expm(A[:3, :3]).expand(2, 3, 3), False, Policy("auto"))
        return torch.autograd.grad(y.sin().sum(), A)[0]


def blocks():
    A = 0.5 * uniform(6)
    return make_fx(Blocks())(A.clone().requires_grad_()), A


class Polar(nn.Module):
    """The polar factor, and the operators of its gradient."""

    def forward(self, X):
        return torch.autograd.grad(se.polar(X).sin().sum(), X, create_graph=True)[0]


def polar():
    X = torch.randn(5, 3, dtype=F64)
    return make_fx(Polar())(X.clone().requires_grad_()), X


class Frames(nn.Module):
    """The Stiefel logarithm, and the operator of its gradient."""

    def forward(self, X):
        V = se.stiefel.log(*se.polar(X), metric="euclidean")
        return torch.autograd.grad(V.sin().sum(), X, create_graph=True)[0]


def frames():
    X = torch.eye(5, 2) + 0.4 * torch.randn(2, 5, 2, dtype=F64)
    return make_fx(Frames())(X.clone().requires_grad_()), X


# name: (module, input)
PROGRAMS = {
    "layers": lambda: (network(), torch.randn(2, 2, 6, dtype=F64)),
    "functions": lambda: (Everything(), 0.2 * uniform(2, 6)),
    "planes": lambda: (Planes(), uniform(7)),
    "derivatives": derivatives,
    "actions": actions,
    "products": products,
    "blocks": blocks,
    "polar": polar,
    "frames": frames,
    "time_points": lambda: (TimePoints(), 0.5 * uniform(5)),
}


def results(name, module, x):
    if name == "derivatives":  # it holds one of conjugate_distance, which has no second
        return [module(x).detach()]
    y = module(x := x.clone().requires_grad_())
    return [y.detach(), torch.autograd.grad(y.sin().sum(), x)[0]]


@pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("*/*.pt2")), ids=lambda p: "-".join(p.parts[-2:])
)
def test_released_programs_open_whole(path):
    if torch.__version__ < path.parent.name.removeprefix("torch"):
        pytest.skip("PyTorch does not open the programs of its later releases")
    x, *expected = torch.load(path.with_suffix(".pt"))
    close(results(path.stem, torch.export.load(path).module(), x), expected, 1e-12)


def schemas():
    operators = torch.ops.torch_skewexp
    return {str(getattr(operators, name).default._schema) for name in list(operators)}


def test_the_operators_have_the_schemas_on_record():
    assert schemas() == set((FOLDER / "schemas.txt").read_text().splitlines())


if __name__ == "__main__":
    for name, make in PROGRAMS.items():
        path = FOLDER / f"torch{RELEASE}" / f"{name}.pt2"
        if not path.exists():
            torch.manual_seed(0)
            module, x = make()
            program = torch.export.export(module, (x,), strict=False)
            for node in program.graph.nodes:
                node.meta.pop("stack_trace", None)  # which holds the paths of this machine
            path.parent.mkdir(parents=True, exist_ok=True)
            torch.export.save(program, path)
            torch.save([x, *results(name, module, x)], path.with_suffix(".pt"))
    record = FOLDER / "schemas.txt"
    known = set(record.read_text().splitlines()) if record.exists() else set()
    record.write_text("".join(f"{schema}\n" for schema in sorted(known | schemas())))
