"""`polar` with its gradient, beside U @ Vh of the SVD, on matrices of Gaussian noise."""

import torch
from timing import check, heading, race, round_trip, row
from torch import Tensor

import torch_skewexp as se

SHAPES = [(16384, 3, 3), (256, 32, 32), (1024, 1024), (4096, 64), (64, 100, 20), (200, 200), (8, 8)]


def by_svd(X: Tensor) -> Tensor:
    U, _, Vh = torch.linalg.svd(X, full_matrices=False)
    return U @ Vh


def main() -> None:
    torch.manual_seed(0)
    heading("Shape", "ms", "Through the SVD")
    for shape in SHAPES:
        X, G = torch.randn(2, *shape)
        check("polar", se.polar(X).double(), by_svd(X.double()), 1e-4)
        times = race({"ours": round_trip(se.polar, X, G), "svd": round_trip(by_svd, X, G)}, 1)
        row(" x ".join(map(str, shape)), 1e3 * times["ours"], times["svd"] / times["ours"])


if __name__ == "__main__":
    main()
