"""Trains a deep orthogonal network from one start, in two of PyTorch's ways and two of ours."""

import argparse
import copy
import statistics
import time

import images
import torch
from torch import Tensor, nn
from torch.nn.utils import parametrizations
from tqdm import tqdm

import torch_skewexp as se
from torch_skewexp.__main__ import describe

LAYERS = {
    "PyTorch's default layer": parametrizations.orthogonal,
    "PyTorch's Cayley layer": lambda layer: parametrizations.orthogonal(layer, "weight", "cayley"),
    "se.orthogonal": se.orthogonal,
}
OPTIMIZER = "se.OrthogonalAdam"


def network(depth: int) -> nn.Sequential:
    hidden = [part for _ in range(depth) for part in (nn.Linear(64, 64), nn.Tanh())]
    for layer in hidden[::2]:
        nn.init.orthogonal_(layer.weight)
    return nn.Sequential(nn.Flatten(), *hidden, nn.Linear(64, 10))


class Contestant:
    def __init__(self, name: str, start: nn.Sequential, epochs: int) -> None:
        self.model = copy.deepcopy(start)
        self.hidden = self.model[1:-1:2]
        if name == OPTIMIZER:
            weights = [layer.weight for layer in self.hidden]
            others = [*(layer.bias for layer in self.hidden), *self.model[-1].parameters()]
            groups = [{"params": weights}, {"params": others, "orthogonal": False}]
            self.optimizer: torch.optim.Optimizer = se.OrthogonalAdam(groups, lr=2e-3)
        else:
            for layer in self.hidden:
                LAYERS[name](layer)
            self.optimizer = torch.optim.Adam(self.model.parameters(), lr=2e-3, fused=True)
        self.schedule = torch.optim.lr_scheduler.CosineAnnealingLR(self.optimizer, epochs)
        self.times: list[float] = []

    def step(self, x: Tensor, y: Tensor) -> None:
        start = time.perf_counter()
        self.optimizer.zero_grad()
        with se.cached(self.model):  # This speeds up our layers, and leaves all others alone.
            loss = nn.functional.cross_entropy(self.model(x), y)
        loss.backward()
        self.optimizer.step()
        if x.is_cuda:
            torch.cuda.synchronize()
        self.times.append(time.perf_counter() - start)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--depth", type=int, default=12)
    parser.add_argument("--epochs", type=int, default=25)
    arguments = parser.parse_args()

    torch.manual_seed(0)
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    data, (x, y) = ((pixels.to(device), labels.to(device)) for pixels, labels in images.load())
    start = network(arguments.depth).to(device)
    contestants = {name: Contestant(name, start, arguments.epochs) for name in (*LAYERS, OPTIMIZER)}
    for epoch in tqdm(range(arguments.epochs), unit="epoch"):
        # They take turns at every batch, so that a busy machine slows them all alike.
        for batch in images.batches(data, 64, epoch):
            for contestant in contestants.values():
                contestant.step(*batch)
        for contestant in contestants.values():
            contestant.schedule.step()

    print(f"\n{'':23}  test accuracy  max |W'W - I|  time per step  speed")
    times = {name: statistics.median(contestant.times) for name, contestant in contestants.items()}
    for name, contestant in contestants.items():
        accuracy = (contestant.model(x).argmax(1) == y).float().mean().item()
        W = torch.stack([layer.weight for layer in contestant.hidden]).cpu().double()
        error = (W.mT @ W - torch.eye(64)).abs().max().item()
        ms, speed = 1e3 * times[name], times["PyTorch's default layer"] / times[name]
        print(f"{name:23}  {accuracy:13.1%}  {error:13.1e}  {ms:10.1f} ms  {speed:5.1f}")
    print(f"\nOurs ran on the backend {describe(x.device)}.")


if __name__ == "__main__":
    main()
