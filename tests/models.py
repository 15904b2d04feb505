"""Models that between them use every function and every kind of layer."""

import torch
from torch import nn

import torch_skewexp as se


class Everything(nn.Module):
    def forward(self, A):
        Q, factors = se.expm(A), se.schur(A.detach())
        parts = [Q, se.dexp(A, Q), se.dexp_adjoint(A, Q), se.dexp_inv(A, Q @ A.sin()), se.logm(Q)]
        parts += [se.logm(Q, near=A), se.unwrap(Q), se.conjugate_distance(A)[:, None, None] * Q]
        return torch.stack([*parts, factors.dexp(Q), factors.expm(0.5)]).sin()


def network():
    model = nn.Sequential(
        se.orthogonal_conv(nn.Conv1d(2, 3, 3, 2, 1, padding_mode="circular")),
        se.orthogonal(nn.Conv1d(3, 3, 1)),
        nn.Flatten(),
        se.orthogonal(nn.Linear(9, 9)),
        se.rotation_adapter(nn.Linear(9, 9), 5),
        se.orthogonal(nn.Linear(9, 2)),
    ).double()
    with torch.no_grad():
        for parameter in model[:-1].parameters():  # the thin layer stays at B = 0
            parameter += 0.2 * torch.randn_like(parameter)
    return model


def outcome(model, x):
    """The output, and the gradients of the input and of each parameter."""
    x = x if x.requires_grad else x.detach().requires_grad_()
    y = model(x)
    trained = sorted(
        (n.removeprefix("_orig_mod."), p) for n, p in model.named_parameters() if p.requires_grad
    )
    return y, *torch.autograd.grad(y.cos().sum(), [x, *(p for _, p in trained)])


class MatrixFree(nn.Module):
    """The layer is large enough that a small batch takes the series, and six features do not."""

    def __init__(self, n=448):
        super().__init__()
        self.layer = se.orthogonal(nn.Linear(n, n, dtype=torch.float64))
        self.times = nn.Parameter(torch.linspace(-1, 2, 9, dtype=torch.float64))
        self.layer.parametrizations.weight.original.data.normal_(0, 0.02)

    def forward(self, x):
        A, X = se.skew(self.layer.parametrizations.weight.original), self.layer(x).mT
        few = se.expm_multiply(A[:6, :6], se.expm_multiply(A, X, t=self.times[:2])[:, :6])
        return se.expm(9 * A[:6, :6], t=self.times[:, None]) @ few


def matrix_free():
    return MatrixFree(), torch.randn(5, 448, dtype=torch.float64)
