"""The optimizers' rules: SGD and Adam for orthogonal weights."""

import torch
from torch import Tensor
from torch.optim.adamw import adamw
from torch.optim.optimizer import ParamsT
from torch.optim.sgd import sgd

from .._backends.native.descend import Descent, UpdateRule
from .._compat.host_sync import capturing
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


class OrthogonalAdam(OrthogonalOptimizer):
    """Adam that keeps plain weights orthogonal, or unitary, by stepping along geodesics.

    A tall weight keeps orthonormal columns, and a wide one orthonormal rows. Any dimensions before
    the last two are a batch. A group of parameters takes two more options:

    - `"orthogonal": False` has it updated exactly as by `torch.optim.AdamW`.
    - `"flatten": True` makes each tensor the matrix `flatten(1)`, as `nn.init.orthogonal_` does.

    Args:
        params: the weights, or groups of them. They must be orthogonal by their first step.
        lr: the learning rate.
        betas: how slowly the averages of the gradient and of its square forget.
        eps: a term that is added to the denominator.
        weight_decay: decoupled weight decay, for the groups that are not orthogonal.
        maximize: whether to raise the loss, and not lower it.

    Raises:
        ValueError: for a negative option, or a beta that is not below 1. `step` raises it for a
            weight that is not an orthogonal matrix, before anything has moved.

    Examples:
        >>> layer = nn.Linear(20, 5)
        >>> _ = nn.init.orthogonal_(layer.weight)
        >>> groups = [{"params": [layer.weight]}, {"params": [layer.bias], "orthogonal": False}]
        >>> optimizer = se.OrthogonalAdam(groups, lr=0.1)
        >>> layer(torch.randn(8, 20)).square().sum().backward()
        >>> optimizer.step()
        >>> torch.allclose(layer.weight @ layer.weight.T, torch.eye(5), atol=1e-6)
        True
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        *,
        weight_decay: float = 0,
        maximize: bool = False,
    ) -> None:
        super().__init__(
            params, lr=lr, betas=betas, eps=eps, weight_decay=weight_decay, maximize=maximize
        )

    def _check_options(self, group: Group) -> None:
        super()._check_options(group)
        if len(group["betas"]) != 2 or not all(0 <= beta < 1 for beta in group["betas"]):
            raise ValueError(f"betas is {group['betas']}: give two numbers from 0 to below 1")

    def _check_step(self, group: Group, parameters: list[Tensor]) -> None:
        if parameters and capturing(parameters[0]):
            raise RuntimeError(
                "OrthogonalAdam counts its steps on the host, so a CUDA graph would repeat one "
                "step's bias correction: call step outside the graph"
            )
        if not group["orthogonal"] and any(p.grad.is_sparse for p in parameters):  # type: ignore[union-attr]
            raise RuntimeError(
                "Adam takes no sparse gradients: use sparse=False, or give that parameter to "
                "torch.optim.SparseAdam"
            )

    def _descent(self, group: Group) -> Descent:
        first, second = map(float, group["betas"])
        return Descent(
            UpdateRule.ADAM, float(group["lr"]), group["maximize"], first, second, group["eps"]
        )

    def _update(
        self, tensors: list[Tensor], gradients: list[Tensor], states: list[State], group: Group
    ) -> None:
        for tensor, state in zip(tensors, states, strict=True):
            if not state:
                state["step"] = torch.zeros((), dtype=torch.float32, device="cpu")
                state["exp_avg"] = torch.zeros_like(tensor)
                state["exp_avg_sq"] = torch.zeros_like(tensor)
        adamw(
            tensors,
            gradients,
            [state["exp_avg"] for state in states],
            [state["exp_avg_sq"] for state in states],
            [],
            [state["step"] for state in states],
            has_complex=any(tensor.is_complex() for tensor in tensors),
            amsgrad=False,
            beta1=group["betas"][0],
            beta2=group["betas"][1],
            **{key: group[key] for key in ("lr", "eps", "weight_decay", "maximize")},
        )
