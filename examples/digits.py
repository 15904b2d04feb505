"""Trains one deep orthogonal network twice from the same start: on PyTorch's layer, and on ours."""

import argparse
import statistics
import time
from collections.abc import Callable

import images
import torch
from torch import nn
from tqdm import tqdm

import torch_skewexp as se
from torch_skewexp.__main__ import describe


def network(orthogonal: Callable[[nn.Module], nn.Module], depth: int) -> nn.Sequential:
    hidden = [part for _ in range(depth) for part in (orthogonal(nn.Linear(64, 64)), nn.Tanh())]
    return nn.Sequential(nn.Flatten(), *hidden, nn.Linear(64, 10))


def train(name: str, model: nn.Module, data: images.Split, epochs: int) -> float:
    """Returns the median time of a step."""
    optimizer = torch.optim.Adam(model.parameters(), lr=2e-3, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs)
    times = []
    for epoch in (bar := tqdm(range(epochs), desc=f"{name:>13}", unit="epoch")):
        for x, y in images.batches(data, 64, epoch):
            start = time.perf_counter()
            optimizer.zero_grad()
            loss = nn.functional.cross_entropy(model(x), y)
            loss.backward()
            optimizer.step()
            times.append(time.perf_counter() - start)
        schedule.step()
        bar.set_postfix(loss=f"{loss.item():.3f}")
    return statistics.median(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--depth", type=int, default=12)
    parser.add_argument("--epochs", type=int, default=25)
    arguments = parser.parse_args()

    torch.manual_seed(0)
    data, (x, y) = images.load()
    theirs = network(nn.utils.parametrizations.orthogonal, arguments.depth)
    ours = network(se.orthogonal, arguments.depth)
    ours.load_state_dict(theirs.state_dict())
    models = {"PyTorch": theirs, "torch_skewexp": ours}
    times = {name: train(name, model, data, arguments.epochs) for name, model in models.items()}

    print(f"\n{'':13}  test accuracy  max |W'W - I|  time per step")
    for name, model in models.items():
        accuracy = (model(x).argmax(1) == y).float().mean().item()
        W = torch.stack([layer.weight for layer in model[1:-1:2]]).double()
        error = (W.mT @ W - torch.eye(64)).abs().max().item()
        print(f"{name:13}  {accuracy:13.1%}  {error:13.1e}  {1e3 * times[name]:10.1f} ms")
    speed_up = times["PyTorch"] / times["torch_skewexp"]
    print(f"\n{speed_up:.1f} times as fast, on the backend {describe(x.device)}")


if __name__ == "__main__":
    main()
