"""Stochastic gradient descent for orthogonal weights."""

from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT
from torch.optim.sgd import sgd

from .._backends.native.descend import Descent, UpdateRule
from . import rules
from .base import OrthogonalOptimizer
from .products import Products
from .rules import Group, Moments
from .stack import State


class OrthogonalSGD(OrthogonalOptimizer):
    """SGD that keeps plain weights orthogonal, or unitary, by stepping along geodesics.

    Its groups are as those of `OrthogonalAdam`. One with `"orthogonal": False` is updated exactly
    as by `torch.optim.SGD`.

    Args:
        params: the weights, or groups of them, as from `param_groups`.
        lr: the learning rate.
        momentum: the share of the last step that is added to the next.
        nesterov: whether to use Nesterov's form of momentum.
        weight_decay: an L2 penalty, for the groups that are not orthogonal.
        maximize: whether to raise the loss, and not lower it.
        blocks: splits the rows into this many matrices, such as heads, gates, or Q, K and V.
        blocks_dim: 1 to split the columns instead.
        gain: each weight is this multiple of an orthogonal one.
        keep_gram: whether to take any weight as it is, and keep its Gram matrix.
        max_angle: a cap on the largest angle of each matrix's step, which spares all host syncs.
        capturable: whether the counts of steps stay on the device, as a CUDA graph needs.
        process_group: ranks that hold copies of the same weights, and so can share them out.

    Raises:
        ValueError: for an option that is out of range, or `nesterov` with no momentum. `step`
            raises it for a weight that is not an orthogonal matrix, before anything has moved.

    Examples:
        >>> W = nn.Parameter(torch.eye(3))
        >>> optimizer = se.OrthogonalSGD([W], lr=0.5, momentum=0.5)
        >>> for _ in range(50):
        ...     optimizer.zero_grad()
        ...     (-W[1, 0]).backward()
        ...     optimizer.step()
        >>> W.detach().round(decimals=3).add(0).tolist()
        [[0.0, -1.0, 0.0], [1.0, 0.0, 0.0], [0.0, 0.0, 1.0]]
    """

    _plain_options = ("dampening",)

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        momentum: float = 0,
        *,
        nesterov: bool = False,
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
        if group["nesterov"] and (group["momentum"] == 0 or group.get("dampening")):
            raise ValueError("nesterov=True needs a momentum, such as 0.9, and no dampening")

    def _moments(self, group: Group) -> tuple[str, ...]:
        return ("momentum_buffer",) if group["momentum"] != 0 else ()

    def _direction(
        self, G: Tensor, moments: Moments, step: float | Tensor, group: Group, products: Products
    ) -> Tensor:
        return rules.sgd(G, moments, group)

    def _descent(self, group: Group) -> Descent:
        rule = UpdateRule.NESTEROV if group["nesterov"] else UpdateRule.MOMENTUM
        rule = rule if group["momentum"] != 0 else UpdateRule.SGD
        return Descent(float(group["lr"]), float(group["momentum"]), 0, 0, rule, group["maximize"])

    def _update_plain(self, parameters: list[Tensor], states: list[State], group: Group) -> None:
        gradients: list[Any] = [parameter.grad for parameter in parameters]
        if group["nesterov"]:  # On a GPU, PyTorch would add the momentum to the gradients in place.
            gradients = [gradient.clone() for gradient in gradients]
        buffers = [state.get("momentum_buffer") for state in states]
        sgd(
            parameters,
            gradients,
            buffers,
            has_sparse_grad=any(gradient.is_sparse for gradient in gradients),
            foreach=group.get("foreach"),
            fused=group.get("fused"),
            dampening=group.get("dampening", 0),
            **{
                key: group[key]
                for key in ("lr", "momentum", "nesterov", "weight_decay", "maximize")
            },
        )
        for state, buffer in zip(states, buffers, strict=True):
            if buffer is not None:
                state["momentum_buffer"] = buffer
