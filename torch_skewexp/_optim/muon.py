"""Muon for orthogonal weights."""

from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from . import rules
from .adam import WithAdamW
from .move import UNSEEN_MAX_ANGLE
from .products import Products
from .rules import Group, Moments


class OrthogonalMuon(WithAdamW):
    """Muon that keeps plain weights orthogonal, or unitary, by stepping along geodesics.

    A step turns all the planes of a weight by about the same angle, and needs no host sync. Its
    groups are as those of `OrthogonalAdam`. One with `"orthogonal": False` gets AdamW.

    Args:
        params: the weights, or groups of them, as from `param_groups`.
        lr: about the angle of a step. If it is a tensor that a step cannot read, on a GPU or in
            compiled code, it counts up to 0.5, unless there is a `max_angle`.
        momentum: how slowly the average of the gradient forgets.
        nesterov: whether to use Nesterov's form of momentum.
        adam_lr: the learning rate of the groups that are not orthogonal, and have no `"lr"`.
        betas: AdamW's, for those groups.
        eps: AdamW's, for those groups.
        weight_decay: AdamW's, for those groups.
        maximize: whether to raise the loss, and not lower it.
        blocks: splits the rows into this many matrices, such as heads, gates, or Q, K and V.
        blocks_dim: 1 to split the columns instead.
        gain: each weight is this multiple of an orthogonal one.
        keep_gram: whether to take any weight as it is, and keep its Gram matrix.
        max_angle: a cap on the largest angle of each matrix's step, which spares all host syncs.
        capturable: whether the counts of steps stay on the device, as a CUDA graph needs.
        process_group: ranks that hold copies of the same weights, and so can share them out.

    Raises:
        ValueError: for an option that is out of range. `step` raises it for a weight that is not
            an orthogonal matrix, before anything has moved.

    Examples:
        >>> model = nn.Sequential(nn.Linear(20, 20), nn.ReLU(), nn.Linear(20, 5))
        >>> optimizer = se.OrthogonalMuon(se.orthogonalize_(se.param_groups(model)))
        >>> model(torch.randn(8, 20)).square().sum().backward()
        >>> optimizer.step()
        >>> torch.allclose(model[0].weight @ model[0].weight.T, torch.eye(20), atol=1e-6)
        True
    """

    _largest_norm = rules.MUON_NORM

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 0.02,
        momentum: float = 0.95,
        *,
        nesterov: bool = True,
        adam_lr: float | Tensor = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0,
        maximize: bool = False,
        blocks: int = 1,
        blocks_dim: int = 0,
        gain: float = 1,
        keep_gram: bool = False,
        max_angle: float | None = None,
        capturable: bool = False,
        process_group: Any = None,
    ) -> None:
        super().__init__(
            params,
            process_group,
            lr=lr,
            momentum=momentum,
            nesterov=nesterov,
            adam_lr=adam_lr,
            betas=betas,
            eps=eps,
            weight_decay=weight_decay,
            maximize=maximize,
            blocks=blocks,
            blocks_dim=blocks_dim,
            gain=gain,
            keep_gram=keep_gram,
            max_angle=max_angle,
            capturable=capturable,
        )

    def _check_options(self, group: Group) -> None:
        super()._check_options(group)
        if not group["momentum"] < 1:
            raise ValueError(f"momentum is {group['momentum']}: give a number from 0 to below 1")
        is_capped = isinstance(group["lr"], Tensor) and group["max_angle"] is None
        if is_capped and group["orthogonal"] and group["lr"] > UNSEEN_MAX_ANGLE / 1.5:
            raise ValueError(
                f"lr is a tensor of {group['lr']}, and a step that cannot read it assumes 0.5 at "
                "most: give a max_angle of 1.5 times the largest rate"
            )

    def _whole_group(self, group: Group) -> Group:
        if not group.get("orthogonal", True) and "lr" not in group:
            group = group | {"lr": group.get("adam_lr", self.defaults["adam_lr"])}
        return super()._whole_group(group)

    def _moments(self, group: Group) -> tuple[str, ...]:
        return ("momentum_buffer",)

    def _direction(
        self, G: Tensor, moments: Moments, step: float | Tensor, group: Group, products: Products
    ) -> Tensor:
        return rules.muon(G, moments, group, products)
