"""Checks a base point that someone else wrote: a loader, `to_empty`, or an average of models.

Note [Averages leave no trace]
An average of models is made as a deep copy, and then written in place. The version counter misses
such a write if it goes through `.data`, or through CUDA's `_foreach_lerp_`. So the base of a copy
is never taken on trust, until a backward pass shows that this copy is being trained. On the CPU it
is compared with its last value. On a GPU that would be a host sync, so it is projected at each use.
"""

import math
import operator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._backends import Job, choose
from .._backends.policy import setting
from .._compat.host_sync import capturing
from .._compat.modules import version, writes_by_ddp
from .._compat.tracing import is_traced
from .._math.matrices import corrected, defect_of, norm_of, working
from .._ops.polar import polar_factor
from .._ops.product import product

_LOAD = "Load a whole state dict, call reset_parameters, or assign the weight"
_AVERAGE = (
    "To average models, use torch.optim.swa_utils.AveragedModel with use_buffers=False, or stop "
    "rebasing before the averaging starts"
)

# The singular values of an average of rotations lie in (0, 1]. Below _TRUSTED the rotations were
# too far apart for a mean to say much, and below _LEAST the matrix is taken for garbage.
_LEAST, _TRUSTED, _MOST = 0.03, 0.2, 1.05


def _projected(base: Tensor) -> Tensor:
    """The polar factor with no host sync. A base that is sound keeps its last bits."""
    nearest = B = working(base)
    kernels = None if is_traced([B]) else choose(setting.policy, B, 2 * B.shape[-1], Job.PRODUCT)
    for _ in range(14):  # These steps take a singular value of _LEAST to 1.
        nearest = kernels.corrected(nearest) if kernels else corrected(nearest, multiply=product)
    rounding = 4 * torch.finfo(base.dtype).eps
    return B.where((nearest - B).abs().amax((-2, -1), keepdim=True) <= rounding, nearest)


def _is_orthogonal(base: Tensor) -> bool:
    """Allows the rounding of the base's dtype."""
    B, root = working(base), math.sqrt(base.shape[-1])
    defect = defect_of(B, product)
    if defect.abs().max() <= 20 * torch.finfo(B.dtype).eps * root:
        return True
    return bool(norm_of(defect).max() <= 1.1 * torch.finfo(base.dtype).eps * root)


def _judge_square(base: Tensor) -> tuple[Tensor | None, str | None]:
    """What to use in place of the base, if anything, or why it cannot be used."""
    if _is_orthogonal(base):
        return None, None
    B = working(base)
    least = most = math.nan
    if B.isfinite().all():
        values = torch.linalg.svdvals(B.cpu())
        least, most = values.min().item(), values.max().item()
    if not _LEAST <= least <= most <= _MOST:
        return None, f"was never set, or is not orthogonal. {_LOAD}"
    # For n <= 3 a layer is rebased only after more than a half turn. The average of its two bases
    # then lies on the short way between them, and not on the layer's path.
    if least < (0.99 if B.shape[-1] <= 3 else _TRUSTED):
        return None, f"averages distant rotations, so the weight would be no mean. {_AVERAGE}"
    return polar_factor(B, setting.policy), None


def _judge_reflections(*base: Tensor) -> tuple[None, str | None]:
    """Any reflections give an orthogonal weight, but their average does not give the mean one."""
    reflectors, taus, signs = map(working, base)
    halves = reflectors.abs().square().sum(-2) / 2
    errors = (
        reflectors.triu() - torch.eye(*reflectors.shape[-2:], device=taus.device),
        taus.reciprocal().real / halves - 1,
        signs.abs() - 1,
    )
    if all(
        error.abs().max() <= 0.015 for error in errors
    ):  # Rounding to bfloat16 leaves that much.
        return None, None
    return None, f"was never set, or was averaged across a rebase. {_LOAD}. {_AVERAGE}"


@dataclass(frozen=True)
class _Finding:
    """What was found of some buffers. It is replaced whole, so threads never see half of one."""

    buffers: list[Tensor]
    addresses: list[int]
    versions: list[int | None]
    # Copies to compare with, for buffers that may change without a new version.
    copies: list[Tensor] | None = None
    substitute: Tensor | None = None
    fault: str | None = None


def _marks(buffers: list[Tensor]) -> tuple[list[int], list[int | None]]:
    return [buffer.data_ptr() for buffer in buffers], list(map(version, buffers))


