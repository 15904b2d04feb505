"""Matrices that turn and scale each of a set of planes."""

import torch
from torch import Tensor


def sinc(x: Tensor) -> Tensor:
    """sin(x) / x. torch.sinc takes half turns, and the division by pi would round x."""
    return torch.where(x == 0, 1, x.sin() / x)


def turn(x: Tensor, y: Tensor, c: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
    """(x + iy)(c + is), in real arithmetic."""
    return c * x - s * y, s * x + c * y


def turn_less_one(half: Tensor) -> tuple[Tensor, Tensor]:
    """cos - 1 and sin of twice these angles. As a squared sine, a tiny one is not rounded away."""
    sine = half.sin()
    return -2 * sine * sine, 2 * sine * half.cos()


def turn_rows(Z: Tensor, c: Tensor, s: Tensor) -> Tensor:
    """Multiplies by c + is the rows of Z, which are laid out as those of the factors."""
    if Z.is_complex():
        return torch.complex(c, s) * Z
    x, y = Z.tensor_split(2, -2)
    return torch.cat(turn(x, y, c, s), -2)


def synthesize(W: Tensor, c: Tensor, s: Tensor, size: int | None = None) -> Tensor:
    """The matrix that acts as c + is on each plane in the rows W, or its leading block."""
    W = W[..., :size]
    return W.mH @ turn_rows(W, c[..., None], s[..., None])
