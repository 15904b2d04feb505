"""`orthogonal`, in place of PyTorch's."""

import math
import warnings
from typing import TypeVar

import torch
from torch import Tensor, nn

# The name is bound here and now, since a user may later put our function in the place of PyTorch's.
from torch.nn.utils.parametrizations import orthogonal as pytorch_orthogonal

from .._backends.policy import setting
from .._math.matrices import working
from .._ops.product import product
from .._ops.weight import formula
from ._attach.assignable import Assignable
from ._attach.checkpoint import FORMAT, stamp
from ._attach.module_class import attach
from ._orthogonal_map import OrthogonalMap
from ._validation import (
    CONVOLUTIONS,
    TRANSPOSED,
    check_finite,
    check_not_tied,
    gates_of,
    is_conv1d,
    plain_weight,
)

M = TypeVar("M", bound=nn.Module)

_OTHER_MATRICES = (
    "which makes the last two dimensions of this weight orthogonal as they stand, and not each "
    "flattened kernel, gate or block. Keep torch.nn.utils.parametrizations.orthogonal for it"
)
_OTHER_MAP = (
    "whose default for a rectangular weight is the Householder map. Pass "
    'orthogonal_map="householder", or the map that it was trained with'
)


class Orthogonal(OrthogonalMap, Assignable):
    """`foreign` says why PyTorch's checkpoint of the same layer would mean another weight."""

    def __init__(
        self,
        weight: Tensor,
        matrices: tuple[int, ...],
        has_base: bool,
        foreign: str | None,
        by_columns: bool,
    ) -> None:
        super().__init__(weight, matrices, has_base, by_columns)
        self.foreign = foreign
        if foreign or not self.is_square:
            stamp(self, weight)

    def maps(self) -> dict[str, OrthogonalMap]:
        return {"original": self} if self.has_base else {}

    @torch.no_grad()
    def assign(self, weight: Tensor) -> Tensor:
        # When PyTorch registers a parametrization, this error tells it to keep the weight.
        if not self.has_base:
            raise NotImplementedError("a weight can be assigned only with use_trivialization=True")
        self.move_to(self.base_at(self.as_tall(weight)))
        return self.origin(weight)

    @torch.no_grad()
    def adopt(self, state: dict[str, Tensor], key: str) -> None:
        """Rewrites PyTorch's state of this layer as ours, or refuses it."""
        if not hasattr(self, "format") or key + "original" not in state:
            return
        if self.has_base != (key + "0.base" in state):
            # This is a partial state, or another kind of layer's. Loading will report its keys.
            return
        if self.foreign:
            raise ValueError(f"{key}original was saved by PyTorch's layer, {self.foreign}.")
        X = state[key + "original"]
        if self.has_base and X.shape == self.shape:
            columns = formula(self.as_tall(X), [], setting.policy)
            Q = product(working(state.pop(key + "0.base")), columns)
            state |= {f"{key}0.{name}": value.to(X) for name, value in self.base_at(Q).items()}
            state[key + "original"] = self.origin(X)
        state[key + "0.format"] = torch.tensor(FORMAT, device=X.device)


