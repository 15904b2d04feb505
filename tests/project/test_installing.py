"""What the build decides, and which library a checkout may use."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from processes import python

from torch_skewexp._backends.native import finding

ROOT = Path(__file__).parents[2]
CMAKE = shutil.which("cmake") or shutil.which("cmake", path=Path(sys.executable).parent)


def cmake(*arguments, **environment):
    result = subprocess.run(
        [CMAKE, *arguments], env=os.environ | environment, capture_output=True, text=True
    )
    return result.returncode, result.stdout + result.stderr


def test_a_checkout_borrows_only_a_library_built_from_its_sources(tmp_path):
    for folder in ("csrc", "torch_skewexp"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("*.so"))
    script = "import torch_skewexp as se; print(se.__file__, se._backends.library.failures)"
    site = str(finding.find("cpu").parents[3])
    output = python(tmp_path, "-c", script, PYTHONPATH=site).stdout
    assert output == f"{tmp_path / 'torch_skewexp' / '__init__.py'} {{}}\n"
    with (tmp_path / "csrc" / "core" / "trig.h").open("a") as source:
        source.write("\n")
    assert "built from other sources" in python(tmp_path, "-c", script, PYTHONPATH=site).stdout


def test_no_compiler_leaves_its_reason(tmp_path, monkeypatch):
    assert cmake("-S", ROOT / "csrc", "-B", tmp_path, CXX="no-such-compiler")[0] == 0
    monkeypatch.setattr(finding, "_HERE", tmp_path)
    monkeypatch.setattr(finding, "_CHECKOUT", tmp_path)
    with pytest.raises(FileNotFoundError, match="no-such-compiler, did not run"):
        finding.find("cpu")


def test_a_compiler_that_fails_stops_the_build(tmp_path):
    failed, output = cmake("-S", ROOT / "csrc", "-B", tmp_path, CXXFLAGS="-fno-such-option")
    assert failed and "-fno-such-option" in output


@pytest.mark.parametrize(
    ("listed", "present", "codes"),
    [
        ("8.0;9.0a+PTX", "8.6", "sm_80 sm_90a compute_90a"),
        ("7.5 Ada", "", "sm_75 sm_89 compute_89"),
        ("All", "8.6", "all-major"),
        ("", "8.6 8.6 12.0", "sm_86 sm_120"),
        ("", "", "sm_75 compute_75"),
    ],
)
def test_cuda_architectures(tmp_path, listed, present, codes):
    tool = tmp_path / "nvidia-smi"
    tool.write_text(f"#!/bin/sh\nprintf '%s\\n' {present}\nexit {int(not present)}\n")
    tool.chmod(0o755)
    path, script = f"{tmp_path}:{os.environ['PATH']}", ROOT / "csrc/cmake/cuda_architectures.cmake"
    output = cmake("-P", script, TORCH_CUDA_ARCH_LIST=listed, PATH=path)[1]
    assert re.findall(r"(?:,code|-arch)=([\w-]+)", output) == codes.split()
