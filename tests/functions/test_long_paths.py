"""`unwrap` after many turns, and on paths whose angles are equal or tied all the way."""

import functools
import math

import pytest
import torch
from oracles import C128, F64, close, daleckii_krein, uniform, with_angles, with_norm, with_phases
from torch.linalg import matrix_norm

import torch_skewexp as se
from torch_skewexp._switch import override

GENERATORS = {
    "3": lambda: with_angles([1], 3),
    "4": lambda: with_angles([1, 0.37], 4),
    "5": lambda: with_angles([1, 0.61], 5),
    "complex 2": lambda: with_phases([1, -0.3], 2),
    "complex 3": lambda: with_phases([1, 0.43, -0.2], 3),
}


def steady(A, step, count, first=0):
    return step * torch.arange(first, first + count, dtype=F64)[:, None, None] * A


def noisy(path, error):
    jitter = torch.randn_like(path)
    return daleckii_krein(path) @ daleckii_krein(with_norm(jitter - jitter.mH, error))


def angles(A):
    return torch.linalg.eigvalsh(A.to(C128) * -1j)


@pytest.mark.filterwarnings("ignore:no logarithm")  # After many turns, noise makes true jumps.
@pytest.mark.parametrize("name", GENERATORS)
@pytest.mark.parametrize("first", [0, 100_000])
def test_noise_loses_no_turn(dtype, name, first):
    path = steady(GENERATORS[name](), 0.11, 10_000, first)
    kind = dtype.to_complex() if path.is_complex() else dtype
    Q = noisy(path, 1e-3).to(kind)
    found = se.unwrap(Q, start=path[0].to(kind), noise=3e-3)
    close(angles(found), angles(path), 0.05)
    assert matrix_norm(found[-50:] - path[-50:], 2).median() < 0.01 * matrix_norm(path[-1], 2)
    rounding = 30 * torch.finfo(dtype).eps * matrix_norm(path[-1], 2)
    assert matrix_norm(daleckii_krein(found) - Q, 2).max() <= 3.1e-3 + rounding


@pytest.mark.filterwarnings("ignore:no logarithm")
@pytest.mark.parametrize("name", GENERATORS)
def test_the_library_and_python_agree_after_many_turns(name):
    path = steady(GENERATORS[name](), 0.11, 120, 50_000)
    call = functools.partial(se.unwrap, noisy(path, 1e-3), start=path[0], noise=3e-3)
    with override({"native_walk": False}):
        expected = call()
    close(call(), expected, 1e-6)
    close(angles(expected), angles(path), 0.05)


@pytest.mark.parametrize("name", GENERATORS)
def test_a_long_path_in_single_precision(name):
    path = steady(GENERATORS[name](), 0.1, 20_000, 280_000)
    kind = torch.complex64 if path.is_complex() else torch.float32
    found = se.unwrap(daleckii_krein(path).to(kind), start=path[0].to(kind))
    assert matrix_norm(found - path, 2).max() < 1.5


@pytest.mark.parametrize("step", [0.75, 0.82, math.pi / 2, 3])
def test_a_product_of_pauli_matrices(device, step):
    X, Y, Z = torch.tensor([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]], dtype=C128)
    path = steady(-1j * functools.reduce(torch.kron, [X, Y, Z, X]), step, 20)
    close(se.unwrap(daleckii_krein(path).to(device)), path, 1e-9)


@pytest.mark.parametrize("n", [3, 4, 7, 20])
def test_a_path_that_rests_at_a_full_turn(device, n):
    t = torch.arange(30, dtype=F64).clamp(max=10) * math.pi / 5
    path = t[:, None, None] * with_angles([1, 1.5, 0.5, 0.31] * n, n)
    close(se.unwrap(daleckii_krein(path).to(device)), path, 1e-9)


@pytest.mark.filterwarnings("ignore:no logarithm")
@pytest.mark.parametrize("kind", [F64, C128], ids=str)
@pytest.mark.parametrize("n", [1, 2, 3, 4, 5, 8])
def test_a_batch_of_nearby_logarithms_with_some_hard_ones(any_kernel, kind, n):
    A = torch.randn(70, n, n, dtype=kind)
    A = with_norm(A - A.mH, 30 * torch.rand(70, 1, 1))
    A[::7], A[1] = with_angles([2 * math.pi, 4 * math.pi], n), 0
    near = A + with_norm(uniform(70, n), 0.3)
    near[2], near[3], near[4] = 5 * uniform(n), math.nan, A[4] + with_norm(uniform(n), 3)
    Q, near = daleckii_krein(A).to(any_kernel), near.to(any_kernel)
    found = se.logm(Q, near=near).cpu()
    with override({"native_log_near": False, "native_walk": False}):
        torch.testing.assert_close(found, se.logm(Q, near=near).cpu(), equal_nan=True)
    assert found[3].isnan().all() and matrix_norm(found[4:] - near[4:].cpu(), 2).max() < 3.01
    close(daleckii_krein(found[4:]), Q[4:], 1e-12)
    if n > 1:
        near[60] = near[60].tril()
        with pytest.raises(ValueError, match=r"near is not skew.*index \(60,\)"):
            se.logm(Q, near=near)
