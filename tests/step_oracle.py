"""An optimizer's step as its definition reads, which owes nothing to the package."""

import math

import numpy as np
import scipy.linalg
import torch
from oracles import C128
from threadpoolctl import threadpool_limits


def contract(weight):
    return 20 * torch.finfo(weight.dtype).eps * math.sqrt(max(weight.shape[-2:]))


def quintic_of_singular_values(M):
    U, values, Vh = np.linalg.svd(M, full_matrices=False)
    values = values / max(np.linalg.norm(values), 1e-300)
    for _ in range(5):
        values = 3.4445 * values - 4.7750 * values**3 + 2.0315 * values**5
    return U * values @ Vh


class Oracle:
    """One matrix in NumPy, with SciPy's exponential of the whole n x n generator.

    It has the settings of `optimizer_programs.OPTIMIZERS`. With `is_scaled`, it moves the frame of
    the matrix's polar decomposition.
    """

    def __init__(self, name, weight, is_scaled=False):
        self.name, self.count, self.mean, self.squares = name, 0, 0, 0
        self.is_wide = weight.shape[0] < weight.shape[1]
        X = self.tall(weight)
        self.W, self.root = scipy.linalg.polar(X) if is_scaled else (X, np.eye(X.shape[1]))

    def tall(self, M):
        M = M.detach().cpu().to(C128).numpy().copy()
        return M.conj().T if self.is_wide else M

    def direction(self, g):
        self.count += 1
        if self.name == "muon":
            self.mean = 0.8 * self.mean + 0.2 * g
            return quintic_of_singular_values(0.2 * g + 0.8 * self.mean)
        if self.name != "adam":
            self.mean = 0.8 * self.mean + g
            return {"sgd": g, "momentum": self.mean, "nesterov": g + 0.8 * self.mean}[self.name]
        parts = np.stack([g.real, g.imag])
        self.mean, self.squares = 0.8 * self.mean + 0.2 * parts, 0.9 * self.squares + 0.1 * parts**2
        size = np.sqrt(self.squares / (1 - 0.9**self.count))
        real, imaginary = self.mean / (1 - 0.8**self.count) / (size + 1e-3)
        return real + 1j * imaginary

    @threadpool_limits.wrap(1)  # SciPy's threads would wait for the cores of the other tests.
    def step(self, G, lr):
        """Returns the norm of the generator."""
        W, G = self.W, self.tall(G) @ self.root
        M = W.conj().T @ G
        if W.shape[0] == W.shape[1]:
            A = W @ (-lr * self.direction((M - M.conj().T) / 2)) @ W.conj().T
        else:
            D = -lr * self.direction(G - W @ (M + M.conj().T) / 2)
            A = (D - W @ (W.conj().T @ D) / 2) @ W.conj().T
            A = A - A.conj().T
        self.W = scipy.linalg.expm(A) @ W
        return np.linalg.norm(A, 2)

    def error(self, weight):
        expected = self.W @ self.root
        return np.linalg.norm(self.tall(weight) - expected) / np.linalg.norm(expected)
