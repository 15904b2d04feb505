"""Autocast, gradient scaling, checkpointing, inference, determinism and forked workers."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial

import pytest
import torch
from layer_kinds import moved
from models import Everything, matrix_free, network, outcome
from oracles import close, daleckii_krein, defect, uniform
from torch import nn
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader

import torch_skewexp as se


@pytest.fixture(params=["functions", "layers", "matrix-free"])
def case(request, device):
    if request.param == "functions":
        return Everything(), 0.2 * uniform(3, 6).to(device)
    if request.param == "matrix-free":
        return tuple(part.to(device) for part in matrix_free())
    return network().to(device), torch.randn(3, 2, 6, dtype=torch.float64, device=device)


def test_autocast_changes_nothing_inside(device):
    A = 0.2 * uniform(3, 6).to(device, torch.float32)
    large = 0.05 * uniform(320).to(device, torch.float32)
    layers = [layer for layer in network().to(device, torch.float32) if hasattr(layer, "weight")]

    def results():
        functions = [
            se.expm(A),
            se.expm(A[0], t=A[1].flatten()),
            se.expm_multiply(A, A),
            se.expm_multiply(large, large[:, :1]),
            se.dexp_inv(A, A),
            se.logm(se.expm(A)),
            se.dexp(A, A, trivialized=True),
        ]
        weights = [layer.weight for layer in layers]
        leaves = [
            p for layer in layers for p in layer.parametrizations.parameters() if p.requires_grad
        ]
        return (
            *functions,
            *weights,
            *torch.autograd.grad(sum(w.sin().sum() for w in weights), leaves),
        )

    expected = results()
    with torch.autocast(device.type, torch.bfloat16):
        close(results(), expected, 0)
        assert defect(layers[-1].weight) < 1e-6


def test_half_and_single_precision_mix_only_under_autocast(default_device):
    A, X = 0.2 * uniform(5).float(), uniform(5).bfloat16()
    Q = se.expm(A).half()
    with torch.autocast(default_device.type):
        found = se.dexp(A, X), se.schur(A).dexp_inv(X), se.logm(Q, near=A)
        with pytest.raises(TypeError, match="dtype"):
            se.dexp(A, X.double())
    singles = se.dexp(A, X.float()), se.schur(A).dexp_inv(X.float()), se.logm(Q.float(), near=A)
    close(found, (*singles[:2], singles[2].half()), 0)
    with pytest.raises(TypeError, match="dtype"):
        se.dexp(A, X)


def test_gradient_scaling_skips_an_overflow_and_then_steps(default_device):
    layer, x = se.orthogonal(nn.Linear(8, 8)), torch.randn(4, 8)
    optimizer = torch.optim.SGD(layer.parameters(), lr=0.1)
    scaler = torch.amp.GradScaler(default_device.type, init_scale=2.0**20, backoff_factor=2.0**-14)
    se.auto_rebase(layer, optimizer)
    start, moved = layer.weight.detach(), []
    for _ in range(2):
        optimizer.zero_grad()
        with torch.autocast(default_device.type, torch.float16):
            loss = layer(x).float().sin().sum()
        scaler.scale(loss).backward()
        scaler.step(optimizer)
        scaler.update()
        moved.append(not torch.equal(layer.weight, start))
    assert moved == [False, True] and defect(layer.weight) < 1e-5


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing(case, reentrant):
    model, x = case
    leaf = x.clone().requires_grad_()
    checkpoint(model, leaf, use_reentrant=reentrant).cos().sum().backward()
    gradients = [p.grad for _, p in sorted(model.named_parameters()) if p.requires_grad]
    close((leaf.grad, *gradients), outcome(model, x)[1:], 1e-13)


def test_inference_mode(case):
    model, x = case
    expected = model(x)
    with torch.inference_mode():
        close(model(x.clone()), expected, 1e-13)


def test_deterministic_algorithms(case, monkeypatch):
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    expected = outcome(*case)
    torch.use_deterministic_algorithms(True)  # which also fills new memory with NaN
    try:
        close(outcome(*case), outcome(*case), 0)
        close(outcome(*case), expected, 1e-13)
    finally:
        torch.use_deterministic_algorithms(False)


def work(batch):
    layer = se.orthogonal(nn.Linear(40, 8))
    A, t = 0.03 * uniform(448), torch.linspace(0, 1, 9, dtype=torch.float64)
    close(se.expm_multiply(A, A[:, :1], t=t), se.expm(A, t=t) @ A[:, :1], 1e-13)
    return se.logm(se.expm(batch[0])), defect(layer.weight)


def test_forked_workers_after_the_threads_have_run():
    A, before = 0.2 * uniform(2, 3000, 8), torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        close(se.expm(A), daleckii_krein(A), 1e-14)
        loader = DataLoader(
            A, num_workers=2, collate_fn=work, multiprocessing_context="fork", timeout=120
        )
        found, defects = zip(*loader, strict=True)
    finally:
        torch.set_num_threads(before)
    close(torch.stack(found), A, 1e-13)
    assert max(defects) < 1e-5


def in_a_thread(function):
    """As on a GPU, whose backward pass is on a thread of its own."""
    with ThreadPoolExecutor(1) as pool:
        pool.submit(function).result()


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("place", ["outside", "inside", "nested", "compiled", "only backward"])
@pytest.mark.parametrize("choice", [("linalg", None), ("matmul", 3)], ids=str)
def test_a_checkpointed_region_keeps_the_choice_of_its_forward_pass(reentrant, place, choice):
    first, second = (moved(se.orthogonal(nn.Linear(9, n)), 0.1) for n in (9, 3))
    x, parameters = torch.randn(4, 9).requires_grad_(), [*first.parameters(), *second.parameters()]
    if place == "compiled":
        first.compile(backend="aot_eager"), second.compile(backend="aot_eager")

    def chosen(wanted=True):
        return se.use_backend(choice[0], max_norm=choice[1]) if wanted else nullcontext()

    def gradients(run):
        def region(x):
            with chosen(place == "inside"):
                x = run(first, x) if place == "nested" else first(x)
            return second(x).sin()

        with chosen(place in ("outside", "nested", "compiled")):
            loss = run(region, x).sum()
        with chosen(place == "only backward"):
            loss.backward() if place == "only backward" else in_a_thread(loss.backward)
        found = [p.grad for p in parameters]
        first.zero_grad(), second.zero_grad()
        return found

    close(gradients(partial(checkpoint, use_reentrant=reentrant)), gradients(lambda f, x: f(x)), 0)
