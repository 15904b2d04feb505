"""Plots errors against 256-bit arithmetic: of `expm` by norm, and of the derivatives by size."""

import matplotlib.pyplot as plt
import mpmath
import scipy.linalg
import timing
import torch
from paper import daleckii_krein
from torch import Tensor

import torch_skewexp as se


def exact(A: Tensor, X: Tensor) -> tuple[Tensor, Tensor]:
    """exp(A) and Dexp(A)[X], the second by a divided difference as in the paper."""
    with mpmath.workprec(256):
        point, direction = (mpmath.matrix(M.double().tolist()) for M in (A, X))
        step = mpmath.mpf("1e-30")
        Q = mpmath.expm(point)
        D = (mpmath.expm(point + step * direction) - Q) / step
        Q, D = (
            torch.tensor([[float(x) for x in r] for r in M.tolist()], dtype=torch.float64)
            for M in (Q, D)
        )
    return Q, D


def error(found: Tensor, expected: Tensor) -> float:
    return ((found - expected).norm() / expected.norm()).item()


def by_norm() -> None:
    n, norms = 12, torch.logspace(-3, 5, 17).tolist()
    _, panels = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    for panel, dtype in zip(panels, (torch.float32, torch.float64), strict=True):
        points = [timing.random_skew(1, n, norm, dtype=dtype) for norm in norms]
        pairs = [(A, exact(A, A)[0]) for A in points]
        for name in ("native", "linalg", "matmul"):
            with se.use_backend(name):
                panel.loglog(
                    norms, [error(se.expm(A), Q) for A, Q in pairs], marker=".", label=name
                )
        theirs = [error(torch.matrix_exp(A), Q) for A, Q in pairs]
        panel.loglog(norms, theirs, color="0.5", marker=".", label="torch.matrix_exp")
        bounds = [10 * torch.finfo(dtype).eps * (n**0.5 + norm) for norm in norms]
        panel.loglog(norms, bounds, "k--", label="the contract")
        panel.set(xlabel="2-norm of A", ylabel="relative error", title=f"n = {n}, {dtype}")
    panels[0].legend()
    plt.savefig("error_by_norm.png", dpi=100)


def by_size() -> None:
    sizes, found = [2, 3, 4, 5, 7, 10, 15, 20, 31, 40], {}
    for n in sizes:
        A, X = (timing.random_skew(1, n, dtype=torch.float64) for _ in range(2))
        D = exact(A, X)[1]
        pade = torch.tensor(scipy.linalg.expm_frechet(A.numpy(), X.numpy())[1])
        errors = {
            (0, "real Schur"): error(se.dexp(A, X), D),
            (0, "Daleckii-Krein"): error(daleckii_krein(A, False, False)(X), D),
            (0, "Pade"): error(pade, D),
            (1, "real Schur"): error(se.dexp_inv(A, D), X),
            (1, "Daleckii-Krein"): error(daleckii_krein(A, True, False)(D), X),
        }
        for key, value in errors.items():
            found.setdefault(key, []).append(max(value, 1e-17))
    _, panels = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    for (panel, label), values in found.items():
        panels[panel].semilogy(sizes, values, marker=".", label=label)
    for panel, title in zip(panels, ("dexp", "dexp_inv"), strict=True):
        panel.set(xlabel="n", ylabel="relative error", title=title)
        panel.legend()
    plt.savefig("error_by_size.png", dpi=100)


if __name__ == "__main__":
    timing.run_parts(__doc__, by_norm, by_size)
