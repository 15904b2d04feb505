"""Images for the examples: scikit-learn's digits, which need no download, or torchvision's sets."""

from collections.abc import Iterator

import torch
from sklearn.datasets import load_digits
from torch import Tensor

NAMES = ("digits", "MNIST", "FashionMNIST", "CIFAR10")
Split = tuple[Tensor, Tensor]


def load(name: str = "digits") -> tuple[Split, Split]:
    """The training and the test split: images (count, channels, h, w) in [0, 1] and labels."""
    if name == "digits":  # Alpaydin and Kaynak's Optical Recognition of Handwritten Digits
        digits = load_digits()
        x, y = torch.tensor(digits.images).float()[:, None] / 16, torch.tensor(digits.target)
        held_out = torch.arange(len(y)) % 5 == 0
        return (x[~held_out], y[~held_out]), (x[held_out], y[held_out])

    import torchvision

    def split(train: bool) -> Split:
        data = getattr(torchvision.datasets, name)("data", train=train, download=True)
        x = torch.as_tensor(data.data) / 255
        return x[:, None] if x.dim() == 3 else x.movedim(-1, 1), torch.as_tensor(data.targets)

    return split(True), split(False)


def batches(split: Split, size: int, seed: int) -> Iterator[Split]:
    """One shuffled epoch."""
    order = torch.randperm(len(split[1]), generator=torch.Generator().manual_seed(seed))
    return ((split[0][chosen], split[1][chosen]) for chosen in order.split(size))
