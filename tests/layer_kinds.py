"""One small layer of each kind, and how to train and inspect it."""

import torch
from oracles import defect
from torch import nn

import torch_skewexp as se


def both_weights(rnn):
    return se.orthogonal(se.orthogonal(rnn, "weight_hh_l0"), "weight_ih_l0")


def pretrained():
    layer = nn.Linear(7, 3)
    nn.init.orthogonal_(layer.weight)
    return layer


def circular(*args, **options):
    return se.orthogonal_conv(nn.Conv2d(*args, padding_mode="circular", **options))


# name: (constructor, shape of an input)
KINDS = {
    "square": (lambda: se.orthogonal(nn.Linear(6, 6)), (5, 6)),
    "tall": (lambda: se.orthogonal(nn.Linear(4, 6)), (5, 4)),
    "thin": (lambda: se.orthogonal(nn.Linear(11, 3)), (5, 11)),
    "batched": (lambda: se.orthogonal(nn.Bilinear(5, 2, 3)), None),
    "unitary": (lambda: se.orthogonal(nn.Linear(4, 4, dtype=torch.cfloat)), (5, 4)),
    "unitary_thin": (lambda: se.orthogonal(nn.Linear(2, 7, dtype=torch.cfloat)), (5, 2)),
    "no_base": (lambda: se.orthogonal(nn.Linear(7, 2), use_trivialization=False), (5, 7)),
    "kernel": (lambda: se.orthogonal(nn.Conv2d(4, 6, 2, groups=2)), (2, 4, 4, 4)),
    "operator": (lambda: circular(2, 3, 3, padding=1), (2, 2, 4, 4)),
    "strided": (lambda: circular(2, 5, 3, 2, 1), (2, 2, 4, 4)),
    "rnn": (lambda: both_weights(nn.RNN(3, 5)), (4, 2, 3)),
    "lstm": (lambda: both_weights(nn.LSTM(2, 5)), (4, 2, 2)),
    "gru": (lambda: both_weights(nn.GRU(3, 4)), (4, 2, 3)),
    "adapter": (lambda: se.rotation_adapter(pretrained(), 4), (5, 7)),
}


def build(kind):
    return KINDS[kind][0]()


def weights(layer):
    return {name: getattr(layer, name).detach() for name in layer.parametrizations}


def output(layer, kind):
    like, shape = next(iter(weights(layer).values())), KINDS[kind][1]

    def fixed(*shape):
        return torch.arange(torch.Size(shape).numel()).square().sin().view(shape).to(like)

    result = layer(fixed(*shape)) if shape else layer(fixed(4, 5), fixed(4, 2))
    return result[0] if isinstance(result, tuple) else result


def train(layer, kind, steps, optimizer=None):
    optimizer = optimizer or torch.optim.AdamW(layer.parameters(), lr=0.05, weight_decay=0.1)
    for _ in range(steps):
        optimizer.zero_grad()
        (output(layer, kind) - 1).abs().pow(3).mean().backward()
        optimizer.step()
    return optimizer


def operator_matrix(conv, size):
    """The whole convolution, on an image of this size, as a matrix."""
    shape = (conv.in_channels, *[size] * len(conv.stride))
    basis = torch.eye(torch.Size(shape).numel()).view(-1, *shape).to(conv.weight)
    return (conv(basis) - conv(0 * basis)).flatten(1).detach()


def layer_defect(layer, kind):
    if kind in ("operator", "strided"):
        return defect(operator_matrix(layer, 4))
    blocks = {"kernel": 2, "lstm": 4, "gru": 3}.get(kind)
    found = weights(layer).values()
    return max(defect(W.view(blocks, len(W) // blocks, -1) if blocks else W) for W in found)
