"""What an exponential saves for its derivative.

Note [Saved states]
In eager code each backend saves whatever suits it, and hands it over as a `Saved`. A traced graph
can hold only a tensor, whose shape it records. PyTorch's cache on disk and exported programs pass
that graph to other processes, in which a native library may be missing. So in a graph the kind of
state depends only on the backend's name and the matrices, and `to_tensor` pads what was really
saved to that shape. A backend that is handed padding in place of a state does not read it.
"""

from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import NamedTuple

import torch
from torch import Tensor

CLOSED_MAX_N = 4
# Up to this size, batches go in SIMD lanes, where the Schur form is cheap at any norm.
LANES_MAX_N = 64


def has_closed_form(n: int, is_complex: bool) -> bool:
    return n == 2 if is_complex else n <= CLOSED_MAX_N


class State(Enum):
    NOTHING = auto()  # The derivative works from A alone.
    FACTORS = auto()  # This is the Schur form, laid out as in _math/factors.py.
    # The CPU library saves factors or a polynomial's powers, and one more row that says which.
    ADAPTIVE = auto()
    POWERS = auto()  # These are the four powers of _math/polynomial.py, for eager code only.
    STAGES = auto()  # These are the products on the way to a large exponential on tensor cores.


def state_for_size(n: int, is_complex: bool) -> State:
    """What a graph records on the CPU. For complex matrices that has always been the factors."""
    if is_complex or CLOSED_MAX_N < n <= LANES_MAX_N:
        return State.FACTORS
    return State.NOTHING if n <= CLOSED_MAX_N else State.ADAPTIVE


def state_rows(state: State, n: int, is_complex: bool) -> int:
    if state in (State.NOTHING, State.POWERS, State.STAGES):
        return 0
    planes = n if is_complex else n + n % 2
    return planes + (1 if state is State.FACTORS else 2)


def state_shape(state: State, A: Tensor) -> tuple[int, ...]:
    *batch, n, _ = A.shape
    return (*batch, state_rows(state, n, A.is_complex()), n)


class Saved(NamedTuple):
    state: State
    data: Tensor | None = None
    squarings: int = 0  # Only POWERS have these.
    stages: Sequence[Tensor] = ()  # POWERS and STAGES have these in the place of data.

    def split(self) -> tuple[list[Tensor | None], "Saved"]:
        """The tensors, which autograd has to hold, and the rest. `joined` undoes this."""
        return [self.data, *self.stages], Saved(self.state, None, self.squarings)

    def joined(self, data: Tensor | None, *stages: Tensor) -> "Saved":
        """A hook on saved tensors may have changed their strides."""
        return Saved(
            self.state, None if data is None else data.contiguous(), self.squarings, stages
        )


class ThinMemo(NamedTuple):
    """How to read what a rectangular weight's kernel has saved. Both take that and a cotangent."""

    gradient: Callable[[Sequence[Tensor], Tensor], Tensor]
    inputs: Callable[[Sequence[Tensor], Tensor], list[Tensor]]  # X and the base, as they were.


# The weight and the tensors to save, or None if the kernel declines.
ThinResult = tuple[Tensor, Sequence[Tensor], ThinMemo] | None
NOTHING = Saved(State.NOTHING)


def to_tensor(saved: Saved, A: Tensor, state: State) -> Tensor:
    """A tensor of the shape of `state`, which starts with whatever was saved. Stages are lost."""
    shape = state_shape(state, A)
    if saved.data is None or shape[-2] == 0:
        return A.new_zeros(shape)
    missing = shape[-2] - saved.data.shape[-2]
    return torch.nn.functional.pad(saved.data, (0, 0, 0, missing)) if missing else saved.data


def from_tensor(data: Tensor, A: Tensor) -> Saved:
    """The state that an operator was given: one from `to_tensor`, or the factors of A."""
    if data.shape[-2] == 0:
        return NOTHING
    is_factors = data.shape[-2] == state_shape(State.FACTORS, A)[-2]
    return Saved(State.FACTORS if is_factors else State.ADAPTIVE, data)


def memo_parts(memo: Saved, like: Tensor) -> tuple[Tensor, Tensor, Saved]:
    """A, the base and the state of a weight's memo, which holds them in one flat tensor."""
    assert memo.data is not None
    A, base, state = memo.data.tensor_split([like.numel(), 2 * like.numel()])
    state = state.view(state_shape(memo.state, like))
    return A.view(like.shape), base.view(like.shape), memo._replace(data=state)
