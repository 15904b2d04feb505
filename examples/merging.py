"""Merges two rotation adapters of distilgpt2 along the geodesic, beside their plain average."""

import argparse
import copy
from collections.abc import Callable

import matplotlib.pyplot as plt
import torch
from distilgpt2 import BATCH, LENGTH, code, held_out_loss, passages, pretrained
from torch import Tensor, nn
from tqdm import tqdm

import torch_skewexp as se

BLOCK_SIZE = 32
SHARES = [0, 0.25, 0.5, 0.75, 1]
Rotations = dict[str, Tensor]  # Each adapted layer has a batch of blocks, under its name.
METHODS: dict[str, Callable[[Tensor, Tensor, float], Tensor]] = {
    "geodesic": se.stiefel.interpolate,
    "polar factor of the average": lambda P, Q, t: se.polar(P.lerp(Q, t)),
    "plain average": torch.lerp,
}


def trained(base: nn.Module, rows: Tensor, steps: int, task: str) -> Rotations:
    model = copy.deepcopy(base).requires_grad_(False).train()
    layers = {
        name: se.rotation_adapter(layer, BLOCK_SIZE)
        for name, layer in list(model.transformer.named_modules())
        if isinstance(layer, nn.Linear)
    }
    optimizer = torch.optim.Adam([p for p in model.parameters() if p.requires_grad], 5e-3)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, steps)
    batches = rows[torch.arange(steps * BATCH) % len(rows)].view(-1, BATCH, LENGTH)
    for batch in tqdm(batches, f"training on {task}"):
        optimizer.zero_grad()
        model(batch, labels=batch).loss.backward()
        optimizer.step()
        schedule.step()
    return {name: blocks_of(layer) for name, layer in layers.items()}


@torch.no_grad()
def blocks_of(layer: nn.Module) -> Tensor:
    """An adapter stores the lower triangle of each block's generator. See docs/checkpoints.md."""
    rows, columns = torch.tril_indices(BLOCK_SIZE, BLOCK_SIZE, -1)
    triangles = layer.parametrizations.weight[0].generator.view(-1, len(rows))
    A = torch.zeros(len(triangles), BLOCK_SIZE, BLOCK_SIZE)
    A[:, rows, columns] = triangles
    return se.expm(A - A.mT)


@torch.no_grad()
def rotated(base: nn.Module, rotations: Rotations) -> nn.Module:
    model = copy.deepcopy(base)
    for name, blocks in rotations.items():
        pieces = model.transformer.get_submodule(name).weight.unflatten(1, (-1, BLOCK_SIZE))
        pieces.copy_(torch.einsum("obi,bij->obj", pieces, blocks))
    return model


def plot(results: dict[str, list[list[float]]], start: list[float]) -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    left.plot(*start[:2], "k*", label="pretrained")
    for (method, found), style in zip(results.items(), ("o-", "x--", "+:"), strict=True):
        on_manual, on_code, errors = zip(*found, strict=True)
        left.plot(on_manual, on_code, style, label=method)
        right.semilogy(SHARES, errors, style)
    left.set(xlabel="held-out loss on the manual", ylabel="held-out loss on code")
    right.set(xlabel="share of the adapter for code", ylabel="max |singular value - 1|")
    left.legend()
    figure.savefig("merging.png", dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=60)
    steps = parser.parse_args().steps

    torch.manual_seed(0)
    base, tasks = pretrained(), {"the manual": passages(), "code": passages(code())}
    first, second = (trained(base, rows, steps, task) for task, (rows, _) in tasks.items())

    def measure(rotations: Rotations) -> list[float]:
        model, values = (
            rotated(base, rotations),
            torch.linalg.svdvals(torch.cat([*rotations.values()])),
        )
        losses = [held_out_loss(model, rows) for _, rows in tasks.values()]
        return [*losses, (values - 1).abs().max().item()]

    results = {
        method: [
            measure({name: merge(first[name], second[name], t) for name in first})
            for t in tqdm(SHARES, method)
        ]
        for method, merge in METHODS.items()
    }
    start = [held_out_loss(base, rows) for _, rows in tasks.values()]
    rows = {"the adapter for the manual": results["geodesic"][0]}
    rows["the adapter for code"] = results["geodesic"][-1]
    rows |= {f"halfway: {method}": found[2] for method, found in results.items()}
    print("| Model | Loss on the manual | Loss on code | Orthogonality error |")
    print(f"|---|---:|---:|---:|\n| (pretrained) | {start[0]:.3f} | {start[1]:.3f} | |")
    for name, (on_manual, on_code, error) in rows.items():
        print(f"| {name} | {on_manual:.3f} | {on_code:.3f} | {error:.1e} |")
    plot(results, start)
    print("wrote merging.png")


if __name__ == "__main__":
    main()
