"""Trains a deep orthogonal network from one start, on two of PyTorch's layers and on ours."""

import argparse
import statistics
import time
from collections.abc import Callable
from functools import partial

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
    for epoch in (bar := tqdm(range(epochs), desc=f"{name:>14}", unit="epoch")):
        for x, y in images.batches(data, 64, epoch):
            start = time.perf_counter()
            optimizer.zero_grad()
            with se.cached(model):  # which leaves PyTorch's layers alone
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
    cayley = network(
        partial(nn.utils.parametrizations.orthogonal, orthogonal_map="cayley"), arguments.depth
    )
    cayley.load_state_dict(theirs.state_dict())  # the generators are zero, so the weights agree
    models = {"PyTorch": theirs, "torch_skewexp": ours, "PyTorch Cayley": cayley}
    times = {name: train(name, model, data, arguments.epochs) for name, model in models.items()}

    print(f"\n{'':14}  test accuracy  max |W'W - I|  time per step")
    for name, model in models.items():
        accuracy = (model(x).argmax(1) == y).float().mean().item()
        W = torch.stack([layer.weight for layer in model[1:-1:2]]).double()
        error = (W.mT @ W - torch.eye(64)).abs().max().item()
        print(f"{name:14}  {accuracy:13.1%}  {error:13.1e}  {1e3 * times[name]:10.1f} ms")
    exact, approximate = (
        times[name] / times["torch_skewexp"] for name in ("PyTorch", "PyTorch Cayley")
    )
    print(
        f"\n{exact:.1f} times as fast as PyTorch's exponential, and {approximate:.1f} times as its"
    )
    print(f"Cayley map, on the backend {describe(x.device)}")


if __name__ == "__main__":
    main()
