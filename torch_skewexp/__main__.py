"""`python -m torch_skewexp`: what was built, what is in use, and the result of the self-check."""

import sys
from importlib import metadata

import torch

from . import _backends
from ._backends.native import library
from ._backends.policy import AUTO, setting
from ._backends.self_check import all_cases, self_check


def devices() -> list[torch.device]:
    found = [torch.device("cpu")]
    found += [torch.device("cuda", index) for index in range(torch.cuda.device_count())]
    return found + [torch.device("mps")] * torch.backends.mps.is_available()


def describe(device: torch.device) -> str:
    """The backend in use for small matrices on a device."""
    backend = _backends.choose(setting.policy, torch.empty(1, 32, 32, device=device))
    if device.type == "cuda":
        return f"{backend.name} ({torch.cuda.get_device_name(device)})"
    if backend is not _backends.CPU or _backends.CPU is None:
        return backend.name
    threads = torch.get_num_threads() if _backends.CPU.planner.parallel_for else 1
    return (
        f"native ({_backends.CPU.planner.instruction_set}, {threads} thread{'s' * (threads > 1)})"
    )


def _fault_on(device: torch.device) -> str | None:
    """The first fault of any backend that this device would use."""
    for dtype, n, job in all_cases(device):
        like = torch.empty(1, n, n, dtype=dtype, device=device)
        try:
            backend = _backends.choose(AUTO, like, n, job)
            # Kernels that have failed their check on first use are no longer chosen.
            fault = _backends.TRITON.faults.get(device) or _backends.CUDA.faults.get(device)
            fault = fault or self_check(backend, device, dtype, n, job)
        except RuntimeError as error:
            return str(error)
        if fault:
            return fault
    return None


def main() -> int:
    versions = [found.version for found in metadata.distributions(name="torch-skewexp")]
    print(
        f"torch_skewexp {versions[0] if versions else '(not installed)'}, torch {torch.__version__}"
    )
    for kind in ("cpu", "cuda"):
        state = "built" if library.load(kind) else f"missing: {library.failures[kind]}"
        print(f"{kind.upper()} library: {state}")
    if _backends.CPU:
        print(f"instruction sets: {', '.join(_backends.CPU.planner.available)}")
    failed = False
    for device in devices():
        fault = _fault_on(device)
        print(
            f"{device}: {describe(device)}, self-check {f'FAILED: {fault}' if fault else 'passed'}"
        )
        failed |= fault is not None
    if not torch.cuda.is_available():
        print("no CUDA device")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
