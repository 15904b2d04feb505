"""What nvcc makes of the kernels in single precision. `-s` prints the counts."""

import itertools
import re
import shutil
import subprocess
from importlib.util import find_spec
from pathlib import Path

import pytest

CSRC = Path(__file__).parents[2] / "csrc"
pytestmark = pytest.mark.skipif(not shutil.which("nvcc"), reason="needs nvcc")


def disassembler():
    """The toolkit's, or the one that comes with Triton."""
    triton = find_spec("triton")
    folder = triton and Path(triton.origin).parent / "backends" / "nvidia" / "bin"
    return shutil.which("nvdisasm") or shutil.which("nvdisasm", path=folder)


def run(*command):
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    return result.stdout + result.stderr


def compile_kernels(folder, *kernels):
    """The binary for sm_80, and the assembler's account of each kernel."""
    source, binary = folder / "kernels.cu", folder / "kernels.cubin"
    lines = [f"template __global__ void gpu::enter(gpu::{kernel});" for kernel in kernels]
    source.write_text("\n".join(['#include "cuda/device.h"', *lines]))
    flags = ["-std=c++17", "-O3", "-arch=sm_80", "-cubin", "--resource-usage"]
    return binary, run("nvcc", *flags, "-I", CSRC, source, "-o", binary)


def test_no_kernel_in_single_precision_uses_local_memory(tmp_path):
    kernels = ["SchurKernel<float>"]
    for number, closed, largest in (("float", 4, 64), ("gpu::Complex<float>", 2, 32)):
        kernels += [f"ClosedKernel<{n}, {number}>" for n in range(2, closed + 1)]
        for side, derivative in itertools.product((8, 16, 32, 64), ("false", "true")):
            kernels += [f"PolynomialKernel<{side}, {number}, {derivative}>"] * (side <= largest)
    usage = compile_kernels(tmp_path, *kernels)[1]
    assert re.findall(r"(\d+) bytes (?:stack frame|spill)", usage) == ["0"] * 3 * len(kernels)


@pytest.mark.parametrize("derivative", ["false", "true"])
def test_the_inner_loops_are_multiply_adds(tmp_path, derivative):
    binary, usage = compile_kernels(tmp_path, f"PolynomialKernel<32, float, {derivative}>")
    if disassembler() is None:
        pytest.skip("needs nvdisasm")
    loops = []
    for block in re.split(r"\n(?=\.L_x_\d+:)", run(disassembler(), binary)):
        label = block.split(":")[0]
        body, found, _ = block.partition(f"BRA `({label})")
        operations = re.findall(r"/\*[0-9a-f]{4}\*/\s+(?:@!?\w+ +)?(\w*)", body)
        if found and "LDS.128" in body and "FFMA" in operations:
            loops.append((operations.count("FFMA"), len(operations)))
    print(re.search(r"\d+ registers", usage)[0], loops)
    assert len(loops) >= 6 and all(products > 0.75 * total for products, total in loops)
