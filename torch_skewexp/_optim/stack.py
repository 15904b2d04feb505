"""The weights of one group that have one shape, dtype and device, and so can step together."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._backends import choose
from .._backends.native.cpu import Cpu
from .._backends.native.descend import Descent, descend
from .._backends.policy import Policy
from .._compat.host_sync import capturing
from .._compat.sharding import shards_like, whole
from .._compat.tracing import is_traced
from .._math.matrices import HALF, cast, working
from .._switch import NATIVE_STEP
from . import geodesic
from .weights import State, as_tall, current_value, matrix_shape, store

# A function that updates tensors and their states in place, given their gradients and a group.
Update = Callable[[list[Tensor], list[Tensor], list[State], dict[str, Any]], None]


class Stack:
    def __init__(self, group: dict[str, Any], weights: list[Tensor], states: list[State]) -> None:
        self.group, self.weights, self.states = group, weights, states
        self.gradients: list[Any] = [weight.grad for weight in weights]
        self.shape = matrix_shape(weights[0].shape, group["flatten"])

    def begin(self, descent: Descent, update: Update, policy: Policy) -> geodesic.Step | None:
        """Updates the states. Returns the step that is left to take, if any."""
        first = self.weights[0]
        cpu = choose(policy, first) if first.is_cpu and not first.is_complex() else None
        if (
            isinstance(cpu, Cpu)
            and not is_traced(self.weights + self.gradients)
            and NATIVE_STEP.taken()
        ):
            return self._begin_natively(descent, cpu)
        W = self._matrices(list(map(current_value, self.weights, self.states)))
        projected = geodesic.projected_gradient(W, self._matrices(self.gradients).to(W.dtype))
        # PyTorch's own rule turns a gradient into a step, if it is given zeros to update.
        projected = as_tall(projected, self.shape).contiguous()
        gradients, steps = self._parts(projected), self._parts(torch.zeros_like(projected))
        eps = max(descent.eps, torch.finfo(W.dtype).tiny)  # A skew diagonal would give 0 / 0.
        options = self.group | {"lr": descent.lr, "weight_decay": 0, "eps": eps}
        update(steps, gradients, self.states, options)
        if descent.lr == 0:
            return None
        ends_period = capturing(W) or any(
            state["step"].item() % geodesic.PERIOD == 0 for state in self.states
        )
        return geodesic.Step(W, self._matrices(steps), ends_period)

    def finish(self, moved: Tensor) -> None:
        values = as_tall(moved, self.shape).chunk(len(self.weights))
        for value, weight, state in zip(values, self.weights, self.states, strict=True):
            store(value, weight, state)

    def _begin_natively(self, descent: Descent, cpu: Cpu) -> geodesic.Step | None:
        values = self.weights
        if values[0].dtype in HALF:
            values = list(map(current_value, values, self.states))
        values, dtype = list(map(Tensor.contiguous, values)), values[0].dtype
        gradients = [cast(gradient, dtype).contiguous() for gradient in self.gradients]
        drift = geodesic.long_step(*self.shape[1:]), geodesic.PERIOD
        unfinished = descend(cpu, values, gradients, self.states, self.shape, descent, drift)
        torch.autograd.graph.increment_version(self.weights)
        for value, weight, state in zip(values, self.weights, self.states, strict=True):
            if value is not weight:
                store(value, weight, state)
        if unfinished is None or descent.lr == 0:
            return None
        return geodesic.Step(self._matrices(values), as_tall(unfinished, self.shape), True)

    def _matrices(self, tensors: list[Tensor]) -> Tensor:
        """One batch of tall matrices, from a tensor for each weight."""
        tensors = [whole(tensor) for tensor in tensors]
        stacked = torch.stack(tensors) if len(tensors) > 1 else tensors[0]
        return as_tall(working(stacked).reshape(-1, *self.shape[1:]), self.shape)

    def _parts(self, matrices: Tensor) -> list[Tensor]:
        """A tensor for each weight, with its shape and its sharding."""
        parts = matrices.view(-1, *self.weights[0].shape)
        return list(map(shards_like, self.weights, parts))
