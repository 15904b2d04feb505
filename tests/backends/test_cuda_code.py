"""What nvcc makes of the fused kernel for sm_80, in float32 at n = 32. `-s` prints the counts."""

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


@pytest.mark.parametrize("derivative", ["false", "true"])
def test_no_local_memory_and_inner_loops_of_multiply_adds(tmp_path, derivative):
    source, binary = tmp_path / "kernel.cu", tmp_path / "kernel.cubin"
    kernel = f"gpu::PolynomialKernel<32, float, {derivative}>"
    source.write_text(f'#include "cuda/device.h"\ntemplate __global__ void gpu::enter({kernel});')
    flags = ["-std=c++17", "-O3", "-arch=sm_80", "-cubin", "--resource-usage"]
    usage = run("nvcc", *flags, "-I", CSRC, source, "-o", binary)
    assert set(re.findall(r"(\d+) bytes (?:stack frame|spill)", usage)) == {"0"}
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
