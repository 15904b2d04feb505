"""Stochastic gradient descent for orthogonal weights."""

from torch import Tensor
from torch.optim.optimizer import ParamsT
from torch.optim.sgd import sgd

from .._backends.descent import Descent, UpdateRule
from .base import Group, OrthogonalOptimizer
from .weights import State


class OrthogonalSGD(OrthogonalOptimizer):
    """SGD that keeps plain weights orthogonal, or unitary, by stepping along geodesics.

    The groups take the options `"orthogonal"` and `"flatten"`, as those of `OrthogonalAdam` do. A
    group with `"orthogonal": False` is updated exactly as by `torch.optim.SGD`.

    Args:
        params: the weights, or groups of them. They must be orthogonal by their first step.
        lr: the learning rate.
        momentum: the share of the last step that is added to the next.
        nesterov: whether to use Nesterov's form of momentum.
        weight_decay: an L2 penalty, for the groups that are not orthogonal.
        maximize: whether to raise the loss, and not lower it.

    Raises:
        ValueError: for a negative option, or `nesterov` with no momentum. `step` raises it for a
            weight that is not an orthogonal matrix, before anything has moved.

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

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        momentum: float = 0,
        *,
        nesterov: bool = False,
        weight_decay: float = 0,
        maximize: bool = False,
    ) -> None:
        super().__init__(
            params,
            lr=lr,
            momentum=momentum,
            nesterov=nesterov,
            weight_decay=weight_decay,
            maximize=maximize,
        )

    def _check_options(self, group: Group) -> None:
        super()._check_options(group)
        if group["nesterov"] and group["momentum"] == 0:
            raise ValueError("nesterov=True needs a momentum: give one, such as 0.9")

    def _descent(self, group: Group) -> Descent:
        momentum = float(group["momentum"])
        rule = (
            UpdateRule.SGD
            if momentum == 0
            else UpdateRule.NESTEROV
            if group["nesterov"]
            else UpdateRule.MOMENTUM
        )
        return Descent(rule, float(group["lr"]), group["maximize"], momentum)

    def _update(
        self, tensors: list[Tensor], gradients: list[Tensor], states: list[State], group: Group
    ) -> None:
        buffers = [state.get("momentum_buffer") for state in states]
        sgd(
            tensors,
            gradients,
            buffers,
            has_sparse_grad=any(gradient.is_sparse for gradient in gradients),
            dampening=0,
            **{
                key: group[key]
                for key in ("lr", "momentum", "nesterov", "weight_decay", "maximize")
            },
        )
        for state, buffer in zip(states, buffers, strict=True):
            if buffer is not None:
                state["momentum_buffer"] = buffer
            if group["orthogonal"]:
                state["step"] += 1
