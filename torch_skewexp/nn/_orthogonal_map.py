"""An orthonormal weight as a base point times the exponential of a generator.

The *generator* is the skew matrix tril(X) - tril(X)^H of the trainable tensor X. The *base point*
is a fixed orthogonal matrix, which is the weight while the generator is zero.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._backends.linalg import ready_for_qr
from .._backends.policy import setting
from .._compat.callers import average_being_made
from .._compat.modules import Convertible, tensors_named
from .._compat.sharding import whole
from .._math.factors import angles_of, distance_to_locus
from .._math.gram import is_thin
from .._math.matrices import HALF, cast, defect_of, working
from .._math.reflections import reflections_of
from .._ops.exponential import factor
from .._ops.product import product
from .._ops.thin import reduced_generator
from .._ops.weight import generator, weight
from ._base_validator import BaseValidator
from ._validation import check_finite


def _square_base(W: Tensor) -> Tensor:
    """W if it is orthogonal to rounding, and else the Q of its QR with a positive diagonal."""
    Q, R = torch.linalg.qr(ready_for_qr(W)[0])
    signs = R.diagonal(dim1=-2, dim2=-1).sgn().unsqueeze(-2)
    defect = defect_of(W, product).abs().amax((-2, -1), keepdim=True)
    keep = defect <= 16 * torch.finfo(W.dtype).eps
    return torch.where(keep, W, Q * torch.where(signs == 0, 1, signs))


def _after_loading(module: "OrthogonalMap", _: object) -> None:
    module.validator.notice(module.base_buffers())


def _before_saving(module: "OrthogonalMap", *_: object) -> None:
    """A copy watches its base anyway, and an average may ask for its state at every step."""
    if not module.validator.may_be_average:
        module.validator.notice(module.base_buffers())


class OrthogonalMap(Convertible):
    """Maps a tensor X to a weight of the same shape, which is made of orthonormal matrices.

    `matrices` is that shape as a batch of matrices. With `by_columns`, its last batch axis splits
    the columns, and not the rows. A wide matrix is computed as its transpose.
    """

    float32_advice = "cast the model first, and then make the layer orthogonal"

    def __init__(
        self,
        like: Tensor,
        matrices: tuple[int, ...],
        has_base: bool = True,
        by_columns: bool = False,
    ) -> None:
        super().__init__()
        # A weight in half precision is computed from tensors in float32, so that small steps count.
        self.half_dtype, like = like.dtype if like.dtype in HALF else None, working(like)
        self.by_columns = by_columns
        self.shape, self.matrices, self.has_base = like.shape, matrices, has_base
        self.is_wide, self.is_square = matrices[-2] < matrices[-1], matrices[-2] == matrices[-1]
        self.base_names = ["base"] if self.is_square else ["reflectors", "taus", "signs"]
        if not has_base:
            self.base_names = []
        self.validator = BaseValidator()
        tall = self.as_tall(like).shape
        for name in self.base_names:
            shape = tall if name in ("base", "reflectors") else (*tall[:-2], tall[-1])
            self.register_buffer(name, like.new_empty(shape))
        self.register_load_state_dict_post_hook(_after_loading)
        self.register_state_dict_pre_hook(_before_saving)

    def __getstate__(self) -> dict[str, Any]:
        if (average := average_being_made()) is not None:
            from ._averaging import take_over_updates  # That file is built on this one.

            take_over_updates(average)
        return super().__getstate__()

    def train(self, mode: bool = True) -> "OrthogonalMap":
        if not mode:  # See Note [Averages leave no trace].
            self.validator.notice(self.base_buffers())
        return super().train(mode)

    def forward(self, X: Tensor) -> Tensor:
        tall = self.as_tall(whole(X))
        return self.as_weight(weight(tall, self.base_in(tall.dtype), setting.policy), X.dtype)

    def as_tall(self, X: Tensor) -> Tensor:
        """X as a batch of tall or square matrices, in the precision that they are computed in."""
        if self.validator.may_be_average:
            X = self.validator.watching(X)
        if self.by_columns:
            *batch, count, rows, columns = self.matrices
            X = X.reshape(*batch, rows, count, columns).transpose(-3, -2)
        X = working(X if X.shape == self.matrices else X.reshape(self.matrices))
        return X.mT if self.is_wide else X

    def as_weight(self, Q: Tensor, dtype: torch.dtype) -> Tensor:
        """The inverse of `as_tall`, for a trainable tensor of this dtype."""
        return self._unstacked(cast(Q.mT if self.is_wide else Q, self.half_dtype or dtype))

    def _unstacked(self, Q: Tensor) -> Tensor:
        Q = (Q.transpose(-3, -2) if self.by_columns else Q).contiguous()
        return Q if Q.shape == self.shape else Q.view(self.shape)

    def base_buffers(self) -> list[Tensor]:
        return tensors_named(self, self.base_names)

    def base_in(self, dtype: torch.dtype) -> list[Tensor]:
        """The tensors of the base point, once they have been validated."""
        if not self.has_base:
            return []
        base = self.validator.usable(self.base_buffers(), self.shape)
        return [cast(tensor, dtype) for tensor in base]

    def converted(self, tensor: Tensor, convert: Callable[[Tensor], Tensor]) -> Tensor:
        """After `to_empty` a base is NaN, so that even compiled code cannot use it in silence."""
        result, self.validator.finding = convert(tensor), None
        if tensor.is_meta and not result.is_meta and tensor.dim() > 0:
            return result.fill_(math.nan)
        if self.is_square and tensor.dim() > 0 and result.itemsize > tensor.itemsize:
            return self.validator.widened(tensor, result)
        return result

    # What assigning a weight and rebasing need.

    def base_at(self, Q: Tensor) -> dict[str, Tensor]:
        """The buffers of the base point at the tall matrices Q, orthonormalized."""
        if Q.is_meta:
            return {name: getattr(self, name) for name in self.base_names}
        check_finite(Q)
        if Q.device.type == "mps":  # It has no geqrf.
            Q = Q.cpu()
        return {"base": _square_base(Q)} if self.is_square else reflections_of(ready_for_qr(Q)[0])

    @torch.no_grad()
    def move_to(self, base: dict[str, Tensor]) -> None:
        for name, value in base.items():
            getattr(self, name).copy_(value)
        self.validator.trust(self.base_buffers())

    def origin(self, like: Tensor) -> Tensor:
        """The X of a zero generator. PyTorch's is -I, whose diagonal the generator ignores."""
        X = torch.zeros(self.matrices, dtype=like.dtype, device=like.device)
        X.diagonal(dim1=-2, dim2=-1).fill_(-1)
        return self._unstacked(X)

    def generator_blocks(self, X: Tensor) -> list[Tensor]:
        """O and B of the generator [[O, -B^H], [B, 0]], where they are not empty."""
        lower = self.as_tall(X).tril()
        top, below = lower.tensor_split([lower.shape[-1]], -2)
        return [top - top.mH] if self.is_square else [top - top.mH, below]

    def distance(self, X: Tensor) -> Tensor:
        """How far each generator can move, in the 2-norm, before the map may turn singular."""
        X = self.as_tall(X)
        A = generator(X, setting.policy)
        A = reduced_generator(A)[1] if is_thin(X) else A
        angles = angles_of(factor(A, setting.policy))
        if self.is_square:
            return distance_to_locus(angles, X.shape[-2], X.is_complex())
        return math.pi - angles.abs().amax(-1)
