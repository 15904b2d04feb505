"""What the build decides, and which library a checkout may use."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from processes import python

from torch_skewexp._backends.native import library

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
    site = str(library.find("cpu").parents[3])
    output = python(tmp_path, "-c", script, PYTHONPATH=site).stdout
    assert output == f"{tmp_path / 'torch_skewexp' / '__init__.py'} {{}}\n"
    with (tmp_path / "csrc" / "core" / "trig.h").open("a") as source:
        source.write("\n")
    assert "built from other sources" in python(tmp_path, "-c", script, PYTHONPATH=site).stdout


def test_no_compiler_leaves_its_reason(tmp_path, monkeypatch):
    assert cmake("-S", ROOT / "csrc", "-B", tmp_path, CXX="no-such-compiler")[0] == 0
    monkeypatch.setattr(library, "_HERE", tmp_path)
    monkeypatch.setattr(library, "_CHECKOUT", tmp_path)
    with pytest.raises(FileNotFoundError, match="no-such-compiler, did not run"):
        library.find("cpu")


def test_a_compiler_that_fails_stops_the_build(tmp_path):
    failed, output = cmake("-S", ROOT / "csrc", "-B", tmp_path, CXXFLAGS="-fno-such-option")
    assert failed and "-fno-such-option" in output


TOOLKITS = {
    "12.0": "50 52 70 72 75 80 86 87 89 90",
    "13.0": "75 80 86 87 89 90 100 110 103 120 121",
}


def tools(folder, present="", toolkit="13.0", compiling="exit 1"):
    """Imitations of nvidia-smi and nvcc, and a PATH that finds them."""
    known = " ".join(f"sm_{number}" for number in TOOLKITS[toolkit].split())
    scripts = {
        "nvidia-smi": f"printf '%s\\n' {present}; exit {int(not present)}",
        "nvcc": f'[ "$1" = --list-gpu-code ] && printf "%s\\n" {known} && exit\n{compiling}',
    }
    for name, script in scripts.items():
        (folder / name).write_text(f"#!/bin/sh\n{script}\n")
        (folder / name).chmod(0o755)
    return f"{folder}:{os.environ['PATH']}"


@pytest.mark.parametrize(
    ("listed", "present", "toolkit", "codes"),
    [
        ("8.0;9.0a+PTX", "8.6", "13.0", "sm_80 sm_90a compute_90a"),
        ("7.5 Ada", "", "13.0", "sm_75 sm_89 compute_89"),
        ("Hopper+PTX,Ampere+Tegra", "", "13.0", "sm_90 compute_90 sm_87"),
        ("Blackwell+Tegra", "", "13.0", "sm_110"),
        ("Rubin", "", "13.0", "sm_103 compute_103"),
        ("Volta;8.0", "", "13.0", "sm_80"),
        ("All", "8.6", "13.0", "all-major"),
        ("", "12.0 8.6 8.6", "13.0", "sm_86 sm_120 compute_120"),
        ("native", "8.9", "12.0", "sm_89 compute_89"),
        ("native", "12.0", "12.0", "sm_90 compute_90"),
        ("native", "", "12.0", "sm_75 sm_80 sm_90 compute_90"),
        ("", "", "13.0", "sm_75 sm_80 sm_90 sm_100 sm_120 compute_120"),
    ],
)
def test_cuda_architectures(tmp_path, listed, present, toolkit, codes):
    path, script = tools(tmp_path, present, toolkit), ROOT / "csrc/cmake/cuda_architectures.cmake"
    output = cmake("-DNVCC=nvcc", "-P", script, TORCH_CUDA_ARCH_LIST=listed, PATH=path)[1]
    assert re.findall(r"(?:,code|-arch)=([\w-]+)", output) == codes.split()


WARNINGS_THEN_AN_ERROR = (
    "yes 'a.h(1): warning: unused' | head -99; echo 'b.cu(7): error: f; g'; exit 1"
)


@pytest.mark.parametrize(
    ("listed", "present", "reason"),
    [
        ("Pentium", "", "held 'Pentium'"),
        ("native", "6.1", "none of the architectures 6.1"),
        ("8.0", "", "installed: b.cu(7): error: f; g"),
    ],
)
def test_no_trouble_with_cuda_costs_the_cpu_library(tmp_path, listed, present, reason):
    path, build = tools(tmp_path, present, compiling=WARNINGS_THEN_AN_ERROR), tmp_path / "build"
    options = "-S", ROOT / "csrc", "-B", build, f"-DNVCC={tmp_path / 'nvcc'}", "-GUnix Makefiles"
    assert cmake(*options, TORCH_CUDA_ARCH_LIST=listed, PATH=path)[0] == 0
    targets = cmake("--build", build, "--target", "help")[1]
    assert "skewexp_cpu" in targets
    if "skewexp_cuda" in targets:
        assert cmake("--build", build, "--target", "skewexp_cuda")[0] == 0
    assert reason in (build / "missing_cuda.txt").read_text()
