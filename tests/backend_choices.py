"""The backends and kernels that this machine can run, as parameters for fixtures."""

import pytest

from torch_skewexp.__main__ import devices
from torch_skewexp._backends.native import cpu, library

if library.CPU is None:
    pytest.exit(library.MISSING, returncode=1)

PUBLIC = [f"{name}/{device}" for device in devices() for name in ("native", "linalg", "matmul")]
METHODS = {"lanes": library.Method.SMALL, "large": library.Method.LARGE}
FORCED = [f"{isa}-{method}/cpu" for isa in cpu.Cpu().planner.available for method in METHODS]
