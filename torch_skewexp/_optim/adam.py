"""Adam for orthogonal weights."""

import torch
from torch import Tensor
from torch.optim.adamw import adamw
from torch.optim.optimizer import ParamsT

from .._backends.descent import Descent, UpdateRule
from .._compat.host_sync import capturing
from .base import Group, OrthogonalOptimizer
from .weights import State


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
