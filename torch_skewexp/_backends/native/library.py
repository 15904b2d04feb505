"""Finding and loading the C libraries, whose interface is csrc/skewexp.h."""

import ctypes
import functools
import hashlib
import sys
from ctypes import c_double, c_int32, c_int64, c_void_p
from enum import IntEnum
from pathlib import Path
from typing import Any

import torch

OK, ALARM, NO_MEMORY = 0, 1, 2
MAX_N, CUDA_MAX_N, CUDA_SCHUR_MAX_N = 65536, 64, 32
# The cap on QR sweeps for each angle. Two or three are usual.
SWEEPS = 30

failures: dict[str, str] = {}


class Method(IntEnum):
    CLOSED, SMALL, LARGE, ADAPTIVE = range(4)


class Step(IntEnum):
    EXP, EXP_AND_FACTOR, FACTOR, COMPOSE = range(4)


class Check(IntEnum):
    NONE, SETS_FLAG, GIVES_NAN = range(3)


class Plan(ctypes.Structure):
    _fields_ = (
        ("batch", c_int64),
        ("n", c_int32),
        ("bytes", c_int32),
        ("method", c_int32),
        ("sweeps", c_int32),
        ("instruction_set", c_int32),
        ("threads", c_int32),
        ("parallel_for", c_void_p),
        ("stream", c_void_p),
        ("is_complex", c_int32),
    )


class Rows(ctypes.Structure):
    _fields_ = (
        ("blocks", c_int64),
        ("rows", c_int64),
        ("layout", c_int32),
        ("transposed", c_int32),
    )


class Fused(ctypes.Structure):
    _fields_ = (
        *((name, c_void_p) for name in ("stored", "base", "X", "Y", "memo", "flag")),
        *((name, c_int32) for name in ("layout", "gradient_layout", "adjoint", "check")),
        *((name, c_int32) for name in ("has_base", "derivative", "has_memo")),
    )


class Descent(ctypes.Structure):
    _fields_ = (
        ("addresses", c_void_p),
        *((name, c_int64) for name in ("matrices", "rows", "columns")),
        *((name, c_double) for name in ("step", "lr", "momentum", "beta2", "eps")),
        *((name, c_int32) for name in ("rule", "maximize")),
    )


class Completion(ctypes.Structure):
    _fields_ = (("columns", c_int64), ("tolerance", c_double), ("radius", c_double))


Operands = c_int64 * 12

_ARGUMENTS: dict[str, list[Any]] = {
    "skewexp_exp": [c_void_p, c_int32] + [c_void_p] * 3 + [c_int32],
    "skewexp_map": [c_void_p] * 5 + [c_int32],
    "skewexp_fused": [c_void_p] * 2,
    "skewexp_log": [c_void_p] * 4,
    "skewexp_log_adjoint": [c_void_p] * 5,
    "skewexp_log_near": [c_void_p] * 5,
    "skewexp_walk": [c_void_p] * 5 + [c_int64, c_int32],
    "skewexp_polar": [c_void_p, c_int64, c_int32] + [c_void_p] * 3,
    "skewexp_polar_adjoint": [c_void_p, c_int64] + [c_void_p] * 4,
    "skewexp_turn_completion": [c_void_p] * 4,
    "skewexp_solve_completion": [c_void_p] * 5,
    "skewexp_to_skew": [c_void_p] * 3 + [c_int32] * 2,
    "skewexp_to_skew_adjoint": [c_void_p] * 3 + [c_int32],
    "skewexp_product": [c_void_p] * 5,
    "skewexp_weight": [c_void_p, c_int32] + [c_void_p] * 4,
    "skewexp_weight_adjoint": [c_void_p] * 4,
    "skewexp_thin_weight": [c_void_p, c_int32, c_int64, c_int32] + [c_void_p] * 5,
    "skewexp_thin_weight_adjoint": [c_void_p, c_int64, c_int32] + [c_void_p] * 3,
    "skewexp_descend": [c_void_p] * 2,
    "skewexp_rotate": [c_void_p] * 5,
    "skewexp_rotate_adjoint": [c_void_p] * 6 + [c_int32, c_void_p],
    "skewexp_exp_at_times": [c_void_p] * 4 + [c_int64] * 2,
    "skewexp_exp_at_times_adjoint": [c_void_p] * 6 + [c_int64] * 2,
}


def open_library(path: Path) -> ctypes.CDLL:
    library = ctypes.CDLL(str(path))
    for name, types in _ARGUMENTS.items():
        if hasattr(library, name):  # The CUDA library has only some of the functions.
            getattr(library, name).argtypes = types
    return library


@functools.cache
def load(device: str) -> ctypes.CDLL | None:
    """The library for "cpu" or "cuda". If there is none, `failures` says why."""
    try:
        return open_library(find(device))
    except OSError as error:
        failures[device] = str(error)
        return None


def missing(device: str, compiler: str) -> str:
    return (
        f"torch_skewexp has no native library for {device} ({failures.get(device)}). Install it "
        f"again with {compiler} present, to make it many times faster."
    )


_HERE = Path(__file__).parent
_CHECKOUT = _HERE.parents[2]  # For an installed copy, this is site-packages.


def _digest(csrc: Path) -> bytes:
    """Of the C++ sources, as csrc/CMakeLists.txt computes it."""
    files = [f for pattern in ("*.h", "*/*.h", "*/*.cpp", "*/*.cu") for f in csrc.glob(pattern)]
    each = sorted(hashlib.sha256(file.read_bytes()).hexdigest() for file in files)
    return hashlib.sha256(";".join(each).encode()).hexdigest().encode()


def find(device: str) -> Path:
    """The library for "cpu" or "cuda". Raises FileNotFoundError, with the reason, if there is none.

    Python that starts in a checkout imports the sources there, beside which nothing is built. They
    then borrow the library of an installed copy, provided that it was built from them.
    """
    name = f"libskewexp_{device}{'.dll' if sys.platform == 'win32' else '.so'}"
    folders, digest = [_HERE], None
    if (_CHECKOUT / "csrc" / "skewexp.h").exists():
        sites = [*map(Path, sys.path), *_CHECKOUT.glob(".venv/lib/python*/site-packages")]
        folders += [site / _HERE.relative_to(_CHECKOUT) for site in sites]
        digest = _digest(_CHECKOUT / "csrc")
    built = [folder / name for folder in folders if (folder / name).exists()]
    for path in built:
        if digest is None or digest in path.read_bytes():
            return path
    if built:
        raise FileNotFoundError(
            f"{built[0]} was built from other sources than {_CHECKOUT / 'csrc'}"
        )
    for note in (folder / f"missing_{device}.txt" for folder in folders):
        if note.exists():
            raise FileNotFoundError(note.read_text(errors="replace").strip())
    raise FileNotFoundError("it has not been built, or TORCH_SKEWEXP_NATIVE=0 skipped it")


def parallel_for() -> int | None:
    """The address of PyTorch's own parallel loop, whose threads the CPU library borrows."""
    try:
        # Windows does not search a library's dependencies for a symbol, and other systems do.
        if sys.platform == "win32":
            path = str(Path(torch.__file__).parent / "lib" / "torch_cpu.dll")
        else:
            path = torch._C.__file__
        function = ctypes.CDLL(path).torch_parallel_for
    except (OSError, AttributeError):
        return None
    return ctypes.cast(function, ctypes.c_void_p).value


CPU = load("cpu")
MISSING = missing("cpu", "GCC or Clang")
