"""Whole steps of Adam by every way of keeping a weight orthogonal, and how fast the loss falls."""

import multiprocessing
import time
from collections.abc import Callable, Sequence

import timing
import torch
from timing import heading, race, row
from torch import Tensor
from training import CAYLEY, DEFAULT, FREE, GEOOPT, LAYER, OPTIMIZER, POGO, build, training_step

# Each cell is the number of layers, their inputs and outputs, and the batch size.
Cell = tuple[int, int, int, int]
SQUARE = [(48, 16, 16, 32), (16, 64, 64, 32), (2, 256, 256, 256), (1, 1024, 1024, 1024)]
THIN = [(1, 250, 10, 32), (1, 1024, 64, 32), (1, 2048, 256, 32), (8, 4096, 4, 32)]
THIN_LAYERS = [
    (1, n, k, 32) for n, k in [(40, 20), (250, 10), (1024, 64), (4096, 1), (4096, 4), (4096, 8)]
]


def timed(methods: Sequence[str], cell: Cell) -> dict[str, float]:
    """The time of a step. The first steps are left out, since they check and allocate."""
    steps = {method: training_step(method, *cell) for method in methods}
    for step in [*steps.values()] * 3:
        step()
    times = race(steps, 4, rounds=16 if cell[1] < 1024 else 8, burst=0.05)
    if GEOOPT[0] in times:
        times["geoopt"] = min(times.pop(method) for method in GEOOPT if method in times)
    return times


def _table(found: dict[Cell, dict[str, float]]) -> None:
    others = [FREE, LAYER, DEFAULT, CAYLEY, POGO, "geoopt"]
    heading("Model", "ms", *others)
    for cell, times in found.items():
        ratios = [times[name] / times[OPTIMIZER] if name in times else "" for name in others]
        row(timing.layers(*cell), 1e3 * times[OPTIMIZER], *ratios)


def _plot(found: dict[Cell, dict[str, float]]) -> None:
    import matplotlib.pyplot as plt

    methods = [OPTIMIZER, LAYER, POGO, "geoopt", CAYLEY, DEFAULT]
    colors = ["#1f5fa8", "#6aa5dd", *["#b5b5b5"] * 4]
    figure, panels = plt.subplots(2, 3, figsize=(10, 4.6), sharey=True, layout="constrained")
    for panel, (cell, times) in zip(panels.flat, found.items(), strict=True):
        speeds = [times[DEFAULT] / times[method] for method in methods]
        labels = [f"{speed:.1f}" if speed < 10 else f"{speed:.0f}" for speed in speeds]
        panel.bar_label(panel.barh(methods, speeds, color=colors), labels, padding=3)
        panel.set_title(timing.layers(*cell), fontsize=10, loc="left")
        panel.set(xticks=[], xlim=(0, 1.18 * max(speeds)))
        panel.spines[["top", "right", "bottom"]].set_visible(False)
        panel.tick_params(left=False)
    panels[0, 0].invert_yaxis()
    figure.suptitle("Speed of a whole training step, where PyTorch's default layer is 1")
    figure.savefig("training_steps.png", dpi=110)


def steps() -> None:
    """On a thin weight, all that solves an n x n system is far behind, and is left out if large."""
    found = {}
    for cell in SQUARE + THIN:
        methods = [OPTIMIZER, FREE, LAYER, DEFAULT, POGO, GEOOPT[0]]
        found[cell] = timed(methods + [CAYLEY, GEOOPT[1]] * (cell[1] <= 1024), cell)
    _table(found)
    _plot({cell: times for cell, times in found.items() if CAYLEY in times})


def thin_layers() -> None:
    heading("Model", "ms", "Time over a plain layer's", f"Times as fast as {DEFAULT}")
    for cell in THIN_LAYERS:
        t = timed([LAYER, FREE, DEFAULT], cell)
        row(timing.layers(*cell), 1e3 * t[LAYER], t[LAYER] / t[FREE], t[DEFAULT] / t[LAYER])


