"""One switch for every shortcut, for tests and benchmarks.

Note [Shortcuts]
A shortcut gives the values and gradients of a plain formula in less time. The package is complete
without any of them. The code of a shortcut first checks that it fully understands the case at hand,
and only then asks `taken`, with its estimate of whether it would be faster. So forcing a shortcut
on overrules that estimate, and never the list of cases that it accepts.

tests/integration/test_differential.py compares random programs with and without the shortcuts, and
benchmarks/shortcuts.py measures what each one gains.
"""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import torch

SHORTCUTS: dict[str, "Shortcut"] = {}


class Shortcut:
    def __init__(self, name: str) -> None:
        self.name = name
        self.forced: bool | None = None
        self.runs: Counter[str] | None = None
        SHORTCUTS[name] = self

    def taken(self, is_faster: bool = True) -> bool:
        """Whether the caller should take this shortcut now."""
        taken = is_faster if self.forced is None else self.forced
        if taken and self.runs is not None and not torch.compiler.is_dynamo_compiling():
            self.runs[self.name] += 1
        return taken


# An operator's kernel is called without PyTorch's dispatcher.
SKIP_DISPATCHER = Shortcut("skip_dispatcher")
# Single precision runs on tensor cores, and not in the CUDA library or in PyTorch's products.
TENSOR_CORES = Shortcut("tensor_cores")
# A chain of operators runs as one autograd node.
FUSED_WEIGHT = Shortcut("fused_weight")
FUSED_THIN_WEIGHT = Shortcut("fused_thin_weight")
FUSED_TIME_POINTS = Shortcut("fused_time_points")
FUSED_ACTION = Shortcut("fused_action")
FUSED_ROTATION = Shortcut("fused_rotation")
# All the time points of one generator share its factorization.
FACTOR_ONCE = Shortcut("factor_once")
# `expm_multiply` forms no exponential. It then takes Taylor's series, or else the Schur basis.
ACTION = Shortcut("action")
ACTION_SERIES = Shortcut("action_series")
# A thin weight comes from matrix products alone, with no QR factorization.
GRAM_FORM = Shortcut("gram_form")
# An optimizer's step is one call of the CPU library, or else a short polynomial.
NATIVE_STEP = Shortcut("native_step")
SHORT_STEP = Shortcut("short_step")
# The CPU library computes a logarithm, its gradient, or the logarithms near given ones.
NATIVE_LOG = Shortcut("native_log")
NATIVE_LOG_GRADIENT = Shortcut("native_log_gradient")
NATIVE_LOG_NEAR = Shortcut("native_log_near")
NATIVE_WALK = Shortcut("native_walk")
# It computes a polar factor and its gradient, or iterates for a Stiefel logarithm and its gradient.
NATIVE_POLAR = Shortcut("native_polar")
NATIVE_STIEFEL = Shortcut("native_stiefel")
# A polar factor comes from a Gram matrix, and not from an SVD.
POLAR_BY_GRAM = Shortcut("polar_by_gram")

# A recurrent or attention module computes each weight once in a forward pass.
ONCE_PER_FORWARD = Shortcut("once_per_forward")
# A square Linear applies the exponential to its input, and never forms its weight.
MATRIX_FREE = Shortcut("matrix_free")
# An adapter rotates a Linear's input, or an Embedding's output, in place of the weight.
ROTATE_INPUT = Shortcut("rotate_input")
ROTATE_OUTPUT = Shortcut("rotate_output")
# `cached` keeps the weights, and reads the norms of all their generators in one host sync.
CACHED = Shortcut("cached")
ONE_HOST_SYNC = Shortcut("one_host_sync")
# `auto_rebase` bounds how far a generator has moved, in place of factoring it.
REBASE_BOUND = Shortcut("rebase_bound")


@contextmanager
def override(forced: Mapping[str, bool] | None = None) -> Iterator[Counter[str]]:
    """Forces the named shortcuts on or off in all threads, and counts how often each one runs."""
    before = [(shortcut, shortcut.forced, shortcut.runs) for shortcut in SHORTCUTS.values()]
    runs: Counter[str] = Counter()
    try:
        for name, setting in (forced or {}).items():
            SHORTCUTS[name].forced = setting
        for shortcut in SHORTCUTS.values():
            shortcut.runs = runs
        yield runs
    finally:
        for shortcut, old_setting, old_runs in before:
            shortcut.forced, shortcut.runs = old_setting, old_runs
