"""A 1-Lipschitz convolutional classifier, and its certified accuracy.

No layer stretches distances, so a prediction whose logit leads by m cannot be changed by any
perturbation of Euclidean norm below m / sqrt(2).
"""

import argparse
import math

import images
import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn
from tqdm import tqdm

import torch_skewexp as se


class MaxMin(nn.Module):
    """Sorts pairs of channels, which keeps the norm of the gradient."""

    def forward(self, x: Tensor) -> Tensor:
        a, b = x.chunk(2, 1)
        return torch.cat([a.maximum(b), a.minimum(b)], 1)


def network(channels: int, side: int) -> nn.Sequential:
    layers = []
    for inputs, outputs, stride in [(channels, 16, 1), (16, 32, 2), (32, 32, 1), (32, 64, 2)]:
        conv = nn.Conv2d(inputs, outputs, 3, stride, padding=1, padding_mode="circular")
        layers += [se.orthogonal_conv(conv), MaxMin()]
    hidden = se.orthogonal(nn.Linear(64 * (side // 4) ** 2, 128))
    return nn.Sequential(*layers, nn.Flatten(), hidden, MaxMin(), se.orthogonal(nn.Linear(128, 10)))


def certified_radii(logits: Tensor, labels: Tensor) -> Tensor:
    """Negative where the prediction is wrong."""
    rival = logits.scatter(1, labels[:, None], -math.inf).amax(1)
    return (logits.gather(1, labels[:, None])[:, 0] - rival) / math.sqrt(2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", choices=images.NAMES, default="digits")
    parser.add_argument("--epochs", type=int, default=40)
    arguments = parser.parse_args()
    torch.manual_seed(0)
    data, (test_x, test_y) = images.load(arguments.data)
    model = network(*test_x.shape[1:3])
    optimizer = torch.optim.Adam(model.parameters(), lr=3e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, arguments.epochs)
    se.auto_rebase(model, optimizer)
    for epoch in tqdm(range(arguments.epochs), unit="epoch"):
        for x, y in images.batches(data, 64, epoch):
            optimizer.zero_grad()
            handicapped = model(x) - 0.7 * nn.functional.one_hot(y, 10)  # asks for a margin
            nn.functional.cross_entropy(4 * handicapped, y).backward()
            optimizer.step()
        schedule.step()

    with torch.no_grad(), nn.utils.parametrize.cached():
        radii = certified_radii(torch.cat([model(x) for x in test_x.split(500)]), test_y)
    for radius in (0, 0.25, 0.5):
        print(f"certified accuracy at radius {radius:4}: {(radii > radius).float().mean():.1%}")
    grid = torch.linspace(0, 1.25, 100)
    plt.plot(grid, (radii > grid[:, None]).float().mean(1))
    plt.gca().set(xlabel="radius of the perturbation", ylabel="certified accuracy", ylim=(0, 1))
    plt.savefig("lipschitz.png", dpi=100)
    print("wrote lipschitz.png")


if __name__ == "__main__":
    main()
