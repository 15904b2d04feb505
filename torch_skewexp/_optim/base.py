"""What all the optimizers share: their options, the order of a step, and the state dict.

Note [An optimizer's state]
Every tensor of a weight's state but "step" has the weight's shape, so that whatever shards or saves
optimizers can handle it. The moments are those of `projected_gradient`, and so for a square weight
they describe skew matrices. For half precision all are float32, and "master" holds the weight in
float32 too. A group with "orthogonal": False has the state that PyTorch's optimizer would have.
Each group records the format in "format_version". docs/checkpoints.md promises that every format
stays readable.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from .._backends.native.descend import Descent
from .._backends.policy import setting
from .._compat.host_sync import capturing
from .._compat.modules import report_step, reports_to_schedulers
from .._compat.sharding import is_sharded
from .._compat.tracing import run_when_traced
from .._math.matrices import HALF
from .move import knows_its_angles
from .owners import Owners
from .products import Products
from .rules import Group, Moments
from .stack import SHAPED_KEYS, State
from .step import Stepping, step_all
from .watch import Watch

FORMAT_VERSION = 2
# These keys of a group say which matrices are orthogonal. Format 1 had only the first two.
MATRIX_OPTIONS: Group = {
    "orthogonal": True,
    "flatten": False,
    "blocks": 1,
    "blocks_dim": 0,
    "gain": 1,
    "keep_gram": False,
}


def check_matrix_options(group: Group) -> None:
    blocks, gain = group["blocks"], group["gain"]
    if not isinstance(blocks, int) or blocks < 1:
        raise ValueError(f"blocks is {blocks!r}: give a whole number of at least 1")
    if group["blocks_dim"] not in (0, 1):
        raise ValueError(
            f"blocks_dim is {group['blocks_dim']!r}: choose 0 for rows, or 1 for columns"
        )
    if not 0 < gain < math.inf:
        raise ValueError(f"gain is {gain}: give a positive number")
    if group["keep_gram"] and gain != 1:
        raise ValueError(
            "keep_gram keeps a weight's own scale, and so takes no gain: give only one"
        )


def _check_format(group: Group) -> None:
    if group.get("format_version", 0) > FORMAT_VERSION:
        raise ValueError(
            f"this state has format {group['format_version']}, and this release reads up to "
            f"{FORMAT_VERSION}: upgrade torch_skewexp"
        )


class OrthogonalOptimizer(Optimizer):
    """A subclass supplies a `Rule`, as in `move.py`, and PyTorch's own update for plain groups."""

    _largest_norm: float | None = None
    # PyTorch's optimizer has these options too. They act only in plain groups.
    _plain_options: tuple[str, ...] = ()

    def __init__(self, params: ParamsT, process_group: Any, **options: Any) -> None:
        defaults = MATRIX_OPTIONS | options | {"format_version": FORMAT_VERSION}
        self._check_options(defaults)
        super().__init__(params, defaults)
        self._owners, self._watch = Owners(process_group), Watch()

    @abstractmethod
    def _moments(self, group: Group) -> tuple[str, ...]: ...

    @abstractmethod
    def _direction(
        self, G: Tensor, moments: Moments, step: float | Tensor, group: Group, products: Products
    ) -> Tensor: ...

    def _descent(self, group: Group) -> Descent | None:
        return None

    @abstractmethod
    def _update_plain(
        self, parameters: list[Tensor], states: list[State], group: Group
    ) -> None: ...

    def _start_plain(self, parameter: Tensor, state: State, group: Group) -> None:
        """Its group may have been orthogonal before, with a state in float32."""
        if state.pop("master", None) is not None:
            state |= {key: state[key].to(parameter.dtype) for key in SHAPED_KEYS if key in state}

    def _check_step(self, group: Group) -> None:
        """Raises if the rule cannot update this group now."""
        rate, parameters = group["lr"], group["params"]
        if isinstance(rate, Tensor) and rate.is_cpu and parameters and capturing(parameters[0]):
            raise RuntimeError(
                "lr is a tensor on the CPU, so a CUDA graph would not follow it: move each "
                "group's to the GPU, also after loading a state"
            )

    def _check_options(self, group: Group) -> None:
        """It may also replace a value by a plain one, which `torch.load` accepts."""
        check_matrix_options(group)
        for name in ("lr", "adam_lr", "weight_decay", "momentum", "eps"):
            if name in group and not group[name] >= 0:
                raise ValueError(f"{name} is {group[name]}: give a number that is not negative")
        if group["max_angle"] is not None and not 0 < group["max_angle"] < math.inf:
            raise ValueError(f"max_angle is {group['max_angle']}: give a positive angle, or None")
        for name in self._plain_options if group["orthogonal"] else ():
            if group.get(name):
                raise ValueError(
                    f'{name} acts only in a group with "orthogonal": False: leave it out'
                )
        if "betas" in group:
            group["betas"] = tuple(group["betas"])
            if len(group["betas"]) != 2 or not all(0 <= beta < 1 for beta in group["betas"]):
                raise ValueError(f"betas is {group['betas']}: give two numbers from 0 to below 1")

    def _whole_group(self, group: Group) -> Group:
        return self.defaults | group

    def add_param_group(self, param_group: Group) -> None:
        if isinstance(param_group, dict):
            self._check_options(param_group := self._whole_group(param_group))
        super().add_param_group(param_group)

    # The state dict.

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """As in PyTorch, but the state of a half-precision weight stays in float32."""
        unrounded: dict[Tensor, Any] = {}

        def set_aside(_: object, given: dict[str, Any]) -> dict[str, Any]:
            states = dict(given["state"])
            for group, saved in zip(self.param_groups, given["param_groups"], strict=False):
                for weight, key in zip(group["params"], saved["params"], strict=False):
                    if saved.get("orthogonal") and weight.dtype in HALF and key in states:
                        unrounded[weight] = dict(states.pop(key))
            return given | {"state": states}

        # These run after the user's hooks have changed the state dict, and before they see the end.
        with (
            self.register_load_state_dict_pre_hook(set_aside),
            self.register_load_state_dict_post_hook(lambda _: self.state.update(unrounded), True),
        ):
            super().load_state_dict(state_dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        defaults = state.get("defaults") or self.defaults
        for group in state["param_groups"]:
            _check_format(group)
            if group.get("format_version") == 1:
                later = {name: defaults[name] for name in ("max_angle", "capturable")}
                group.update(MATRIX_OPTIONS | later | group, format_version=FORMAT_VERSION)
            if missing := sorted(defaults.keys() - group.keys() - {"differentiable"}):
                raise ValueError(
                    f"this state was not saved by {type(self).__name__}, since its groups lack "
                    f"{', '.join(missing)}. Another optimizer's moments do not carry over: load "
                    "the model alone, and let the optimizer start afresh"
                )
        super().__setstate__(state)
        self._owners, self._watch = getattr(self, "_owners", None) or Owners(), Watch()

    # A step.

    @reports_to_schedulers
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Takes one step, and returns the loss if `closure` is given to compute it."""
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        if torch.compiler.is_compiling() and not self._can_be_traced():
            torch.compiler.disable(self._step)()
        else:
            self._step()
        return loss

    def _can_be_traced(self) -> bool:
        """Otherwise the step chooses its method by the values, or talks to other ranks."""
        groups = [group for group in self.param_groups if group["orthogonal"]]
        is_local = not any(is_sharded(p) for group in groups for p in group["params"])
        is_local = is_local and self._owners.process_group is None
        return is_local and all(knows_its_angles(self, group) for group in groups)

    @run_when_traced
    def _prepare(self) -> None:
        """Checks all the parameters before it changes any, and readies those that are new."""
        report_step(self)
        for group in self.param_groups:
            _check_format(group)  # A wrapper may have loaded it by itself.
            self._check_step(group)
        self._watch.prepare(self, self._owners, setting.policy)
        for group in self.param_groups:
            for parameter in () if group["orthogonal"] else group["params"]:
                if parameter.grad is not None:
                    self._start_plain(parameter, self.state[parameter], group)

    @torch.no_grad()
    def _step(self) -> None:
        self._prepare()
        is_eager, groups = not torch.compiler.is_dynamo_compiling(), []
        for group in self.param_groups:
            parameters = [parameter for parameter in group["params"] if parameter.grad is not None]
            if is_eager and self._watch.idle:
                parameters = [weight for weight in parameters if weight not in self._watch.idle]
            if parameters and group["orthogonal"]:
                groups.append(Stepping(group, parameters, [self.state[p] for p in parameters]))
            elif parameters:
                self._update_plain(parameters, [self.state[p] for p in parameters], group)
        if not groups:
            return
        is_fine = step_all(
            self, groups, self._owners, self._watch.plans if is_eager else {}, setting.policy
        )
        if is_eager:
            self._watch.record(self, groups)
        if not is_fine:
            self._watch = Watch()
            self._prepare()  # This raises, and names the weight.
