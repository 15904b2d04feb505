"""Matrices that turn and scale each of a set of planes."""

import torch
from torch import Tensor


def sinc(x: Tensor) -> Tensor:
    """sin(x) / x. torch.sinc takes half turns, and the division by pi would round x."""
    return torch.where(x == 0, 1, x.sin() / x)


def turn(x: Tensor, y: Tensor, c: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
    """(x + iy)(c + is), in real arithmetic."""
    return c * x - s * y, s * x + c * y


def synthesize(W: Tensor, c: Tensor, s: Tensor, size: int | None = None) -> Tensor:
    """The matrix that acts as c + is on each plane in the rows W, or its leading block."""
    W, c, s = W[..., :size], c[..., None], s[..., None]
    if W.is_complex():
        return W.mH @ (torch.complex(c, s) * W)
    x, y = W.tensor_split(2, -2)
    return W.mT @ torch.cat(turn(x, y, c, s), -2)
