"""Steps in the precision of the user's products, and long runs."""

import copy
from contextlib import contextmanager

import pytest
import torch
from optimizer_programs import OPTIMIZERS, orthonormal, random_step
from oracles import close, defect
from step_oracle import Oracle, contract
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import torch_skewexp as se
from torch_skewexp._compat import precision
from torch_skewexp._optim import products

F32, BF16 = torch.float32, torch.bfloat16
RULES = ["momentum", "adam", "muon"]


@pytest.fixture(autouse=True)
def rough_products_pay(monkeypatch):
    """As on a GPU with bfloat16, and at every size."""
    monkeypatch.setattr(precision, "_is_fast_in_bfloat16", lambda _: True)
    monkeypatch.setattr(products, "_MIN_COLUMNS_ON_CPU", 1)
    monkeypatch.setattr(products, "_MIN_MIRRORED_ON_CPU", 64)


@contextmanager
def allowed(setting):
    torch.set_float32_matmul_precision(setting)
    try:
        with se.use_backend("matmul"):
            yield
    finally:
        torch.set_float32_matmul_precision("highest")


class ProductDtypes(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.found = set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.overloadpacket.__name__ in ("mm", "bmm"):
            self.found.add(args[0].dtype)
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize(
    ("setting", "dtype", "is_rough"),
    [
        ("highest", F32, False),
        ("high", F32, False),
        ("medium", F32, True),
        ("highest", BF16, True),
        ("highest", torch.float16, True),
        ("medium", torch.float64, False),
    ],
)
def test_products_are_rough_only_where_the_user_has_allowed_it(setting, dtype, is_rough):
    with allowed(setting), ProductDtypes() as mode:
        random_step(se.OrthogonalMuon([orthonormal(9, 4, dtype=dtype)]))
    assert (BF16 in mode.found) == is_rough


@pytest.mark.parametrize("lr", [1e-5, 0.003, 0.03, 0.3, 1.5, 5, 40])
@pytest.mark.parametrize("shape", [(2, 2), (8, 8), (100, 100), (9, 1), (5, 6), (200, 30)])
def test_a_rough_step_is_near_the_geodesic_and_meets_the_contract(shape, lr):
    weight = orthonormal(*shape, dtype=F32)
    oracle = Oracle("sgd", weight)
    with allowed("medium"):
        random_step(se.OrthogonalSGD([weight], lr), max(shape) ** -0.5)
    length = max(oracle.step(weight.grad, lr), lr)
    assert oracle.error(weight) <= 4 * 2**-8 * length + contract(weight)
    assert defect(weight) <= contract(weight)


@pytest.mark.parametrize("shape", [(40, 40), (90, 20), (75, 75), (200, 70)])
def test_a_rough_muon_step_is_near_the_exact_one(shape):
    start = orthonormal(*shape, dtype=F32)
    rough, exact = copy.deepcopy(start), copy.deepcopy(start)
    with allowed("medium"):
        random_step(se.OrthogonalMuon([rough]))
    exact.grad = rough.grad
    se.OrthogonalMuon([exact]).step()
    assert 0 < (rough - exact).norm() < 0.1 * (exact - start).norm()


@pytest.mark.parametrize("n", [4, 16, 64, 130])
def test_rounding_does_not_lengthen_muons_step_for_a_gradient_of_low_rank(n):
    weight = nn.Parameter(torch.eye(n).repeat(24, 1, 1))
    factors = torch.randn(2, 24, n, 2) * torch.tensor([1, 1e-3])
    factors[:, ::2, 4:] = 0
    weight.grad = factors[0] @ factors[1].mT
    with allowed("medium"):
        se.OrthogonalMuon([weight], lr=1, max_angle=0.1).step()
    angles = torch.linalg.eigvals(weight.detach()).angle().amax(-1)
    assert angles.min() > 0.05 and angles.max() <= 0.1


def history_of(optimizer, weights, steps):
    """Each weight, or its float32 copy, after every step."""
    history = []
    for _ in range(steps):
        random_step(optimizer)
        history.append([optimizer.state[W].get("master", W).detach().clone() for W in weights])
    return [torch.stack(path) for path in zip(*history, strict=True)]


LONG_RUNS = [
    ("adam", 0.01, F32, "native"),
    ("momentum", 1e-3, F32, "native"),
    ("adam", 0.01, F32, "highest"),
    ("momentum", 1e-3, F32, "medium"),
    ("muon", 0.02, BF16, "highest"),
]


@pytest.mark.parametrize(("name", "lr", "dtype", "setting"), LONG_RUNS)
def test_the_contract_holds_at_each_of_10000_steps(name, lr, dtype, setting):
    shapes = [(2, 2), (16, 16), (3, 20)] if dtype == F32 else [(16, 16), (3, 20)]
    weights = [orthonormal(*shape, dtype=dtype) for shape in shapes]
    with se.use_backend("native") if setting == "native" else allowed(setting):
        paths = history_of(OPTIMIZERS[name](weights, lr=lr), weights, 10_000)
    assert all(defect(path) <= contract(path) for path in paths)


@pytest.mark.parametrize("dtype", [F32, BF16], ids=str)
def test_keep_gram_holds_the_singular_values_at_each_of_10000_steps(dtype):
    weight = nn.Parameter((torch.randn(20, 6) * torch.logspace(0, -4, 6)).to(dtype))
    values = torch.linalg.svdvals(weight.detach().double())
    (path,) = history_of(se.OrthogonalAdam([weight], 0.01, keep_gram=True), [weight], 10_000)
    close(torch.linalg.svdvals(path.double()), values.expand(10_000, 6), 1e-5 * values[0])


def test_a_rate_of_zero_at_every_second_step_does_not_skip_the_corrections():
    weight = orthonormal(8, 8, dtype=F32)
    optimizer = se.OrthogonalAdam([weight])
    for step in range(1, 30_001):
        optimizer.param_groups[0]["lr"] = 0.01 * (step % 2)
        random_step(optimizer)
    assert defect(weight) <= contract(weight) / 4
