"""Smooths the noisy orientation of a spinning body, where the principal logarithm jumps.

The body turns three times at a varying speed, and wobbles. Wobble and noise are added to the
rotation vector, so they fade at each full turn. A body that only passes near the identity, without
passing through it, has no slowly varying logarithm there.
"""

import math

import matplotlib.pyplot as plt
import torch
from torch import Tensor

import torch_skewexp as se


def cross_matrix(v: Tensor) -> Tensor:
    return torch.linalg.cross(torch.eye(3)[None], v[:, None])


def smooth(A: Tensor, width: int = 21) -> Tensor:
    """A moving average over time, mirrored through each end so that a slope is kept."""
    half = width // 2
    head, tail = 2 * A[0] - A[1 : half + 1].flip(0), 2 * A[-1] - A[-half - 1 : -1].flip(0)
    return torch.cat([head, A, tail]).unfold(0, width, 1).mean(-1)


def main() -> None:
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)
    t = torch.linspace(0, 6, 400)
    angle = math.pi * t + 0.6 * (2 * t).sin()
    wobble = (
        0.4
        * torch.stack([(3 * t).sin(), (3 * t).cos(), 0 * t], 1)
        * (angle / 2).sin()[:, None] ** 2
    )
    truth = cross_matrix(angle[:, None] * torch.tensor([0.36, 0.48, 0.8]) + wobble)
    measured = se.expm(truth + cross_matrix(0.08 * torch.randn(len(t), 3)))

    _, (*tops, bottom) = plt.subplots(3, figsize=(7, 7), sharex=True, layout="constrained")
    for axes, (name, A) in zip(
        tops, {"logm": se.logm(measured), "unwrap": se.unwrap(measured)}.items(), strict=True
    ):
        axes.plot(t, A[:, [2, 0, 1], [1, 2, 0]], lw=1)
        axes.set_ylabel(f"rotation vector by {name}")
        error = se.logm(se.expm(truth).mT @ se.expm(smooth(A)))
        degrees = torch.linalg.matrix_norm(error, 2).rad2deg()
        bottom.semilogy(t, degrees, label=f"smoothed {name}")
        print(
            f"after {name:6}: mean error {degrees.mean():5.1f}, worst {degrees.max():5.1f} degrees"
        )
    bottom.set(xlabel="time", ylabel="error in degrees")
    bottom.legend()
    plt.savefig("spinning_body.png", dpi=100)
    print("wrote spinning_body.png")


if __name__ == "__main__":
    main()
