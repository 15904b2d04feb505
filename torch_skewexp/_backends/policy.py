"""What a thread has asked for: a backend, and perhaps a bound on the norms.

Note [Policies]
A call reads its thread's `Policy` once, and hands it to every operator as the last argument. So a
backward pass and a traced graph keep the choice of their forward pass. An operator's schema cannot
hold an object, so there the policy is a string, such as "auto", or "auto:2.5" with a `max_norm`.

Note [Choices under checkpointing]
Activation checkpointing runs a region again, perhaps on another thread or after the context has
closed. So whoever reads a choice other than "auto" also binds it to the second run of each open
region. A second run that has nothing bound to it started under "auto", and gets that again.
"""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import torch
from torch import Tensor

from .._compat.checkpointing import is_rerunning, wrap_open_regions
from .._compat.tracing import backward_pass
from .._math import polynomial
from .native import library

NAMES = ("auto", "native", "linalg", "matmul")
# Beyond this norm, the squarings lose more in float32 than can be repaired.
LARGEST_MAX_NORM = 1e4


class Policy:
    """See Note [Policies]. A policy is never changed."""

    def __init__(self, backend: str, max_norm: float | None = None) -> None:
        self.backend, self.max_norm = backend, max_norm
        self.text = backend if max_norm is None else f"{backend}:{max_norm!r}"

    @staticmethod
    def parse(text: str) -> "Policy":
        backend, _, max_norm = text.partition(":")
        return Policy(backend, float(max_norm) if max_norm else None)

    def by_products(self, like: Tensor) -> bool:
        """Whether exponentials of such matrices take a polynomial, and no factorization."""
        return self.backend == "matmul" or not (like.is_cpu or self.backend == "linalg")

    def forbids_host_sync(self, like: Tensor) -> bool:
        return self.max_norm is not None and self.by_products(like)

    def knowing(self, bound: float, n: int) -> "Policy":
        """This policy, with the `max_norm` that a measured bound on n x n matrices justifies."""
        if self.max_norm is None and bound <= polynomial.REACH:
            return Policy(self.backend, polynomial.norm_for(bound, n))
        return self


AUTO = Policy("auto")


class _Setting(threading.local):
    def __init__(self) -> None:
        self.chosen = AUTO
        self.chosen_in = -1  # This is the backward pass in which the choice was made, if any.

    @property
    def policy(self) -> Policy:
        """The choice for a call that starts now. See Note [Choices under checkpointing]."""
        if self.chosen.text == "auto" or torch.compiler.is_dynamo_compiling():
            return self.chosen
        return self.pass_on()

    def pass_on(self) -> Policy:
        """Hands the choice to the checkpointed regions around this call, and returns it."""
        is_left_over = self.chosen_in != backward_pass() and is_rerunning()
        choice = AUTO if is_left_over else self.chosen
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
        return using(Policy(name))
    if name == "linalg":
        raise ValueError('"linalg" always needs a host sync: give max_norm to "auto" or "matmul"')
    if not 0 <= max_norm <= LARGEST_MAX_NORM:
        raise ValueError(f"max_norm is {max_norm}: give a number from 0 to 1e4, or leave it out")
    return using(Policy(name, float(max_norm)))


def without_max_norm() -> AbstractContextManager[None]:
    """A context for a result that is stored for good, and so must be right at any norm."""
    return using(Policy(setting.policy.backend))


@contextmanager
def using(policy: Policy) -> Iterator[None]:
    """As `use_backend`, for a choice that has been checked."""
    previous = setting.chosen, setting.chosen_in
    if not torch.compiler.is_dynamo_compiling():
        setting.pass_on()  # A region that is open already started with the choice before this one.
        setting.chosen_in = backward_pass()
    setting.chosen = policy
    try:
        yield
    finally:
        setting.chosen, setting.chosen_in = previous
