"""Finds a control pulse that makes two coupled qubits perform a CNOT gate.

The Hamiltonian is a fixed ZZ coupling plus X and Y drives on each qubit, constant within each slice
of time. Many random starts descend at once, by gradients through the product of the slices'
exponentials. With the drives at zero, every eigenvalue is repeated.
"""

import argparse
import time
from collections.abc import Callable

import matplotlib.pyplot as plt
import torch

import torch_skewexp as se

Exponential = Callable[[torch.Tensor], torch.Tensor]

ONE = torch.eye(2, dtype=torch.complex128)
X, Y, Z = torch.tensor([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]).to(ONE)
COUPLING = torch.kron(Z, Z)
DRIVES = {"X1": (X, ONE), "Y1": (Y, ONE), "X2": (ONE, X), "Y2": (ONE, Y)}
CONTROLS = torch.stack([torch.kron(*pair) for pair in DRIVES.values()])
CNOT = torch.block_diag(ONE, X)
DURATION, SLICES, STARTS = 2.0, 64, 16


def infidelity(pulses: torch.Tensor, expm: Exponential) -> torch.Tensor:
    """Of the gate that each of the pulses (starts, slices, drives) performs, up to a phase."""
    H = COUPLING + torch.tensordot(pulses.to(CONTROLS), CONTROLS, 1)
    U = expm(-1j * DURATION / SLICES * H)
    while U.shape[1] > 1:
        U = U[:, 1::2] @ U[:, ::2]
    return 1 - (CNOT * U[:, 0]).sum((1, 2)).abs().square() / 16


def descend(expm: Exponential, steps: int) -> tuple[torch.Tensor, list[float], list[float]]:
    """The best pulse, and after each step the time and the least infidelity."""
    torch.manual_seed(0)
    pulses = (0.5 * torch.randn(STARTS, 1, len(DRIVES))).double().repeat(1, SLICES, 1)
    optimizer = torch.optim.Adam([pulses.requires_grad_()], lr=0.1)
    start, times, errors = time.perf_counter(), [], []
    for _ in range(steps):
        optimizer.zero_grad()
        losses = infidelity(pulses, expm)
        losses.sum().backward()
        optimizer.step()
        times.append(time.perf_counter() - start)
        errors.append(losses.min().item())
    return pulses[losses.argmin()].detach(), times, errors


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=200)
    steps = parser.parse_args().steps
    _, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    for name, expm in (("torch.matrix_exp", torch.matrix_exp), ("se.expm", se.expm)):
        pulse, times, errors = descend(expm, steps)
        print(f"{name}: infidelity {errors[-1]:.1e} after {times[-1]:.2f} s")
        left.semilogy(times, errors, label=name)
    for name, amplitudes in zip(DRIVES, pulse.T, strict=True):
        right.stairs(amplitudes, torch.linspace(0, DURATION, SLICES + 1), baseline=None, label=name)
    left.set(xlabel="seconds", ylabel="infidelity", title=f"The best of {STARTS} starts")
    right.set(xlabel="time, in units of 1 / coupling", ylabel="amplitude", title="Its pulse")
    left.legend()
    right.margins(y=0.15)
    right.legend(ncols=4)
    plt.savefig("quantum_gate.png", dpi=100)


if __name__ == "__main__":
    main()
