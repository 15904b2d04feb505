"""Orthonormal matrices as a base point times the exponential of a generator."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from .._algorithms.action import saving
from .._algorithms.thin import reduced_generator
from .._autograd.action import action
from .._autograd.exponential import exp, factor
from .._autograd.layouts import unfold
from .._autograd.product import product
from .._autograd.thin import thin
from .._autograd.weight import weight
from .._backends import must_not_wait, setting
from .._math.angles import distance_to_locus
from .._math.factors import angles_of
from .._math.layouts import LOWER
from .._math.matrices import cast, eye_like, working
from .._switch import MATRIX_FREE
from .._torch import private
from ._guard import Guard
from ._reflections import reflect, reflections_of
from ._requests import Request, Requester
from ._sharding import whole
from ._writes import announce_write


def _square_base(W: Tensor) -> Tensor:
    """W if it is orthogonal to rounding, and else the Q of its QR with a positive diagonal."""
    Q, R = torch.linalg.qr(W)
    signs = R.diagonal(dim1=-2, dim2=-1).sgn().unsqueeze(-2)
    defect = (product(W.mH, W) - eye_like(W)).abs().amax((-2, -1), keepdim=True)
    keep = defect <= 16 * torch.finfo(W.dtype).eps
    return torch.where(keep, W, Q * torch.where(signs == 0, 1, signs))


def _doubled(X: Tensor) -> Tensor:
    """The square matrix whose skew part is the generator, tril(X) - tril(X)^H."""
    n, k = X.shape[-2:]
    return 2 * X.tril() if n == k else pad(2 * X.tril(), (0, n - k))


def _slab(X: Tensor) -> Tensor:
    """The generator in the form that `thin` takes."""
    n, k = X.shape[-2:]
    top, below = X.split([k, n - k], -2)
    return torch.cat([2 * top.tril(), below], -2)


def _is_thin(X: Tensor) -> bool:
    return X.shape[-2] > 2 * X.shape[-1]


def _generators(X: Tensor) -> Tensor:
    """The skew generators for X of shape (..., n, k), or for a thin X what `thin` takes."""
    n, k = X.shape[-2:]
    if _is_thin(X):
        return _slab(X)
    return unfold(X if n == k else pad(X, (0, n - k)), LOWER, False, setting.name)


def orthonormal(X: Tensor, *base: Tensor) -> Tensor:
    """base @ exp(tril(X) - tril(X)^H)[:, :k], for X of shape (..., n, k).

    The base is one square matrix, or the three tensors of `_reflections.py`, or is left out.
    """
    if len(base) == 1:
        return weight(X, base[0], setting.name)
    if _is_thin(X):
        Q = thin(_generators(X), setting.name)
    else:
        Q = exp(_generators(X), False, setting.name)[..., : X.shape[-1]]
    # The backward pass gets copies, since DistributedDataParallel overwrites buffers before it.
    return reflect(Q, *(tensor.clone() for tensor in base)) if base else Q


def _loaded(chart: "Chart", _: object) -> None:
    chart.guard.notice(chart.base_buffers())
    announce_write()


class Chart(private.Convertible, Requester):
    """Maps a tensor X of `shape` to one of the same shape, made of orthonormal matrices.

    Seen with the shape `matrices`, and transposed if wide, the result is
    base @ exp(tril(X) - tril(X)^H)[:, :k], as in PyTorch's layer.
    """

    finish_saves_tensors = False
    float32_advice = "keep the layer in float32, and use autocast"

    def __init__(self, like: Tensor, matrices: tuple[int, ...], trivialize: bool = True) -> None:
        super().__init__()
        self.shape, self.matrices, self.trivialize = like.shape, matrices, trivialize
        self.wide, self.square = matrices[-2] < matrices[-1], matrices[-2] == matrices[-1]
        self.base_names = ["base"] if self.square else ["reflectors", "taus", "signs"]
        if not trivialize:
            self.base_names = []
        tall = self.tall(like).shape
        for name in self.base_names:
            shape = tall if name in ("base", "reflectors") else (*tall[:-2], tall[-1])
            self.register_buffer(name, like.new_empty(shape))
        self.guard = Guard()
        self.register_load_state_dict_post_hook(_loaded)

    def converted(self, tensor: Tensor, convert: Callable[[Tensor], Tensor]) -> Tensor:
        """After `to_empty` a base is NaN, so that even compiled code cannot use it in silence."""
        result, self.guard.finding = convert(tensor), None
        unset = tensor.is_meta and not result.is_meta and tensor.dim() > 0
        return result.fill_(math.nan) if unset else result

    def base_buffers(self) -> list[Tensor]:
        return private.tensors_named(self, self.base_names)

    def tall(self, X: Tensor) -> Tensor:
        X = working(X if X.shape == self.matrices else X.reshape(self.matrices))
        return X.mT if self.wide else X

    def restored(self, Q: Tensor, dtype: torch.dtype) -> Tensor:
        Q = cast(Q.mT if self.wide else Q, dtype).contiguous()
        return Q if Q.shape == self.shape else Q.view(self.shape)

    def base_in(self, dtype: torch.dtype) -> list[Tensor]:
        if not self.trivialize:
            return []
        base = self.guard.usable(self.base_buffers(), self.shape)
        return [cast(tensor, dtype) for tensor in base]

    def orthonormal(self, X: Tensor) -> Tensor:
        """The tall matrices, in the precision that they are computed in."""
        X = self.tall(whole(X))
        return orthonormal(X, *self.base_in(X.dtype))

    def forward(self, X: Tensor) -> Tensor:
        return self.restored(self.orthonormal(X), X.dtype)

    def requests(self, X: Tensor) -> list[Request]:
        X = self.tall(X)
        return [Request(orthonormal, (X, *self.base_in(X.dtype)), _generators)]

    def finish(self, answers: Sequence[Tensor], X: Tensor) -> Tensor:
        return self.restored(answers[0], X.dtype)

    def acts_on(self, x: Tensor, X: Tensor) -> bool:
        """Whether it is cheaper to turn the rows of x than to form the weight."""
        if not (self.square and len(self.matrices) == 2) or must_not_wait(setting.name, X):
            return False
        rows = math.prod(x.shape[:-1])
        return private.surely(rows > 0) and MATRIX_FREE.taken(
            private.surely(saving(X, 1, rows) > 0)
        )

    def linear(self, x: Tensor, X: Tensor, bias: Tensor | None) -> Tensor:
        """As `linear` with the weight. The last product is PyTorch's, and so follows autocast."""
        A = unfold(self.tall(X), LOWER, False, setting.name)
        columns = x.reshape(-1, x.shape[-1]).mT.to(A.dtype)
        if not A.requires_grad:  # A frozen Linear saves no input, so its caller may overwrite that.
            columns = columns.clone()
        turned = action(A, columns, A.new_ones(1, dtype=A.real.dtype), setting.name)
        turned = turned.mT.to(X.dtype).reshape(x.shape)
        base = self.base_in(X.dtype)[0].clone() if self.trivialize else eye_like(X)
        return nn.functional.linear(turned, base, bias)

    def base_at(self, Q: Tensor) -> dict[str, Tensor]:
        """The buffers of the base point at the tall matrices Q, orthonormalized."""
        if Q.is_meta:
            return {name: getattr(self, name) for name in self.base_names}
        if not Q.isfinite().all():
            raise ValueError("the weight holds NaN or inf: give it finite values first")
        # MPS lacks geqrf, and its older releases lack QR.
        if Q.device.type == "mps":
            Q = Q.cpu()
        return {"base": _square_base(Q)} if self.square else reflections_of(Q)

    @torch.no_grad()
    def move_to(self, base: dict[str, Tensor]) -> None:
        for name, value in base.items():
            getattr(self, name).copy_(value)
        self.guard.trust(self.base_buffers())

    def origin(self, like: Tensor) -> Tensor:
        """The X of a zero generator. PyTorch's is -I, whose diagonal the generator ignores."""
        X = torch.zeros(self.matrices, dtype=like.dtype, device=like.device)
        X.diagonal(dim1=-2, dim2=-1).fill_(-1)
        return X.view(self.shape)

    def generator_blocks(self, X: Tensor) -> list[Tensor]:
        """O and B of the generator [[O, -B^H], [B, 0]], where they are not empty."""
        lower = self.tall(X).tril()
        top, below = lower.tensor_split([lower.shape[-1]], -2)
        return [top - top.mH] if self.square else [top - top.mH, below]

    def distance(self, X: Tensor) -> Tensor:
        """How far each generator can move, in the 2-norm, before the map may turn singular."""
        X = self.tall(X)
        generator = reduced_generator(_slab(X))[1] if _is_thin(X) else _doubled(X)
        angles = angles_of(factor(generator, setting.name))
        if self.square:
            return distance_to_locus(angles, X.shape[-2], X.is_complex())
        return math.pi - angles.abs().amax(-1)
