"""Matrices that rotate and scale each of a set of planes."""

from typing import NamedTuple

import torch
from torch import Tensor


def sinc(x: Tensor) -> Tensor:
    """sin(x) / x. torch.sinc takes half turns, and the division by pi would round x."""
    return torch.where(x == 0, 1, x.sin() / x)


def rotate_pairs(x: Tensor, y: Tensor, c: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
    """(x + iy)(c + is), in real arithmetic."""
    return c * x - s * y, s * x + c * y


def rotation_less_one(half: Tensor) -> tuple[Tensor, Tensor]:
    """cos - 1 and sin of twice these angles. As a squared sine, a tiny one is not rounded away."""
    sine = half.sin()
    return -2 * sine * sine, 2 * sine * half.cos()


def rotate_planes(Z: Tensor, c: Tensor, s: Tensor) -> Tensor:
    """Multiplies by c + is the rows of Z, which are laid out as those of the factors."""
    if Z.is_complex():
        return torch.complex(c, s) * Z
    x, y = Z.tensor_split(2, -2)
    return torch.cat(rotate_pairs(x, y, c, s), -2)


def synthesize(W: Tensor, c: Tensor, s: Tensor, size: int | None = None) -> Tensor:
    """The matrix that acts as c + is on each plane in the rows W, or its leading block."""
    W = W[..., :size]
    return W.mH @ rotate_planes(W, c[..., None], s[..., None])


class Planes(NamedTuple):
    """Rows and angles as in the factors, but apart."""

    rows: Tensor
    angles: Tensor

    def at(self, index: Tensor) -> "Planes":
        return Planes(self.rows[index], self.angles[index])

    def generator(self) -> Tensor:
        return synthesize(self.rows, torch.zeros_like(self.angles), self.angles)

    def rotation(self) -> Tensor:
        return synthesize(self.rows, self.angles.cos(), self.angles.sin())

    def sorted(self) -> "Planes":
        """With descending angles. Real planes are turned over where their angle is negative."""
        if self.rows.is_complex():
            angles, order = self.angles.sort(dim=-1, descending=True, stable=True)
            return Planes(self.rows.take_along_dim(order[..., None], -2), angles)
        x, y = self.rows.tensor_split(2, -2)
        halves = x, torch.where(self.angles[..., None] < 0, -y, y)
        angles, order = self.angles.abs().sort(dim=-1, descending=True, stable=True)
        rows = [half.take_along_dim(order[..., None], -2) for half in halves]
        return Planes(torch.cat(rows, -2), angles)
