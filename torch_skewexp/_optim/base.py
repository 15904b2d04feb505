"""What both optimizers share: the checks, the order of a step, and the state dict.

Note [An optimizer's state]
A weight's moments have its shape, so that whatever shards or saves optimizers can handle them. They
are moments of `projected_gradient`, and so for a square weight they describe skew matrices. For
half precision they are float32, and "master" holds the weight in float32 too. A group with
"orthogonal": False has the state that PyTorch's optimizer would have. Each group records the
format in "format_version". docs/checkpoints.md promises that every format stays readable.
"""

from abc import abstractmethod
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from .._backends.native.descend import Descent
from .._backends.policy import setting
from .._math.matrices import HALF
from . import geodesic
from .stack import Stack
from .weights import State, check_kind, check_state, prepare_state, starting_value, store

FORMAT_VERSION = 1
Group = dict[str, Any]


@dataclass
class _Unrounded:
    """Carries a state through `Optimizer.load_state_dict`, which casts any tensor that it sees."""

    state: State


def _name(group: Group, number: int, weight: Tensor) -> str:
    place = [member is weight for member in group["params"]].index(True)
    names = group.get("param_names")
    return f"parameter {names[place]!r}" if names else f"parameter {place} of group {number}"


class OrthogonalOptimizer(Optimizer):
    def __init__(self, params: ParamsT, **options: Any) -> None:
        self._check_options(options)
        shared = {"orthogonal": True, "flatten": False, "format_version": FORMAT_VERSION}
        super().__init__(params, options | shared)
        # These weights have been found to be orthogonal, when they had these dtypes.
        self._checked: dict[Tensor, torch.dtype] = {}

    # What a subclass supplies.

    @abstractmethod
    def _update(
        self, tensors: list[Tensor], gradients: list[Tensor], states: list[State], group: Group
    ) -> None:
        """Updates the tensors and their states by PyTorch's own rule."""

    @abstractmethod
    def _descent(self, group: Group) -> Descent:
        """The same rule, for a kernel."""

    def _check_options(self, group: Group) -> None:
        for name in ("lr", "weight_decay", "momentum", "eps"):
            if name in group and not group[name] >= 0:
                raise ValueError(f"{name} is {group[name]}: give a number that is not negative")

    def _check_step(self, group: Group, parameters: list[Tensor]) -> None:
        """Raises if the rule cannot update these parameters now."""

    # Optimizer's interface.

    def add_param_group(self, param_group: Group) -> None:
        if isinstance(param_group, dict):
            self._check_options(self.defaults | param_group)
        super().add_param_group(param_group)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Takes one step, and returns the loss if `closure` is given to compute it."""
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        # The step chooses its method by the values, so the compiler has to leave it alone.
        (torch.compiler.disable(self._step) if torch.compiler.is_compiling() else self._step)()
        return loss

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """As in PyTorch, but the state of a half-precision weight stays in float32."""
        unrounded = set()
        for group, saved in zip(self.param_groups, state_dict["param_groups"], strict=False):
            if saved.get("orthogonal") and any(weight.dtype in HALF for weight in group["params"]):
                unrounded.update(saved["params"])
        states = {
            key: _Unrounded(state) if key in unrounded and state else state
            for key, state in state_dict["state"].items()
        }
        super().load_state_dict(state_dict | {"state": states})

    def __setstate__(self, state: dict[str, Any]) -> None:
        for group in state["param_groups"]:
            self._check_format(group, state.get("defaults") or self.defaults)
        super().__setstate__(state)
        self._checked = {}
        for weight, loaded in self.state.items():
            if isinstance(loaded, _Unrounded):
                self.state[weight] = {
                    key: value if key == "step" else value.to(weight.device)
                    for key, value in loaded.state.items()
                }

    def _check_format(self, group: Group, defaults: Group) -> None:
        if group.get("format_version", 0) > FORMAT_VERSION:
            raise ValueError(
                f"this state has format {group['format_version']}, and this release reads up to "
                f"{FORMAT_VERSION}: upgrade torch_skewexp"
            )
        if missing := sorted(defaults.keys() - group.keys() - {"differentiable"}):
            raise ValueError(
                f"this state was not saved by {type(self).__name__}, since its groups lack "
                f"{', '.join(missing)}. Another optimizer's moments do not carry over: load the "
                "model alone, and let the optimizer start afresh"
            )

    # A step.

    @torch.no_grad()
    def _step(self) -> None:
        policy, begun = setting.policy, []
        groups = [
            (group, [parameter for parameter in group["params"] if parameter.grad is not None])
            for group in self.param_groups
        ]
        self._check_and_start(groups)
        for group, parameters in groups:
            if group["orthogonal"]:
                descent = self._descent(group)
                for stack in self._stacks(group, parameters, descent):
                    if step := stack.begin(descent, self._update, policy):
                        begun.append((stack, step))
            elif parameters:
                gradients: list[Any] = [parameter.grad for parameter in parameters]
                self._update(parameters, gradients, [self.state[p] for p in parameters], group)
        results = geodesic.take([step for _, step in begun], policy)
        for (stack, _), moved in zip(begun, results, strict=True):
            stack.finish(moved)

    def _check_and_start(self, groups: list[tuple[Group, list[Tensor]]]) -> None:
        """Checks all the parameters before it changes any, and then readies the new weights."""
        starts = []
        for number, (group, parameters) in enumerate(groups):
            self._check_step(group, parameters)
            for weight in parameters if group["orthogonal"] else ():
                if weight.grad.is_sparse:  # type: ignore[union-attr]
                    raise RuntimeError(
                        f"{_name(group, number, weight)} has a sparse gradient, but a step moves "
                        "every entry of an orthogonal weight: use sparse=False"
                    )
                state = self.state.get(weight, {})
                if state and self._checked.get(weight) is weight.dtype:
                    continue
                name, value = _name(group, number, weight), None
                check_kind(weight, name)
                check_state(weight, state, name)
                # Distributed checkpoints take a step at a rate of zero before they load the model.
                moves = bool(group["lr"] != 0)
                if moves and weight.numel() > 0:
                    value = starting_value(weight, state, group["flatten"], name)
                starts.append((weight, value, moves))
        if len({weight for weight, _, _ in starts}) < len(starts):
            raise ValueError("a group lists one orthogonal weight twice: list tied weights once")
        for weight, value, moves in starts:
            prepare_state(weight, self.state[weight])
            if value is not None:
                store(value, weight, self.state[weight])
            if moves:
                self._checked[weight] = weight.dtype

    def _stacks(self, group: Group, weights: list[Tensor], descent: Descent) -> list[Stack]:
        alike: dict[object, tuple[list[Tensor], list[State]]] = defaultdict(lambda: ([], []))
        moments = descent.moments
        for weight in weights:
            state = self.state[weight]
            for key in moments:
                if key not in state:
                    like = state.get("master", weight)
                    state[key] = torch.zeros_like(like, memory_format=torch.contiguous_format)
            members, states = alike[weight.shape, weight.dtype, weight.device]
            members.append(weight)
            states.append(state)
        return [Stack(group, *pair) for pair in alike.values() if pair[0][0].numel() > 0]
