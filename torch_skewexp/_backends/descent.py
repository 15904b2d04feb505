"""An optimizer's rule and its options, as a kernel takes them. See `skewexp_descend`."""

from enum import IntEnum
from typing import NamedTuple


class UpdateRule(IntEnum):
    SGD, MOMENTUM, NESTEROV, ADAM = range(4)


class Descent(NamedTuple):
    rule: UpdateRule
    lr: float
    maximize: bool
    momentum: float  # For Adam, this is the first beta.
    beta2: float = 0
    eps: float = 0

    @property
    def moments(self) -> tuple[str, ...]:
        """The keys of the tensors that this rule keeps in a weight's state."""
        if self.rule is UpdateRule.ADAM:
            return "exp_avg", "exp_avg_sq"
        return () if self.rule is UpdateRule.SGD else ("momentum_buffer",)
