"""Following the steps of an optimizer and resetting its state, through whatever wraps it."""

import functools
from collections import OrderedDict
from collections.abc import Callable
from types import MethodType
from typing import Any

from torch import Tensor, optim
from torch.utils.hooks import RemovableHandle

from .._compat.modules import runs_step_hooks

# Zeros are these optimizers' fresh state. Keeping the tensors keeps a checkpoint's keys the same.
_START_AT_ZERO = (
    optim.Adam,
    optim.AdamW,
    optim.Adamax,
    optim.RAdam,
    optim.Adadelta,
    optim.RMSprop,
    optim.SGD,
)


def is_optimizer(candidate: object) -> bool:
    """Not every wrapper derives from torch.optim.Optimizer."""
    return hasattr(candidate, "param_groups") and callable(getattr(candidate, "step", None))


def after_each_step(optimizer: Any, action: Callable[[Any], None]) -> RemovableHandle:
    """Calls action(optimizer) whenever a step is complete."""
    if runs_step_hooks(optimizer):
        return optimizer.register_step_post_hook(lambda stepped, *_: action(stepped))
    inner = getattr(optimizer, "optimizer", None)
    if is_optimizer(inner) and getattr(optimizer, "state", None) is inner.state:  # type: ignore[union-attr]
        # Accelerate's and Lightning's wrappers only decide when to step, and may be bypassed.
        return after_each_step(inner, action)
    # Other wrappers move the parameters after the inner step, so they must have finished.
    actions: OrderedDict[int, Callable[[Any], None]] = OrderedDict()
    handle, step = RemovableHandle(actions), optimizer.step
    actions[handle.id] = action

    @functools.wraps(step)
    def step_and_act(self: Any, *args: Any, **kwargs: Any) -> Any:
        result = step(*args, **kwargs)
        for act in actions.values():
            act(self)
        return result

    # Learning-rate schedulers expect `step` to be a bound method.
    optimizer.step = MethodType(step_and_act, optimizer)
    return handle


def _dampens(optimizer: optim.Optimizer, parameter: Tensor) -> bool:
    """SGD does not dampen its first step, which it recognizes by a missing buffer.

    Fused SGD needs a buffer for all the parameters of a group or for none, so there zeros must do.
    """
    return any(
        group.get("dampening") and not group.get("fused")
        for group in optimizer.param_groups
        if any(member is parameter for member in group["params"])
    )


def reset_state(optimizer: Any, parameter: Tensor) -> None:
    """Makes the optimizer, and any that it wraps, start afresh from this parameter's value."""
    for inner in filter(is_optimizer, vars(optimizer).values()):
        reset_state(inner, parameter)
    states = getattr(optimizer, "state", {})
    state = states.get(parameter, {})
    if isinstance(optimizer, optim.LBFGS):  # LBFGS has one history for all parameters.
        states.clear()
    elif isinstance(optimizer, optim.Adagrad) and "sum" in state:
        start = optimizer.defaults["initial_accumulator_value"]
        state["sum"].fill_(complex(start, start) if parameter.is_complex() else start)
        state["step"].zero_()
    elif type(optimizer) in _START_AT_ZERO and not _dampens(optimizer, parameter):
        for value in state.values():
            if isinstance(value, Tensor):
                value.zero_()
    elif "z" in state:
        # Schedule-free optimizers keep other iterates. Their second moment stays, since its bias
        # is corrected by a step count that all parameters share.
        for iterate in state.keys() & {"x", "y", "z"}:
            state[iterate].copy_(parameter)
    else:
        states.pop(parameter, None)