def _visible(buffers: list[Tensor]) -> bool:
    return not is_traced(buffers) and not capturing(buffers[0])


class BaseValidator:
    """Examines the buffers of one base point again whenever they have been written or replaced.

    Traced code cannot look at values. It goes by `needs_projection`, which says whether the last
    look found a fault.
    """

    def __init__(self, needs_projection: bool = False, may_be_average: bool = False) -> None:
        self.needs_projection = needs_projection
        self.may_be_average = may_be_average  # See Note [Averages leave no trace].
        self.finding: _Finding | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return BaseValidator, (self.needs_projection, True)

    def watching(self, X: Tensor) -> Tensor:
        """The trainable tensor, as a view that tells us when a gradient reaches it."""
        if is_traced([X]) or not (X.requires_grad and torch.is_grad_enabled()):
            return X
        X = X.view_as(X)
        X.register_hook(self._on_gradient)
        return X

    def _on_gradient(self, gradient: Tensor | None) -> None:
        if gradient is not None and self.may_be_average:
            self.may_be_average, self.finding = False, None

    def is_projected(self, like: Tensor) -> bool:
        """Whether the base is projected at each use, since looking at it would be a host sync."""
        return self.may_be_average and setting.policy.by_products(like)

    def trust(self, buffers: list[Tensor]) -> None:
        """Records a base that we have just written, and so need not examine."""
        self.needs_projection, self.finding = False, None
        if _visible(buffers) and not buffers[0].is_inference() and not self.may_be_average:
            self.finding = _Finding(buffers, *_marks(buffers))

    def widened(self, base: Tensor, wider: Tensor) -> Tensor:
        """A sound base becomes as orthogonal as the dtype that it has been cast to allows."""
        is_sound = _visible([base, wider]) and _is_orthogonal(base)
        return polar_factor(wider, setting.policy) if is_sound else wider

    def notice(self, buffers: list[Tensor]) -> None:
        """Examines a base that may have been written unseen. Any error waits for its use."""
        if buffers and _visible(buffers):
            self._examine(buffers)

    def usable(self, buffers: list[Tensor], shape: torch.Size) -> list[Tensor]:
        """The base to compute with. The buffers stay as they are, for whoever is averaging them."""
        is_square = len(buffers) == 1
        if not _visible(buffers):
            # Traced code cannot tell us of a gradient, so there the grad mode has to do.
            is_served = self.may_be_average and not torch.is_grad_enabled()
            is_doubtful = is_square and (self.needs_projection or is_served)
            return [_projected(buffers[0])] if is_doubtful else buffers
        finding = self._still_valid(buffers) or self._examine(buffers)
        if finding.fault:
            self.finding = None
            names = "buffer base" if is_square else "buffers reflectors, taus and signs"
            subject = f"the base point ({names}) of an orthogonal weight of shape {tuple(shape)}"
            raise ValueError(f"{subject} {finding.fault}")
        if is_square and self.is_projected(buffers[0]):
            return [_projected(buffers[0])]
        return buffers if finding.substitute is None else [finding.substitute]

    def _still_valid(self, buffers: list[Tensor]) -> _Finding | None:
        last = self.finding
        if last is None or not all(map(operator.is_, buffers, last.buffers)):
            return None
        addresses, versions = _marks(buffers)
        if addresses != last.addresses:
            return None
        if last.copies is not None:
            return last if all(map(torch.equal, buffers, last.copies)) else None
        if versions == last.versions:
            return last
        if versions == [(version or 0) + writes_by_ddp() for version in last.versions]:
            self.finding = replace(last, versions=versions)
            return last
        return None

    def _examine(self, buffers: list[Tensor]) -> _Finding:
        addresses, versions = _marks(buffers)
        with torch.inference_mode(False), torch.no_grad():
            judge = _judge_square if len(buffers) == 1 else _judge_reflections
            substitute, fault = judge(*buffers)  # type: ignore[operator]
            is_doubtful = self.may_be_average or substitute is not None
            is_compared = is_doubtful and not setting.policy.by_products(buffers[0])
            changing = None in versions or is_compared
            copies = [buffer.clone() for buffer in buffers] if changing else None
        self.needs_projection = substitute is not None
        self.finding = finding = _Finding(buffers, addresses, versions, copies, substitute, fault)
        return finding
