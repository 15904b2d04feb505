"""Which backend a thread has asked for.

The choice is one string, such as "auto", or "auto:2.5" with a promised norm. Operators take it as
an argument, so that a backward pass and a traced graph keep the choice of their forward pass.
"""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from torch import Tensor

from .native import library

NAMES = ("auto", "native", "linalg", "matmul")
LARGEST_PROMISE = 1e4  # beyond it, the squarings lose more in float32 than can be repaired


class _Setting(threading.local):
    def __init__(self) -> None:
        self.name = "auto"


setting = _Setting()


def promising(name: str, max_norm: float) -> str:
    return f"{name}:{max_norm!r}"


def promise_of(name: str) -> float | None:
    return float(name.split(":")[1]) if ":" in name else None


def by_products(name: str, like: Tensor) -> bool:
    """Whether exponentials of such matrices take a polynomial, and no factors."""
    return name.startswith("matmul") or not (like.is_cpu or name == "linalg")


def must_not_wait(name: str, like: Tensor) -> bool:
    return ":" in name and by_products(name, like)


def use_backend(name: str, *, max_norm: float | None = None) -> AbstractContextManager[None]:
    """A context in which this thread uses a backend of its choice.

    A backward pass uses the backend of its forward pass, wherever it runs.

    Args:
        name: "auto", "native", "linalg" or "matmul".
        max_norm: a promise that no generator, times its `t`, has a larger 2-norm. Exponentials,
            their derivatives and layers then never wait for a GPU, so a CUDA graph can capture
            them. A matrix that is out of reach, or that fails the check, gives NaN. The CPU's
            native backend has nothing to wait for, and ignores the promise.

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
        raise ValueError(
            '"linalg" always waits for the device: give max_norm to "auto" or "matmul"'
        )
    if not 0 <= max_norm <= LARGEST_PROMISE:
        raise ValueError(f"max_norm is {max_norm}: give a number from 0 to 1e4, or leave it out")
    return using(promising(name, float(max_norm)))


def without_max_norm() -> AbstractContextManager[None]:
    """For a result that is stored for good, and must be right at any norm."""
    return using(setting.name.partition(":")[0])


@contextmanager
def using(name: str) -> Iterator[None]:
    """As `use_backend`, for a choice that has been checked and made into a string."""
    previous, setting.name = setting.name, name
    try:
        yield
    finally:
        setting.name = previous