def _matrices(
    module: nn.Module, name: str, shape: torch.Size, blocks: int | None, dim: int | None
) -> tuple[int, ...] | None:
    """The weight's shape as a batch of matrices, unless those are its last two dimensions."""
    batch, (rows, width) = shape[:-2], shape[-2:]
    own = None
    if isinstance(module, CONVOLUTIONS + TRANSPOSED) and name == "weight":
        own, batch, rows, width = module.groups, torch.Size(), shape[0], math.prod(shape[1:])
    else:
        own = gates_of(module, name)
    if dim not in (None, 0, 1) or (dim == 1 and blocks is None):
        raise ValueError(f"blocks_dim is {dim!r}: choose 0 for rows, or 1 for columns with blocks")
    if blocks not in (None, 1) and dim is None and is_conv1d(type(module)):
        raise ValueError(
            "a Conv1D stores its weight transposed, so its rows are its inputs: pass blocks_dim=1 "
            "to split its outputs, as into Q, K and V, or blocks_dim=0 to split its rows"
        )
    size, word = (width, "columns") if dim == 1 else (rows, "rows")
    if blocks is not None and (not isinstance(blocks, int) or blocks < 1 or size % blocks):
        raise ValueError(f"blocks is {blocks!r}: choose a whole number that divides {size} {word}")
    count = blocks or own or 1
    if dim == 1:
        return (*batch, count, rows, width // count)
    return None if count == 1 and own is None else (*batch, count, rows // count, width)


def _by_pytorch(weight: Tensor, orthogonal_map: str, use_trivialization: bool) -> nn.Module:
    """PyTorch's parametrization, made on a scratch module so that the user's gets our class."""
    scratch = nn.Module()
    if isinstance(weight, nn.Parameter):
        scratch.register_parameter("weight", weight)
    else:
        scratch.register_buffer("weight", weight)
    pytorch_orthogonal(scratch, "weight", orthogonal_map, use_trivialization=use_trivialization)
    return scratch.get_submodule("parametrizations.weight")


def orthogonal(
    module: M,
    name: str = "weight",
    orthogonal_map: str | None = None,
    *,
    use_trivialization: bool = True,
    blocks: int | None = None,
    blocks_dim: int | None = None,
) -> M:
    """Keeps a tensor of a module orthogonal, or unitary if it is complex.

    A tall matrix gets orthonormal columns and a wide one orthonormal rows. Leading dimensions are a
    batch, except that a convolution has one flattened kernel for each group, and an LSTM or GRU one
    matrix for each gate. The weight starts as the present one, orthonormalized by QR, and assigning
    to it does the same. A weight in half precision keeps its dtype, and is trained in float32.

    Args:
        module: the layer that holds the tensor. It is changed in place.
        name: the name of a parameter or buffer of shape `(..., rows, columns)`.
        orthogonal_map: "matrix_exp" by default. "cayley" and "householder" go on to PyTorch.
        use_trivialization: whether there is a base point. Without one, the weight cannot be
            assigned or rebased.
        blocks: splits the rows into this many matrices, each orthogonal, in place of any groups
            or gates: 3 for a packed Q, K and V.
        blocks_dim: 0 to split the rows, which is the default, or 1 to split the columns. The Conv1D
            of transformers has no default, since its outputs are its columns.

    Returns:
        The module.

    Raises:
        TypeError: for what is not a module, or a tensor that is quantized or not floating-point.
        ValueError: if the tensor is missing, lazy, sharded, not finite, not a matrix, tied to
            another or already parametrized; or for a bad option.

    Examples:
        >>> layer = se.orthogonal(nn.Linear(8, 4))
        >>> torch.allclose(layer.weight @ layer.weight.T, torch.eye(4), atol=1e-6)
        True
    """
    matrices = _matrices(module, name, plain_weight(module, name).shape, blocks, blocks_dim)
    check_not_tied(module, name)
    weight = getattr(module, name)
    if orthogonal_map in ("cayley", "householder"):
        if blocks is not None:
            raise ValueError(f'PyTorch\'s {orthogonal_map} map has no blocks: use "matrix_exp"')
        attach(module, name, _by_pytorch(weight, orthogonal_map, use_trivialization))
        return module
    if orthogonal_map not in (None, "matrix_exp"):
        raise ValueError(
            f'orthogonal_map is {orthogonal_map!r}: choose "matrix_exp", "cayley" or "householder"'
        )
    foreign = _OTHER_MATRICES if matrices else None
    matrices = matrices or tuple(weight.shape)
    if not weight.is_complex():
        if not foreign and matrices[-2] != matrices[-1] and orthogonal_map is None:
            foreign = _OTHER_MAP
        if matrices[-2:] == (1, 1):
            warnings.warn(
                "an orthogonal 1 x 1 matrix is 1 or -1, so this weight has nothing to train: "
                "leave it plain",
                stacklevel=2,
            )
    made = Orthogonal(weight, matrices, bool(use_trivialization), foreign, blocks_dim == 1)
    if made.half_dtype:
        check_finite(weight)  # Nothing may fail once the tensor has been changed.
        weight.data, weight.grad = weight.data.float(), None
    attach(module, name, made)
    return module
