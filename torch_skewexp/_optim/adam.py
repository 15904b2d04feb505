"""Adam for orthogonal weights, and AdamW for the plain groups beside them."""

from typing import Any

import torch
from torch import Tensor
from torch.optim.adamw import adamw
from torch.optim.optimizer import ParamsT

from .._backends.native.descend import Descent, UpdateRule
from .._compat.host_sync import capturing
from . import rules
from .base import OrthogonalOptimizer
from .products import Products
from .rules import Group, Moments
from .stack import State


class WithAdamW(OrthogonalOptimizer):
    """An optimizer whose plain groups are updated exactly as by `torch.optim.AdamW`."""

    _plain_options = ("amsgrad",)

    def _check_step(self, group: Group) -> None:
        super()._check_step(group)
        is_adam = not group["orthogonal"] or "exp_avg" in self._moments(group)
        if (
            is_adam
            and group["params"]
            and capturing(group["params"][0])
            and not group["capturable"]
        ):
            raise RuntimeError(
                "Adam counts its steps on the host, so a CUDA graph would repeat one step's bias "
                "correction: pass capturable=True, or call step outside the graph"
            )
        if group["orthogonal"]:
            return
        if any(p.grad is not None and p.grad.is_sparse for p in group["params"]):
            raise RuntimeError(
                "Adam takes no sparse gradients: use sparse=False, or give that parameter to "
                "torch.optim.SparseAdam"
            )

    def _update_plain(self, parameters: list[Tensor], states: list[State], group: Group) -> None:
        amsgrad = bool(group.get("amsgrad"))
        adamw(
            parameters,
            [parameter.grad for parameter in parameters],  # type: ignore[misc]
            [state["exp_avg"] for state in states],
            [state["exp_avg_sq"] for state in states],
            [state["max_exp_avg_sq"] for state in states] if amsgrad else [],
            [state["step"] for state in states],
            foreach=group.get("foreach"),
            capturable=_is_on_device(group, parameters[0]),
            fused=group.get("fused"),
            has_complex=any(parameter.is_complex() for parameter in parameters),
            amsgrad=amsgrad,
            beta1=group["betas"][0],
            beta2=group["betas"][1],
            **{key: group[key] for key in ("lr", "eps", "weight_decay", "maximize")},
        )

    def _start_plain(self, parameter: Tensor, state: State, group: Group) -> None:
        super()._start_plain(parameter, state, group)
        if "exp_avg" not in state:
            state["step"] = 0
        for key in ("exp_avg", "exp_avg_sq", *(["max_exp_avg_sq"] if group.get("amsgrad") else [])):
            if key not in state:
                state[key] = torch.zeros_like(parameter)
        device = (
            parameter.device if _is_on_device(group, parameter) or group.get("fused") else "cpu"
        )
        state["step"] = torch.as_tensor(state["step"], dtype=torch.float32, device=device)


def _is_on_device(group: Group, parameter: Tensor) -> bool:
    """PyTorch's AdamW refuses to be capturable on a CPU."""
    return bool(group["capturable"]) and not parameter.is_cpu


class OrthogonalAdam(WithAdamW):
    """Adam that keeps plain weights orthogonal, or unitary, by stepping along geodesics.

    A tall weight keeps orthonormal columns, and a wide one orthonormal rows. Any dimensions before
    the last two are a batch. Each option may also be a key of a group, and a group takes two more:

    - `"orthogonal": False` has it updated exactly as by `torch.optim.AdamW`.
    - `"flatten": True` makes each tensor the matrix `flatten(1)`, as `nn.init.orthogonal_` does.

    Args:
        params: the weights, or groups of them, as from `param_groups`. Without `keep_gram`, they
            must be orthogonal by their first step.
        lr: the learning rate.
        betas: how slowly the averages of the gradient and of its square forget.
        eps: a term that is added to the denominator.
        weight_decay: decoupled weight decay, for the groups that are not orthogonal.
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
        >>> layer = nn.Linear(20, 5)
        >>> optimizer = se.OrthogonalAdam(se.orthogonalize_(se.param_groups(layer)), lr=0.1)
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

    def _moments(self, group: Group) -> tuple[str, ...]:
        return "exp_avg", "exp_avg_sq"

    def _direction(
        self, G: Tensor, moments: Moments, step: float | Tensor, group: Group, products: Products
    ) -> Tensor:
        return rules.adam(G, moments, group, step)

    def _descent(self, group: Group) -> Descent:
        first, second = map(float, group["betas"])
        return Descent(
            float(group["lr"]), first, second, group["eps"], UpdateRule.ADAM, group["maximize"]
        )
