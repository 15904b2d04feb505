"""Rectangular layers as one autograd node, against the exponential of the whole generator."""

import math

import pytest
import torch
from counting import counting
from oracles import F64, daleckii_krein, defect, with_angles
from torch import nn
from torch.linalg import matrix_norm

import torch_skewexp as se
from torch_skewexp._switch import override

SHAPES = [(2, 1), (3, 1), (3, 2), (5, 2), (1, 70), (9, 8), (40, 20), (4, 300), (130, 33), (50, 120)]


def generators(n, k):
    """Lower triangles: a random one, one with equal entries, and two whose angles are all equal."""
    apart = torch.eye(n, k, dtype=F64).roll(k, 0) * (torch.arange(k) < n - k)
    within = with_angles([1] * (k // 2), n, rotated=False)[:, :k] if k > 1 else apart
    return [
        X.tril(-1)
        for X in (torch.randn(n, k, dtype=F64), torch.ones(n, k, dtype=F64), apart, within)
    ]


def whole_base(layer, n):
    state = layer.parametrizations.weight[0]
    Y = state.reflectors.cpu().double()
    base = torch.eye(n, dtype=F64)
    for y in Y.T:
        base -= torch.outer(base @ y, 2 * y / y.dot(y))
    base[:, : len(state.signs)] *= state.signs.cpu()
    return base


def check(shape, dtype, device, norm, scale=1):
    """Asserts the contract for the weight and its gradient."""
    (n, k), eps = sorted(shape, reverse=True), torch.finfo(dtype).eps
    layer = se.orthogonal(nn.Linear(*shape[::-1], dtype=dtype, device=device))
    original, base = layer.parametrizations.weight.original, whole_base(layer, n)

    def tall(M):
        return M if shape[0] > shape[1] else M.T

    for X in generators(n, k):
        lower = nn.functional.pad(X, (0, n - k))
        tall(original.data).copy_(X * (norm / matrix_norm(lower - lower.T, 2)))
        lower = nn.functional.pad(tall(original.detach()).cpu().double(), (0, n - k))
        A, G = lower - lower.T, scale * torch.randn_like(original)
        (gradient,) = torch.autograd.grad(W := layer.weight, original, G)
        W, G, gradient = (tall(M.detach()).cpu().double() for M in (W, G, gradient))
        dA = daleckii_krein(A.T, nn.functional.pad(base.T @ G, (0, n - k)))
        bound = 10 * eps * (math.sqrt(n) + norm)
        assert matrix_norm(W - (base @ daleckii_krein(A))[:, :k]) <= bound * math.sqrt(k)
        assert matrix_norm(gradient - (dA - dA.T).tril()[:, :k]) <= bound * matrix_norm(G)
        assert defect(W) <= 20 * eps * math.sqrt(n)


@pytest.mark.parametrize("norm", [0, 1e-9, 0.3, 2, math.pi, 3.7, 4.1, 4.5, 9])
def test_the_contract_holds_on_both_sides_of_the_reach_of_the_series(device, dtype, norm):
    for shape in SHAPES:
        check(shape, dtype, device, norm)


def test_the_contract_holds_on_every_instruction_set(any_kernel, dtype):
    for shape in SHAPES:
        check(shape, dtype, any_kernel, 1.5)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_the_gradient_is_right_at_any_scale(device, scale):
    check((30, 4), torch.float32, device, 3, scale)


@pytest.mark.parametrize("shape", [(3, 1), (40, 20), (300, 100)])
def test_the_kernel_serves_every_generator_that_is_short_of_the_singular_ones(dtype, shape):
    with override() as runs:
        check(shape, dtype, "cpu", math.pi)
    # The reference path would have called operators.
    assert runs["fused_thin_weight"] > 0 and runs["skip_dispatcher"] == 0


@pytest.mark.parametrize("has_base", [True, False])
@pytest.mark.parametrize("shape", [(9, 2), (2, 9)])
def test_a_weight_that_was_read_may_be_edited(device, shape, has_base):
    layer = se.orthogonal(nn.Linear(*shape, device=device), use_trivialization=has_base)
    original, G = layer.parametrizations.weight.original, torch.randn_like(layer.weight)
    found = torch.autograd.grad(layer.weight.mul_(2), original, G)
    torch.testing.assert_close(found, torch.autograd.grad(2 * layer.weight, original, G))


def test_fusing_spares_a_gpu_operations_and_a_host_sync():
    layer, counts = se.orthogonal(nn.Linear(4096, 4)), []
    for is_fused in (True, False):
        with (
            se.use_backend("matmul"),
            override({"fused_thin_weight": is_fused}),
            counting() as counter,
        ):
            W = layer.weight
            torch.autograd.grad(W, layer.parametrizations.weight.original, W.detach())
        counts.append((len(counter.operations), counter.host_syncs))
    assert counts[0][0] <= 69 < counts[1][0] and [syncs for _, syncs in counts] == [1, 2]
