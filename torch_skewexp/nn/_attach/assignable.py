"""Parametrizations that take on a new weight by changing their own state."""

from typing import Any

from torch import Tensor, nn


class Assignable(nn.Module):
    """Assigning a weight moves a base point, or sets an adapter's generator to zero.

    PyTorch also calls `right_inverse` when it registers a parametrization. `prepare_qat` registers
    a layer's own parametrization on a second layer, and that must not change the first. So while a
    layer uses this module, only that layer may assign to it.
    """

    in_use = False

    def assign(self, weight: Tensor) -> Tensor:
        """Changes this module so that it maps the returned tensor to `weight`."""
        raise NotImplementedError

    def right_inverse(self, weight: Tensor) -> Tensor:
        # During registration, this kind of error tells PyTorch to go on without an inverse.
        if self.in_use:
            raise NotImplementedError(
                "this parametrization belongs to another layer, which an assignment would change: "
                "assign to that layer, or merge it first"
            )
        return self.assign(weight)

    def __getstate__(self) -> dict[str, Any]:
        """A copy is free, until the copy of a layer claims it."""
        return super().__getstate__() | {"in_use": False}
