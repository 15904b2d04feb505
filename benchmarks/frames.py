"""`polar` and `stiefel.log`, beside the SVD, RoMa, geomstats, and a method in SciPy."""

import math
from collections.abc import Callable
from functools import partial
from unittest import mock

import numpy as np
import roma
import scipy.linalg
import timing
import torch
from threadpoolctl import threadpool_limits
from timing import check, heading, race, round_trip, row
from torch import Tensor

import torch_skewexp as se

SHAPES = [(16384, 3, 3), (256, 32, 32), (1024, 1024), (4096, 64), (64, 100, 20), (200, 200), (8, 8)]
PAIRS = [(256, 12, 3), (16, 128, 16), (1, 12, 3), (1, 1000, 64), (64, 30, 7), (4, 70, 50)]


def by_svd(X: Tensor) -> Tensor:
    U, _, Vh = torch.linalg.svd(X, full_matrices=False)
    return U @ Vh


def polar() -> None:
    heading("Shape", "ms", "Through the SVD", "RoMa")
    for shape in SHAPES:
        X, G = torch.randn(2, *shape)
        check("polar", se.polar(X).double(), by_svd(X.double()), 1e-4)
        ways = {"ours": se.polar, "svd": by_svd}
        if shape[-2] == shape[-1] <= 8:  # The memory of its gradient grows as n^4.
            ways["roma"] = roma.procrustes
        times = race({name: round_trip(way, X, G) for name, way in ways.items()}, 1)
        ratios = [times[name] / times["ours"] if name in times else "" for name in ("svd", "roma")]
        row(" x ".join(map(str, shape)), 1e3 * times["ours"], *ratios)


def _log_by_schur(P: np.ndarray) -> np.ndarray:
    """For a rotation, this is several times as fast as `scipy.linalg.logm`."""
    T, Z = scipy.linalg.schur(P, check_finite=False)
    sines = np.diag(T, -1)
    lower = Z[:, 1:] * np.where(sines == 0, 0, np.arctan2(sines, np.diag(T)[:-1])) @ Z[:, :-1].T
    return lower - lower.T


def by_sylvester(W: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """The canonical logarithm of Zimmermann and Hüper (2022), with its Sylvester equation."""
    k, p = W.shape[1], min(W.shape[1], len(W) - W.shape[1])
    M = W.T @ Y
    U = np.linalg.qr(Y - W @ M)[0][:, :p]
    columns = np.vstack([M, U.T @ Y])
    rest = np.linalg.qr(columns, "complete")[0][:, k:]
    left, _, right = np.linalg.svd(rest[k:])
    if np.linalg.det(np.hstack([columns, rest @ right.T @ left.T])) < 0:
        right[-1] *= -1
    P = np.hstack([columns, rest @ right.T @ left.T])
    for _ in range(200):
        X = _log_by_schur(P)
        if np.linalg.norm(C := X[k:, k:]) < 1e-12:
            break
        values, vectors = np.linalg.eigh(X[k:, :k] @ X[k:, :k].T / 12 - np.eye(p) / 2)
        turn = vectors @ (vectors.T @ C @ vectors / (values[:, None] + values)) @ vectors.T
        P[:, k:] = P[:, k:] @ scipy.linalg.expm(turn)
    return W @ X[:k, :k] + U @ X[k:, :k]


def by_geomstats(n: int, k: int) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """geomstats 2.8 cannot be imported without `numpy.trapz`, which NumPy 2.4 has removed."""
    with mock.patch.object(np, "trapz", np.trapezoid, create=True):
        from geomstats.geometry.stiefel import Stiefel
    metric = Stiefel(n, k).metric
    return lambda W, Y: metric.log(Y, W)


def log() -> None:
    heading(
        "Pairs", "ms", "Zimmermann and Hüper", "geomstats", "Time with the gradient", "Euclidean"
    )
    for count, n, k in PAIRS:
        W, V = se.polar(torch.randn(count, n, k).double()), torch.randn(count, n, k).double()
        V = se.stiefel.log(W, se.stiefel.exp(W, V / V.norm(dim=(1, 2), keepdim=True)))
        V *= 0.75 * math.pi / se.stiefel.distance(W, se.stiefel.exp(W, V))[:, None, None]
        Y = se.stiefel.exp(W, V)

        def one_by_one(method: Callable[..., np.ndarray], W: Tensor = W, Y: Tensor = Y) -> Tensor:
            return torch.tensor(np.stack(list(map(method, W.numpy(), Y.numpy()))))

        ways = {
            "ours": partial(se.stiefel.log, W, Y),
            "scipy": partial(one_by_one, by_sylvester),
            "geomstats": partial(one_by_one, by_geomstats(n, k)),
            "gradient": round_trip(partial(se.stiefel.log, W), Y, V),
            "euclidean": partial(se.stiefel.log, W, Y, metric="euclidean"),
        }
        if n < 2 * k:  # geomstats is wrong there.
            del ways["geomstats"]
        # SciPy's own threads would only contend with PyTorch's, and slow both.
        with threadpool_limits({"libscipy_openblas": 1}):
            for name in ways.keys() & {"ours", "scipy", "geomstats"}:
                check(name, ways[name](), V, 1e-6)
            times = race(ways, 1, rounds=3)
        names = "scipy", "geomstats", "gradient", "euclidean"
        ratios = [times[name] / times["ours"] if name in times else "" for name in names]
        row(f"{count} of {n} x {k}", 1e3 * times["ours"], *ratios)


if __name__ == "__main__":
    timing.run_parts(__doc__, polar, log)
