"""Frames, velocities, and geodesics from SciPy's exponential of the whole n x n generator."""

import math

import scipy.linalg
import torch
from optimizer_programs import orthonormal
from oracles import F64, skew

BETAS = {"canonical": 0.5, "euclidean": 1}


def frames(*shape, dtype=F64):
    """Uniformly random. The signs of a QR alone would not be."""
    W = orthonormal(*shape, dtype=dtype).detach()
    return W * torch.randn(*shape[:-2], 1, shape[-1], dtype=dtype).sgn()


def length(W, V, metric):
    inside = W.mH @ V
    squares = [M.abs().square().sum((-2, -1)) for M in (inside, V - W @ inside)]
    return (BETAS[metric] * squares[0] + squares[1]).sqrt()


def velocities(W, size, metric):
    """Tangent at the tall W, with all shares between the part within its span and the rest."""
    D = torch.randn_like(W)
    share = torch.rand(*W.shape[:-2], 1, 1, dtype=F64) * math.sqrt(W.shape[-2])
    V = share * W @ skew(W.mH @ D) + D - W @ (W.mH @ D)
    return V * (size / length(W, V, metric))[..., None, None]


def end_of_geodesic(W, V, metric):
    def expm(A):
        return torch.tensor(scipy.linalg.expm(A.resolve_conj().numpy()))

    beta, omega, B = BETAS[metric], skew(W.mH @ V), V - W @ (W.mH @ V)
    generator = 2 * beta * W @ omega @ W.mH + B @ W.mH - W @ B.mH
    return expm(generator) @ W @ expm((1 - 2 * beta) * omega)


def cluster(count, *shape, spread=1.0, dtype=F64):
    """Frames at this distance from one centre, stacked on the first axis."""
    centre = frames(*shape, dtype=dtype).expand(count, *shape)
    return end_of_geodesic(centre, velocities(centre, spread, "canonical"), "canonical")
