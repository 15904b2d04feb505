"""Which backend a thread has asked for.

Note [The backend string]
The choice travels as one string, such as "auto", or "auto:2.5" with a `max_norm`. Every operator
takes that string as its last argument, so that a backward pass and a traced graph keep the choice
of their forward pass. Only `Choice` knows how the string is spelled.

Note [Choices under checkpointing]
Activation checkpointing runs a region again, perhaps on another thread or after the context has
closed. So whoever reads a choice other than "auto" also binds it to the second run of each open
region. A second run that has nothing bound to it started under "auto", and gets that again.
"""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

from .._compat.checkpointing import (
    can_follow_regions,
    is_rerunning,
    wrap_open_regions,
)
from .._compat.tracing import backward_pass
from .native import library

NAMES = ("auto", "native", "linalg", "matmul")
# Beyond this norm, the squarings lose more in float32 than can be repaired.
LARGEST_MAX_NORM = 1e4


class Choice(NamedTuple):
    name: str
    max_norm: float | None = None


def parse(backend: str) -> Choice:
    name, _, max_norm = backend.partition(":")
    return Choice(name, float(max_norm) if max_norm else None)


def with_max_norm(backend: str, max_norm: float | None) -> str:
    """The string of the same backend, with this `max_norm` in the place of any that it has."""
    name = parse(backend).name
    return name if max_norm is None else f"{name}:{max_norm!r}"


def by_products(backend: str, like: Tensor) -> bool:
    """Whether exponentials of such matrices take a polynomial, and no factorization."""
    name = parse(backend).name
    return name == "matmul" or not (like.is_cpu or name == "linalg")


def forbids_host_sync(backend: str, like: Tensor) -> bool:
    return parse(backend).max_norm is not None and by_products(backend, like)


class _Setting(threading.local):
    def __init__(self) -> None:
        self.chosen = "auto"
        self.chosen_in = -1  # This is the backward pass in which the choice was made, if any.

    @property
    def backend(self) -> str:
        """The choice for a call that starts now. See Note [Choices under checkpointing]."""
        if self.chosen == "auto" or torch.compiler.is_dynamo_compiling():
            return self.chosen
        return self.pass_on()

    def pass_on(self) -> str:
        """Hands the choice to the checkpointed regions around this call, and returns it."""
        if not can_follow_regions():
            return self.chosen
        is_left_over = self.chosen_in != backward_pass() and is_rerunning()
        choice = "auto" if is_left_over else self.chosen
        wrap_open_regions(lambda function: using(choice)(function))
        return choice


setting = _Setting()


def use_backend(name: str, *, max_norm: float | None = None) -> AbstractContextManager[None]:
    """A context in which this thread uses a backend of its choice.

    A backward pass uses the backend of its forward pass, wherever it runs. So does a region that
    activation checkpointing runs again.

    Args:
        name: "auto", "native", "linalg" or "matmul".
        max_norm: a bound on the 2-norm of every generator, multiplied by any `t`, and of every
            optimizer's step. Exponentials, their derivatives, layers and optimizers then need no
            host sync. A matrix that is beyond the bound, or that fails the check, may give NaN. The
            CPU's native backend needs no bound, and ignores it.

    Returns:
        The context.

    Raises:
        ValueError: for an unknown name, a `max_norm` outside 0 to 1e4, or one for "linalg".
        RuntimeError: for "native", if the library was not built.

    Examples:
        >>> A = se.skew(torch.rand(8, 8))
        >>> with se.use_backend("matmul", max_norm=4):
        ...     Q = se.expm(torch.stack([A, 100 * A]))
        >>> Q[:, 0, 0].isnan().tolist()
        [False, True]
    """
    if name not in NAMES:
        raise ValueError(f"unknown backend {name!r}: choose one of {', '.join(map(repr, NAMES))}")
    if name == "native" and library.CPU is None:
        raise RuntimeError(library.MISSING)
    if max_norm is None:
        return using(name)
    if name == "linalg":
        raise ValueError('"linalg" always needs a host sync: give max_norm to "auto" or "matmul"')
    if not 0 <= max_norm <= LARGEST_MAX_NORM:
        raise ValueError(f"max_norm is {max_norm}: give a number from 0 to 1e4, or leave it out")
    return using(with_max_norm(name, float(max_norm)))


def without_max_norm() -> AbstractContextManager[None]:
    """A context for a result that is stored for good, and so must be right at any norm."""
    return using(with_max_norm(setting.backend, None))


@contextmanager
def using(backend: str) -> Iterator[None]:
    """As `use_backend`, for a choice that has been checked and made into a string."""
    previous = setting.chosen, setting.chosen_in
    if not torch.compiler.is_dynamo_compiling():
        setting.pass_on()  # A region that is open already started with the choice before this one.
        setting.chosen_in = backward_pass()
    setting.chosen = backend
    try:
        yield
    finally:
        setting.chosen, setting.chosen_in = previous
