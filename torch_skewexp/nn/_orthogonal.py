"""`orthogonal`, in place of PyTorch's."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrizations, parametrize

from .._autograd.product import product
from .._torch import private
from ._chart import Chart, columns, working
from ._checkpoint import FORMAT, screen_checkpoints, stamp
from ._holder import attach, override, plain_weight, whole

M = TypeVar("M", bound=nn.Module)

CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d)
_TRANSPOSED = (nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)
_GATES = {nn.LSTM: 4, nn.LSTMCell: 4, nn.GRU: 3, nn.GRUCell: 3}

_OTHER_MATRICES = (
    "which makes the last two dimensions of this weight orthogonal as they stand, and not each "
    "flattened kernel or gate. Keep torch.nn.utils.parametrizations.orthogonal for this layer"
)
_OTHER_MAP = (
    "whose default for a rectangular weight is the Householder map. Pass "
    'orthogonal_map="householder", or the map that it was trained with'
)


class Orthogonal(Chart):
    """`foreign` says why PyTorch's checkpoint of the same layer would mean another weight."""

    def __init__(
        self, weight: Tensor, matrices: tuple[int, ...], trivialize: bool, foreign: str | None
    ) -> None:
        super().__init__(weight, matrices, trivialize)
        self.foreign = foreign
        if foreign or not self.square:
            stamp(self, weight)

    def forward(self, X: Tensor) -> Tensor:
        return super().forward(whole(X))

    def charts(self) -> dict[str, Chart]:
        return {"original": self} if self.trivialize else {}

    @torch.no_grad()
    def right_inverse(self, weight: Tensor) -> Tensor:
        if not self.trivialize:  # on registration PyTorch takes this to mean: start from the weight
            raise NotImplementedError("a weight can be assigned only with use_trivialization=True")
        self.move_to(self.base_at(self.tall(weight)))
        if hasattr(self, "format"):
            self.get_buffer("format").fill_(FORMAT)  # to_empty leaves anything there
        return self.origin(weight)

    @torch.no_grad()
    def adopt(self, state: dict[str, Tensor], key: str) -> None:
        """Rewrites PyTorch's state of this layer as ours, or refuses it."""
        if not hasattr(self, "format") or key + "original" not in state:
            return
        if self.trivialize != (key + "0.base" in state):
            return  # only part of a state, or another layer's: loading reports the keys
        if self.foreign:
            raise ValueError(f"{key}original was saved by PyTorch's layer, {self.foreign}.")
        X = state[key + "original"]
        if self.trivialize and X.shape == self.shape:
            Q = product(working(state.pop(key + "0.base")), columns(self.tall(X)))
            state |= {f"{key}0.{name}": value.to(X) for name, value in self.base_at(Q).items()}
            state[key + "original"] = self.origin(X)
        state[key + "0.format"] = torch.tensor(FORMAT, device=X.device)


def _blocks(module: nn.Module, name: str) -> int | None:
    """How many matrices a convolution or a gated layer stacks in this weight."""
    if isinstance(module, CONVOLUTIONS + _TRANSPOSED) and name == "weight":
        return module.groups
    if name.startswith(("weight_ih", "weight_hh")):
        return next((gates for kind, gates in _GATES.items() if isinstance(module, kind)), None)
    return None


def _once(method: Callable[..., Any], module: nn.RNNBase, *args: Any, **kwargs: Any) -> Any:
    """A recurrent module reads each weight four times, and then keeps its graph."""
    try:
        with parametrize.cached():
            return method(module, *args, **kwargs)
    finally:
        private.detach_flat_weights(module)


def orthogonal(
    module: M,
    name: str = "weight",
    orthogonal_map: str | None = None,
    *,
    use_trivialization: bool = True,
) -> M:
    """Keeps the tensor `name` of `module` orthogonal, or unitary, and returns the module.

    A tall matrix gets orthonormal columns and a wide one orthonormal rows. Leading dimensions are a
    batch, except that a convolution has one flattened kernel for each group, and an LSTM or GRU one
    matrix for each gate. The weight starts as the present one, orthonormalized by QR, and assigning
    to it does the same.

    `orthogonal_map` is "matrix_exp" by default. "cayley" and "householder" go on to PyTorch.
    Without `use_trivialization` there is no base point, and the weight cannot be assigned.
    """
    weight = plain_weight(module, name)
    if orthogonal_map in ("cayley", "householder"):
        parametrizations.orthogonal(
            module, name, orthogonal_map, use_trivialization=use_trivialization
        )
        return module
    if orthogonal_map not in (None, "matrix_exp"):
        raise ValueError(
            f'orthogonal_map is {orthogonal_map!r}: choose "matrix_exp", "cayley" or "householder"'
        )
    matrices, foreign = tuple(weight.shape), None
    if blocks := _blocks(module, name):
        matrices = (blocks, len(weight) // blocks, math.prod(weight.shape[1:]))
        foreign = _OTHER_MATRICES
    elif matrices[-2] != matrices[-1] and orthogonal_map is None and not weight.is_complex():
        foreign = _OTHER_MAP
    attach(module, name, Orthogonal(weight, matrices, bool(use_trivialization), foreign))
    screen_checkpoints(module)
    if isinstance(module, nn.RNNBase):
        override(module, "forward", _once)
        override(module, private.CONVERT, _once)
    return module
