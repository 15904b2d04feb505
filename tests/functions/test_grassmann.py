"""The geodesics of subspaces, which do not depend on the frames that stand for them."""

import math

import pytest
import scipy.linalg
import torch
from frame_oracles import cluster, end_of_geodesic, frames
from oracles import C128, F64, close

from torch_skewexp import grassmann

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.parametrize("dtype", [F64, C128], ids=["float64", "complex128"]),
]


def projector(W):
    return W @ W.mH


def in_another_basis(W):
    return W @ frames(*W.shape[:-2], W.shape[-1], W.shape[-1], dtype=W.dtype).to(W.device)


@pytest.mark.parametrize("size", [(7, 1), (5, 4), (4, 4), (12, 3), (40, 9)], ids=str)
def test_log_has_the_principal_angles_and_exp_inverts_it(device, dtype, size):
    W, Y = frames(2, 10, *size, dtype=dtype)
    V = grassmann.log(W.to(device), Y.to(device))
    close(projector(end_of_geodesic(W, V.cpu(), "canonical")), projector(Y), 1e-13)
    close(
        projector(grassmann.exp(W.to(device), V + in_another_basis(W).to(V))), projector(Y), 1e-13
    )
    close(W.mH @ V.cpu(), torch.zeros_like(W.mH @ W), 1e-13)
    # SciPy takes arccos of some angles near zero, so only the largest are compared.
    count = min(size[1], size[0] - size[1])
    angles = torch.stack(
        [torch.tensor(scipy.linalg.subspace_angles(*p)) for p in zip(W, Y, strict=True)]
    )
    close(torch.linalg.svdvals(V)[:, :count], angles[:, :count], 1e-10)
    close(grassmann.distance(W.to(device), Y.to(device)), angles[:, :count].norm(dim=-1), 1e-10)


@pytest.mark.parametrize("angles", [[0, 0], [1e-10, 0], [0.7, 0.7], [math.pi / 2] * 2], ids=str)
def test_tiny_repeated_and_right_angles(device, dtype, angles):
    basis, angles = frames(7, 4, dtype=dtype).to(device), torch.tensor(angles, dtype=F64).to(device)
    W, Y = basis[:, :2], in_another_basis(basis[:, :2] * angles.cos() + basis[:, 2:] * angles.sin())
    close(grassmann.distance(W, Y), angles.norm(), 1e-14)
    close(grassmann.distance(W.mT, Y.mT), angles.norm(), 1e-14)
    middle, end = grassmann.interpolate(W, Y, torch.tensor([0.25, 1]))
    close(grassmann.distance(middle, Y), 0.75 * angles.norm(), 1e-13)
    close(projector(end), projector(Y), 1e-13)


def test_the_mean_balances_its_logarithms_in_any_bases(device, dtype):
    Ws, weights = cluster(4, 3, 9, 3, dtype=dtype).to(device), torch.rand(4, 3, dtype=F64)
    M = grassmann.mean(Ws, weights)
    total = (weights[..., None, None].to(device) * grassmann.log(M, Ws)).sum(0)
    close(total, torch.zeros_like(M), 1e-13)
    close(projector(grassmann.mean(in_another_basis(Ws), weights)), projector(M), 1e-12)
    pair = in_another_basis(Ws[:2])
    close(grassmann.mean(pair, [1, 3]), grassmann.interpolate(*pair, 0.75), 1e-12)
