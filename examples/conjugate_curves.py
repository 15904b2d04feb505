"""The paper's three curves Q(t) = Q exp(tY) on SO(4), drawn over the conjugate locus."""

import math

import matplotlib.pyplot as plt
import torch
from torch import Tensor

import torch_skewexp as se

PI = math.pi


def generator(first: float, second: float) -> Tensor:
    return torch.block_diag(*(torch.tensor([[0, -t], [t, 0.0]]) for t in (first, second)))


def angles(A: Tensor) -> Tensor:
    """The two angles along a path, with the signs and the order that keep them continuous.

    Their half sum and half difference are the signed lengths of the path's self-dual and
    anti-self-dual parts. A length changes sign where its part passes through zero.
    """
    first, second = A[:, [1, 2, 3], 0], A[:, [3, 1, 2], [2, 3, 1]]
    lengths = []
    for part in ((first + second) / 2, (first - second) / 2):
        flips = (part[1:] * part[:-1]).sum(-1).sign().cumprod(0)
        lengths.append(part.norm(dim=-1) * torch.cat([torch.ones(1), flips]))
    return torch.stack([lengths[0] + lengths[1], lengths[0] - lengths[1]])


def curves() -> dict[str, Tensor]:
    t = torch.linspace(0, 1, 401)
    Q = se.expm(se.skew(1.2 * torch.randn(2, 4, 4)))
    generic = se.unwrap(Q[0] @ se.schur(se.skew(3 * torch.randn(4, 4))).expm(t))

    R = se.schur(se.logm(Q[1])).vectors
    one_plane = se.unwrap(Q[1] @ se.schur(R @ generator(0, -4.5) @ R.T).expm(t))

    # Only velocities in the range of the derivative can be followed through the locus.
    on_locus = generator(PI + 1.2, PI - 1.2)
    Y = se.dexp(on_locus, generator(3.5, 2) + se.skew(torch.randn(4, 4)), trivialized=True)
    halves = [se.expm(on_locus) @ se.schur(Y).expm(sign * t[:201]) for sign in (-1, 1)]
    before = se.unwrap(halves[0], start=on_locus).flip(0)
    crossing = se.unwrap(torch.cat([halves[0].flip(0), halves[1][1:]]), start=before[0])
    return {"generic": generic, "one plane turns": one_plane, "crosses the locus": crossing}


def main() -> None:
    torch.manual_seed(3)
    torch.set_default_dtype(torch.float64)
    _, axes = plt.subplots(figsize=(6, 6), layout="constrained")
    square = torch.tensor([[-1, 1, 1, -1], [-1, -1, 1, 1]]) * PI
    axes.fill(*square, color="0.92", label="principal logarithms")
    for slope in (-1, 1):
        for turns in (-2, -1, 1, 2):
            locus = axes.axline((0, 2 * PI * turns), slope=slope, color="0.3", linestyle="--", lw=1)
    locus.set_label("conjugate locus")
    for name, A in curves().items():
        least = se.conjugate_distance(A).min()
        step = torch.linalg.matrix_norm(A.diff(dim=0), 2).max()
        print(f"{name:18} largest step {step:.3f}, least distance to the locus {least:.1e}")
        axes.plot(*angles(A), label=name, marker="o", markevery=[0], lw=2)
    limits = (-2.5 * PI, 2.5 * PI)
    axes.set(xlim=limits, ylim=limits, aspect="equal", xlabel=r"$\theta_1$", ylabel=r"$\theta_2$")
    axes.legend(loc="lower left", framealpha=1)
    plt.savefig("conjugate_curves.png", dpi=100)
    print("wrote conjugate_curves.png")


if __name__ == "__main__":
    main()
