"""Every way of keeping a weight orthogonal, as a model and its optimizer, all with Adam."""

import warnings
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any
from unittest import mock

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrizations

import torch_skewexp as se

FREE, OPTIMIZER, LAYER = "no constraint", "se.OrthogonalAdam", "se.orthogonal"
DEFAULT, CAYLEY, POGO = "PyTorch's default", "PyTorch's Cayley", "POGO"
GEOOPT = "geoopt, by QR", "geoopt, by Cayley"

_LAYERS: dict[str, Callable[[nn.Module], object]] = {
    LAYER: se.orthogonal,
    DEFAULT: parametrizations.orthogonal,
    CAYLEY: partial(parametrizations.orthogonal, orthogonal_map="cayley"),
}


def _geoopt() -> Any:
    """geoopt 0.5 cannot be imported without torch.jit.script, which PyTorch 2.16 has removed."""
    script = getattr(torch.jit, "script", lambda function: function)
    with mock.patch.object(torch.jit, "script", script, create=True), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import geoopt
    return geoopt


class Tall(nn.Module):
    """A Linear that stores its weight transposed, since geoopt takes no wide matrices."""

    def __init__(self, transposed: Tensor) -> None:
        super().__init__()
        self.transposed = transposed

    @property
    def weight(self) -> Tensor:
        return self.transposed.T

    def forward(self, x: Tensor) -> Tensor:
        return x @ self.transposed


def _layer(method: str, weight: Tensor) -> nn.Module:
    layer = nn.Linear(*weight.T.shape, bias=False, dtype=weight.dtype)
    layer.weight.data.copy_(weight)
    if method in GEOOPT:
        manifold = _geoopt().Stiefel(canonical=method == GEOOPT[1])
        on_manifold = partial(_geoopt().ManifoldParameter, manifold=manifold)
        if layer.in_features > layer.out_features:
            return Tall(on_manifold(weight.T.contiguous()))
        layer.weight = on_manifold(layer.weight.data)
    if method in _LAYERS:
        _LAYERS[method](layer)
    return layer


def build(
    method: str, weights: Iterable[Tensor], lr: float = 1e-3
) -> tuple[nn.ModuleList, torch.optim.Optimizer]:
    """Linear layers with no bias that start from these square or wide weights."""
    layers = nn.ModuleList(_layer(method, weight) for weight in weights)
    if method in GEOOPT:
        return layers, _geoopt().optim.RiemannianAdam(layers.parameters(), lr)
    if method == POGO:
        import pogo.base

        rule = pogo.base.VectorAdam()
        return layers, pogo.POGO(layers.parameters(), rule, lr, flatten_fn=lambda W: W[None])
    kind = se.OrthogonalAdam if method == OPTIMIZER else torch.optim.Adam
    return layers, kind(layers.parameters(), lr)


def training_step(
    method: str, count: int, n: int, k: int, batch_size: int, dtype: torch.dtype = torch.float32
) -> Callable[[], None]:
    """A whole step on `count` of Linear(n, k): in a row if they are square, or else side by side.

    Each step takes the next of 16 batches of noise, so the gradients never die away.
    """
    torch.manual_seed(0)
    weights = torch.linalg.qr(torch.randn(count, n, k, dtype=dtype)).Q.mT
    layers, optimizer = build(method, weights)
    batches = [[torch.randn(batch_size, size, dtype=dtype) for size in (n, k)] for _ in range(16)]

    def step() -> None:
        batches.append(batch := batches.pop(0))
        x, target = batch
        optimizer.zero_grad()
        y = layers[0](x)
        for layer in layers_after_the_first:
            y = layer(y) if n == k else y + layer(x)
        if dtype.is_complex:
            y, target = torch.view_as_real(y), torch.view_as_real(target)
        nn.functional.mse_loss(y, target).backward()
        optimizer.step()

    layers_after_the_first = list(layers)[1:]
    return step
