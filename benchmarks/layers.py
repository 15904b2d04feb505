"""Whole training steps, their memory, rebasing, second derivatives and the time to import."""

import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import nullcontext

import timing
import torch
from timing import check, heading, race, row
from torch import Tensor, nn

import torch_skewexp as se

Step = Callable[[], None]
STACKS = (
    (48, 16, 32),
    (16, 64, 32),
    (4, 128, 128),
    (2, 256, 256),
    (1, 512, 512),
    (1, 1024, 1024),
    (1, 1024, 32),
    (1, 2048, 32),
)


def stepper(layer: nn.Module, x: Tensor) -> Step:
    optimizer, target = torch.optim.Adam(layer.parameters()), torch.randn_like(layer(x))

    def step() -> None:
        optimizer.zero_grad()
        nn.functional.mse_loss(layer(x), target).backward()
        optimizer.step()

    return step


def embedding() -> None:
    stepper(nn.Linear(8, 8), torch.randn(32, 8))()

    def train() -> None:
        step = stepper(se.orthogonal(nn.Embedding(30000, 50)), torch.randint(30000, (32,)))
        for _ in range(20):
            step()

    heading("Embedding(30000, 50)", "peak MB")
    row("20 steps of Adam", timing.peak_bytes(train) / 1e6)


def sgd_step(
    depth: int, n: int, batch_size: int, orthogonal_map: str, cached: bool = False
) -> Step:
    """On a stack of Linear(n, n), each generator of 2-norm 1. The rate is too small to alter it."""
    make = se.orthogonal if orthogonal_map == "matrix_exp" else nn.utils.parametrizations.orthogonal
    model = nn.Sequential(*(make(nn.Linear(n, n), "weight", orthogonal_map) for _ in range(depth)))
    for layer in model:
        layer.parametrizations.weight.original.data.copy_(timing.random_skew(1, n, 1).tril())
    optimizer = torch.optim.SGD(model.parameters(), lr=1e-6)
    x, target = torch.randn(2, batch_size, n)

    def step() -> None:
        optimizer.zero_grad()
        with se.cached(model) if cached else nullcontext():
            y = model(x)
        nn.functional.mse_loss(y, target).backward()
        optimizer.step()

    return step


def cayley() -> None:
    heading("Model", "ms", "Times as fast as PyTorch's Cayley", "The same under `cached`")
    for depth, n, batch_size in STACKS:
        runs = {name: sgd_step(depth, n, batch_size, name) for name in ("matrix_exp", "cayley")}
        if depth > 2:
            runs["cached"] = sgd_step(depth, n, batch_size, "matrix_exp", cached=True)
        t = race(runs, 3)
        ratios = [t["cayley"] / t[name] if name in t else "" for name in ("matrix_exp", "cached")]
        row(timing.layers(depth, n, n, batch_size), 1e3 * t["matrix_exp"], *ratios)


def steps_to_fit(seed: int, rebasing: bool, limit: int = 2000) -> float:
    torch.manual_seed(seed)
    layer = se.orthogonal(nn.Linear(64, 64, bias=False))
    target = layer.weight.detach() @ se.expm(timing.random_skew(1, 64))
    optimizer = torch.optim.Adam(layer.parameters(), lr=0.02)
    if rebasing:
        se.auto_rebase(layer, optimizer)
    for step in range(limit):
        optimizer.zero_grad()
        loss = (layer.weight - target).square().sum()
        if loss < 1e-3:
            return step
        loss.backward()
        optimizer.step()
    return float("inf")


def rebasing() -> None:
    heading("Steps to a squared error of 1e-3", *(f"seed {seed}" for seed in range(5)))
    for name, on in (("with `auto_rebase`", True), ("without", False)):
        row(name, *(steps_to_fit(seed, on) for seed in range(5)))


def hessian_vector() -> None:
    def product(f: timing.Map, A: Tensor, G: Tensor, V: Tensor) -> Tensor:
        leaf = A.detach().requires_grad_()
        (gradient,) = torch.autograd.grad((f(leaf) * G).sin().sum(), leaf, create_graph=True)
        return se.skew(torch.autograd.grad(gradient, leaf, V)[0])

    heading("Hessian-vector product", "ms", "x matrix_exp")
    for cell in ((256, 8), (1, 64), (1, 256)):
        inputs = [timing.random_skew(*cell) for _ in range(3)]
        maps = {"ours": se.expm, "theirs": torch.matrix_exp}
        runs = {name: lambda f=f, inputs=inputs: product(f, *inputs) for name, f in maps.items()}
        check("the Hessian", runs["ours"](), runs["theirs"](), 1e-3)
        t = race(runs, 2)
        row(timing.matrices(*cell), 1e3 * t["ours"], t["theirs"] / t["ours"])


def importing() -> None:
    script = "import time, torch; t = time.time(); import torch_skewexp; print(time.time() - t)"
    command = [sys.executable, "-c", script]
    times = [float(subprocess.check_output(command, cwd=tempfile.gettempdir())) for _ in range(5)]
    heading("import after torch", "s")
    row("torch_skewexp", statistics.median(times))


if __name__ == "__main__":
    timing.run_parts(__doc__, embedding, cayley, rebasing, hessian_vector, importing)
