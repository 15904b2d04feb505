"""Weights and optimizers for tests, and random training runs for the differential test."""

import random
from functools import partial

import torch
from oracles import C128, F64
from torch import nn

import torch_skewexp as se

OPTIMIZERS = {
    "sgd": se.OrthogonalSGD,
    "momentum": partial(se.OrthogonalSGD, momentum=0.8),
    "nesterov": partial(se.OrthogonalSGD, momentum=0.8, nesterov=True),
    "adam": partial(se.OrthogonalAdam, betas=(0.8, 0.9), eps=1e-3),
    "muon": partial(se.OrthogonalMuon, momentum=0.8),
}


def orthonormal(*shape, dtype=F64, device=None):
    """A parameter of matrices with orthonormal columns, or rows if they are wide."""
    X = torch.randn(shape, dtype=C128 if dtype.is_complex else F64)
    Q = torch.linalg.qr(X).Q if shape[-2] >= shape[-1] else torch.linalg.qr(X.mT).Q.mT
    return nn.Parameter(Q.to(device, dtype).contiguous())


def random_step(optimizer, scale=1):
    for group in optimizer.param_groups:
        for weight in group["params"]:
            weight.grad = scale * torch.randn(weight.shape, dtype=weight.dtype).to(weight.device)
    optimizer.step()


def optimize(name, seed):
    """Weights of all shapes and layouts take steps of all lengths, and miss some of them."""
    torch.manual_seed(seed)
    draw, observed = random.Random(f"{name} {seed}"), []
    sizes = [1, 2, 3, 4, 5, 9, 17, 30, 70]
    weights = []
    for _ in range(8):
        n, batch = draw.choice(sizes), draw.choice([(), (), (1,), (3,), (2, 9), (0,)])
        shape, dtype = (
            (*batch, n, draw.choice([n, draw.choice(sizes)])),
            draw.choice([F64, F64, C128]),
        )
        weights += [orthonormal(*shape, dtype=dtype) for _ in range(draw.choice([1, 3]))]
        if draw.random() < 0.3:
            weights[-1].data = weights[-1].data.mT.contiguous().mT
    options = [{}, {"max_angle": 0.1}, {"keep_gram": True}, {}, {"capturable": True}][seed % 5]
    optimizer = OPTIMIZERS[name](weights, maximize=draw.random() < 0.5, **options)
    for step in range(6):
        optimizer.param_groups[0]["lr"] = lr = draw.choice([0, 1e-9, 1e-3, 0.03, 0.03, 0.3, 2])
        for weight in weights:
            gradient = draw.choice([1, 1, 1, 0]) * torch.randn(weight.shape, dtype=weight.dtype)
            weight.grad = gradient / max(weight.shape) if draw.random() < 0.8 else None
        optimizer.step()
        states = [value for weight in weights for value in optimizer.state[weight].values()]
        observed.append((f"step {step} at {lr}", [X.detach().clone() for X in weights + states]))
    return observed
