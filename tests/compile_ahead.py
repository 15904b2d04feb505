"""Run as a script, this compiles each Triton kernel for a GPU that need not be there.

The argument is a compute capability, such as 90. Each kernel then goes through Triton's real
launcher, to a stand-in for the driver that runs nothing, and records the arguments that it gets.
The script prints one line of JSON for each kernel, and builds in the working directory.
"""

import ctypes
import json
import os
import re
import struct
import subprocess
import sys
import tempfile
from pathlib import Path

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.backends.nvidia import driver
from triton.runtime.jit import JITFunction

from torch_skewexp._backends.triton.backend import Large, Small
from torch_skewexp._math.layouts import PACKED_HALF, pairs

DRIVER = """
int count; unsigned received[512];
int cuLaunchKernelEx(void* config, void* kernel, unsigned** arguments, void** extra) {
  for (int i = 0; i < count; ++i) received[i] = *arguments[i];
  return 0;
}
int cuPointerGetAttribute(long* out, int attribute, long pointer) { *out = pointer; return 0; }
int cuCtxGetCurrent(long* out) { *out = 1; return 0; }
int cuDeviceGetAttribute(int* out, int attribute, int device) { *out = 232448; return 0; }
int cuFuncGetAttribute(int* out, int attribute, void* f) { *out = attribute ? 0 : 1024; return 0; }
int cuModuleLoadData(long* out, void* image) { *out = 1; return 0; }
int cuModuleGetFunction(long* out, void* module, char* name) { *out = 1; return 0; }
"""


def stand_in_for_the_driver(capability):
    """Every other function that Triton names does nothing."""
    sources = "".join(path.read_text() for path in Path(driver.__file__).parent.glob("driver.*"))
    names = {name + end for name in re.findall(r"\bcu[A-Z]\w+", sources) for end in ("", "_v2")}
    rest = "".join(f"int {name}() {{ return 0; }}\n" for name in names if f" {name}(" not in DRIVER)
    command = "cc -shared -fPIC -Wl,-soname,libcuda.so.1 -x c - -o libcuda.so.1"
    subprocess.run(command.split(), input=DRIVER + rest, text=True, check=True)
    os.symlink("libcuda.so.1", "libcuda.so")
    os.environ["TRITON_LIBCUDA_PATH"] = os.getcwd()
    library = ctypes.CDLL("./libcuda.so.1", ctypes.RTLD_GLOBAL)
    active = driver.CudaDriver()
    active.get_current_device, active.get_current_stream = lambda: 0, lambda _: 0
    active.get_current_target = lambda: GPUTarget("cuda", capability, 32)
    triton.runtime.driver.set_active(active)
    return library


def flattened(values):
    return [leaf for v in values for leaf in (flattened(v) if isinstance(v, tuple) else [v])]


def low_bits(value):
    if isinstance(value, float):
        return struct.unpack("I", struct.pack("f", value))[0]
    return (value.data_ptr() if isinstance(value, torch.Tensor) else value) % 2**32


def checked_launches(library):
    seen, with_grid = set(), JITFunction.__getitem__

    def run(kernel, grid, *args, **options):
        compiled = kernel.warmup(*args, grid=grid, **options)
        kinds = zip(flattened(args), flattened(compiled.src.signature.values()), strict=False)
        passed = [value for value, kind in kinds if kind != "constexpr"]
        ctypes.c_int.in_dll(library, "count").value = len(passed)
        with_grid(kernel, grid)(*args, **options)
        received = (ctypes.c_uint * len(passed)).in_dll(library, "received")
        for value, bits in zip(passed, received, strict=True):
            assert low_bits(value) == (bits % 256 if isinstance(value, bool) else bits)
        if compiled.hash not in seen:
            seen.add(compiled.hash)
            print(json.dumps(describe(compiled)))

    return lambda kernel, grid: lambda *args, **options: run(kernel, grid, *args, **options)


def describe(compiled):
    with tempfile.NamedTemporaryFile() as file:
        file.write(compiled.asm["cubin"])
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", file.name]
        usage = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    registers, stack = map(int, re.search(r"REG:(\d+) STACK:(\d+)", usage).groups())
    return {
        "name": compiled.name,
        "registers": registers,
        "spilled bytes": stack,
        "shared bytes": compiled.metadata.shared,
        "warps": compiled.metadata.num_warps,
        "tensor cores": "mma" in compiled.asm["ptx"],
    }


def launch_everything():
    """Under `max_norm` no result is read, so it does not matter that none is computed."""
    small, large = Small(None).within(1), Large(None).within(1)
    for kernels, batch, n, dtype in [
        (small, 2, 16, torch.float32),
        (small, 2, 64, torch.float32),
        (small, 2, 13, torch.complex64),
        (large, 128, 256, torch.float32),
        (large.within(9), 1, 65, torch.complex64),
    ]:
        A = torch.zeros(batch, n, n, dtype=dtype)
        kernels.derivative(A, kernels.exp(A, True, kernels.best_state(A))[1], A, True)
        if n == 13:
            kernels.weight_adjoint(kernels.weight(A, A, True)[1], A)
    for dtype in (torch.bfloat16, torch.float32):
        x, packed = torch.zeros(256, 64, dtype=dtype), torch.zeros(2, pairs(32))
        small.rotate_adjoint(x, packed, x, PACKED_HALF, False, True)
    for n, k, dtype in [
        (9000, 4, torch.float32),
        (900, 16, torch.float32),
        (900, 4, torch.float32),
        (20, 3, torch.complex64),
    ]:
        X, ones = torch.zeros(n, k, dtype=dtype), torch.ones(k, dtype=dtype)
        _, saved, memo = small.thin_weight(X, (X, ones, ones), True)
        memo.gradient(saved, X)


if __name__ == "__main__":
    JITFunction.__getitem__ = checked_launches(stand_in_for_the_driver(int(sys.argv[1])))
    launch_everything()
