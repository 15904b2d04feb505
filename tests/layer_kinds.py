"""One small layer of each kind, and how to train and inspect it."""

import torch
from extras import Conv1D
from oracles import defect
from torch import nn

import torch_skewexp as se


def both_weights(rnn):
    return se.orthogonal(se.orthogonal(rnn, "weight_hh_l0"), "weight_ih_l0")


def adapted(layer):
    nn.init.orthogonal_(layer.weight)
    return se.rotation_adapter(layer, 4)


def adapted_embedding():
    """Tests expect a bias to train on after merging, which a hook adds."""
    table = adapted(nn.Embedding(9, 7))
    table.bias = nn.Parameter(torch.zeros(7))
    table.register_forward_hook(add_bias)
    return table


def add_bias(table, ids, vectors):
    return vectors + table.bias


def adapted_conv1d():
    return adapted(Conv1D(6, 7))


def by_columns():
    return se.orthogonal(Conv1D(6, 4), blocks=3, blocks_dim=1)


def attention():
    return se.orthogonal(nn.MultiheadAttention(4, 2), "in_proj_weight", blocks=3)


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
    "adapter": (lambda: adapted(nn.Linear(7, 3)), (5, 7)),
    "packed": (attention, (3, 2, 4)),
    "blocks": (lambda: se.orthogonal(nn.Linear(5, 4), blocks=2), (5, 5)),
    "transposed": (lambda: se.orthogonal_conv(nn.ConvTranspose2d(3, 2, 3, 2)), (2, 3, 3, 3)),
    "dilated": (lambda: circular(3, 2, 3, 2, 2, 2), (2, 3, 4, 4)),
    "columns": (by_columns, (5, 4)),
    "adapter_conv1d": (adapted_conv1d, (5, 7)),
    "adapter_embedding": (adapted_embedding, (2, 5)),
}
OPERATORS = ("operator", "strided", "transposed", "dilated")
WITH_A_BASE = [kind for kind in KINDS if kind != "no_base" and "adapter" not in kind]

# PyTorch computes these and owns their format. We hold their state.
PASSED_ON = {
    "cayley": (lambda: se.orthogonal(nn.Linear(6, 6), "weight", "cayley"), (5, 6)),
    "householder": (lambda: se.orthogonal(nn.Linear(4, 6), "weight", "householder"), (5, 4)),
}
EVERY = KINDS | PASSED_ON


def build(kind):
    return EVERY[kind][0]()


def moved(layer, size=0.3):
    """Adds random numbers to the trainable parameters, as training would."""
    with torch.no_grad():
        for name, parameter in layer.named_parameters():
            if parameter.requires_grad and "parametrizations" in name:
                noise = size * torch.randn_like(parameter)
                parameter += noise.tril(-1) if parameter.shape == (6, 4) else noise  # Householder
    return layer


def weights(layer):
    """The parametrized tensors, or after merging those that were."""
    names = getattr(layer, "parametrizations", None)
    names = names or [name for name, _ in layer.named_parameters(recurse=False) if "weight" in name]
    return {name: getattr(layer, name).detach() for name in names}


def output(layer, kind):
    like, shape = next(layer.parameters()), EVERY[kind][1]

    def fixed(*shape):
        return torch.arange(torch.Size(shape).numel()).square().sin().view(shape).to(like)

    inputs = [fixed(*shape)] if shape else [fixed(4, 5), fixed(4, 2)]
    inputs = [(8 * inputs[0].abs()).long()] if kind == "adapter_embedding" else inputs
    result = layer(*inputs * (3 if kind == "packed" else 1))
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
    if kind in OPERATORS:
        return defect(operator_matrix(layer, 4))
    blocks = {"kernel": 2, "lstm": 4, "gru": 3, "packed": 3, "blocks": 2}.get(kind)
    found = weights(layer).values()
    if kind == "columns":
        return max(defect(block) for W in found for block in W.chunk(3, 1))
    return max(defect(W.view(blocks, len(W) // blocks, -1) if blocks else W) for W in found)
