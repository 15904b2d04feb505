"""The paper's tables, in float64: the derivative and its inverse, split into two stages.

Preprocessing is whatever does not depend on the direction. The rivals get all of that done ahead.
"""

import math
from collections.abc import Callable

import scipy.linalg
import timing
import torch
from timing import check, heading, race, row
from torch import Tensor

import torch_skewexp as se

MAPS = {
    "L_A": ("dexp", True),
    "Dexp": ("dexp", False),
    "L_A^-1": ("dexp_inv", True),
    "Dexp^-1": ("dexp_inv", False),
}


def daleckii_krein(A: Tensor, inverse: bool, trivialized: bool) -> Callable[[Tensor], Tensor]:
    """V (F * (V^H X V)) V^H, in complex arithmetic.

    X and the result are real, so the first and the last product take half the operations.
    """
    values, V = torch.linalg.eigh(A * -1j)
    a, b = values[:, None], values[None, :]
    F = torch.sinc((a - b) / (2 * math.pi)) * (0.5j * ((b - a) if trivialized else (a + b))).exp()
    F, V = 1 / F if inverse else F, V.contiguous()
    adjoint, pairs = V.mH.resolve_conj().contiguous(), torch.view_as_real(V).flatten(1)

    def apply(X: Tensor) -> Tensor:
        M = adjoint @ torch.view_as_complex((X @ pairs).view(len(X), -1, 2))
        return torch.view_as_real(V @ M.mul_(F)).flatten(1) @ pairs.T

    return apply


def textbook(A: Tensor) -> Callable[[Tensor], Tensor]:
    """The cost of the same formula as the paper counts it: four complex products."""
    V = torch.linalg.eigh(A * -1j).eigenvectors
    F = torch.ones_like(V)
    return lambda X: (V @ (V.mH @ X.to(V.dtype) @ V).mul_(F) @ V.mH).real


def measure(n: int, name: str) -> None:
    method, trivialized = MAPS[name]
    A, X = (timing.random_skew(1, n, dtype=torch.float64) for _ in range(2))
    if name == "Dexp^-1":
        X = se.expm(A) @ X
    inverse, ours = method == "dexp_inv", getattr(se.schur(A), method)
    rival, four_products = daleckii_krein(A, inverse, trivialized), textbook(A)
    check(name, ours(X, trivialized=trivialized), rival(X), 1e-6 if inverse else 1e-12)
    runs = {
        "factor": lambda: se.schur(A),
        "apply": lambda: ours(X, trivialized=trivialized),
        "eigh": lambda: daleckii_krein(A, inverse, trivialized),
        "rival": lambda: rival(X),
        "textbook": lambda: four_products(X),
    }
    t = race(runs, 1, rounds=3)
    pade = ""
    if name == "Dexp":  # apart from the others, since SciPy's threads would hinder PyTorch's
        arrays = A.numpy(), X.numpy()
        check("SciPy", torch.tensor(scipy.linalg.expm_frechet(*arrays)[1]), rival(X), 1e-12)
        pade = 1e3 * race({"": lambda: scipy.linalg.expm_frechet(*arrays)}, 0.5, rounds=2)[""]
    ratios = t["rival"] / t["apply"], t["textbook"] / t["apply"], t["eigh"] / t["factor"]
    row(name, n, 1e3 * t["apply"], *ratios[:2], 1e3 * t["factor"], ratios[2], pade)


def tables() -> None:
    applying = "Applying it, ms", "Daleckii-Krein", "The same in four complex products"
    heading("Map", "Size", *applying, "`schur`, ms", "`eigh`", "SciPy's whole derivative, ms")
    for name in MAPS:
        for n in (10, 50, 1000):
            measure(n, name)


if __name__ == "__main__":
    timing.run_parts(__doc__, tables)
