"""Run as a script, this checks that an installed copy is native, threaded and right."""

import sys

import torch

import torch_skewexp as se
from torch_skewexp import __main__ as about
from torch_skewexp import _backends
from torch_skewexp._backends.native import library

assert about.main() == 0
assert _backends.CPU is not None, library.MISSING
assert _backends.CPU.planner.parallel_for
assert "--cuda" not in sys.argv or library.load("cuda"), library.failures
for dtype in (torch.float64, torch.complex128):
    A = se.skew(torch.randn(300, 300, dtype=dtype)) / 30
    assert torch.allclose(se.expm(A), torch.matrix_exp(A), atol=1e-9)
    assert torch.allclose(se.logm(se.expm(A)), A, atol=1e-12)
