"""The promises of the backend of products: its waits, its memory and its precision."""

import mpmath
from oracles import uniform, value_and_gradient, with_norm
from torch.overrides import TorchFunctionMode

import torch_skewexp as se
from torch_skewexp._backends import MATMUL
from torch_skewexp._math import polynomial


class Calls(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.names.append(function.__name__)
        return function(*args, **(kwargs or {}))

    def count(self, *names):
        return sum(name in names for name in self.names)


def test_the_polynomial_fits_exp_and_its_derivative():
    def fit(x):
        L = [
            sum(c * x**k for c, k in zip(row, polynomial.POWERS, strict=True))
            for row in polynomial.COMBINATIONS
        ]
        y = L[0] * L[1] + L[2]
        return 1 + (polynomial.SHIFT + L[3] + y) * y + L[4]

    with mpmath.workprec(256):
        for t in mpmath.linspace(0, polynomial.RADIUS, 43):
            allowed = 5 * 2.0**-52 * (2**0.5 + t)  # half of the contract, at n = 2
            assert abs(fit(1j * t) - mpmath.expj(t)) < allowed / 2
            assert abs(mpmath.diff(fit, 1j * t) - mpmath.expj(t)) < allowed


def test_one_wait_each_way_and_no_memory_for_squarings():
    waits = ("tolist", "item", "__bool__", "__float__", "__int__", "nonzero", "unique", "cpu")
    allocations = []
    for norm in (5, 500):
        A = with_norm(uniform(3, 6), norm)
        with Calls() as forward:
            _, state = MATMUL.exp(A, True)
        with Calls() as backward:
            MATMUL.derivative(A, state, A, True)
        assert forward.count(*waits) == backward.count(*waits) == 1
        assert state.numel() == 0
        allocations.append(
            backward.count("new_empty", "empty_like", "clone", "matmul", "bmm", "add")
        )
    assert allocations[0] == allocations[1]


def test_only_matrices_out_of_reach_are_factored(monkeypatch):
    factored, factor = [], MATMUL.factor
    monkeypatch.setattr(
        MATMUL, "factor", lambda A, check: factored.append(len(A)) or factor(A, check)
    )
    A = uniform(5, 6)
    A[2] *= 1e9
    with se.use_backend("matmul"):
        value_and_gradient(A, A)
    assert factored == [1, 1]