def _peak_megabytes(method: str, cells: Sequence[Cell]) -> list[float]:
    def train(cell: Cell) -> None:
        step = training_step(method, *cell)
        for _ in range(17):
            step()

    train((1, 70, 70, 8)), train((1, 70, 8, 8))  # This loads the code, which is not counted.
    return [timing.peak_bytes(lambda cell=cell: train(cell)) / 1e6 for cell in cells]


def memory() -> None:
    """Each method has a process of its own. The figures include the model and its data."""
    methods, cells = [FREE, OPTIMIZER, LAYER, CAYLEY, POGO, GEOOPT[0]], SQUARE + THIN
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        columns = [
            pool.apply(_peak_megabytes, (method, SQUARE if method == CAYLEY else cells))
            for method in methods
        ]
    heading("Model", *methods)
    for place, cell in enumerate(cells):
        row(
            timing.layers(*cell),
            *(round(peaks[place]) if place < len(peaks) else "" for peaks in columns),
        )


Problem = tuple[Tensor, Callable[[Tensor], Tensor]]


def procrustes(n: int = 128) -> Problem:
    """A rotation of data whose features differ in scale by up to 100."""
    start, target = timing.random_rotations(2, n, torch.float32)
    X = torch.randn(n, 2 * n) * torch.logspace(-2, 0, n)[:, None]
    Y = target @ X
    return start, lambda W: (W @ X - Y).square().sum()


def pca(n: int = 512, k: int = 16) -> Problem:
    """The variance that k directions miss, beyond what the best k miss."""
    start, axes = timing.random_rotations(2, n, torch.float32)
    variances = 1 / torch.arange(1.0, n + 1)
    covariance = axes * variances @ axes.T
    return start[:k], lambda W: variances[:k].sum() - (W @ covariance * W).sum()


def descend(method: str, problem: Problem, lr: float, steps: int) -> tuple[Tensor, Tensor]:
    """The seconds and the relative loss at each step, as the rate falls linearly to zero."""
    start, loss_of = problem
    (layer,), optimizer = build(method, [start], lr)
    times, losses = [0.0], []
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = lr * (1 - step / steps)
        began = time.perf_counter()
        optimizer.zero_grad()
        loss_of(layer.weight).backward()
        optimizer.step()
        times.append(time.perf_counter() - began)
        # POGO's weight is not exactly orthogonal, so all are judged by the nearest one that is.
        losses.append(layer.weight.detach().clone())
    U, _, Vh = torch.linalg.svd(torch.stack([start, *losses]).nan_to_num(0, 0, 0)[::5], False)
    found = torch.stack([loss_of(W) for W in U @ Vh])
    return torch.tensor(times), (found / found[0]).clamp(min=1e-7)


def convergence(steps: int = 200) -> None:
    """Each method gets the best of 22 rates. Its time is that of a median step, taken in turns."""
    import matplotlib.pyplot as plt

    problems = {"Procrustes fit, n = 128": procrustes(), "PCA, 16 of 512 directions": pca()}
    rates = (10 ** torch.arange(-3, 4.1, 1 / 3)).tolist()
    figure, panels = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    heading("Problem", "Optimizer", "Best rate", f"Loss after {steps} steps", "ms for all of them")
    for (title, problem), panel in zip(problems.items(), panels, strict=True):
        methods = [OPTIMIZER, POGO, GEOOPT[0]]
        best = {
            method: min(rates, key=lambda lr, m=method: descend(m, problem, lr, steps)[1][-1])
            for method in methods
        }
        runs = [{m: descend(m, problem, best[m], steps) for m in methods} for _ in range(5)]
        for method in methods:
            each = torch.stack([run[method][0].median() for run in runs]).median().item()
            losses = runs[0][method][1]
            panel.semilogy(1e3 * each * torch.arange(0, steps + 1, 5), losses, label=method)
            row(title, method, best[method], losses[-1].item(), 1e3 * each * steps)
        panel.set(title=title, xlabel="milliseconds", ylabel="loss, relative to the start")
    panels[0].legend()
    figure.savefig("convergence.png", dpi=110)


if __name__ == "__main__":
    timing.run_parts(__doc__, steps, thin_layers, memory, convergence)
