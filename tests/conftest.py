import gc
import os
from pathlib import Path

import pytest
import torch
from backend_choices import FORCED, METHODS, PUBLIC
from gpu_kernels import on_tensor_cores, trusted

import torch_skewexp as se
from torch_skewexp import _backends
from torch_skewexp.__main__ import devices
from torch_skewexp._backends.native import cpu, cuda, library
from torch_skewexp._backends.native.plan import Planner
from torch_skewexp._switch import override

if "PYTEST_XDIST_WORKER" in os.environ:  # threads that share a core spend their time waiting
    torch.set_num_threads(1)
if not torch.cuda.is_available():  # Triton reads this when it is imported.
    os.environ["TRITON_INTERPRET"] = "1"
torch.backends.cudnn.allow_tf32 = False  # This would blur the layers around our weights.


def _using(param, monkeypatch):
    name, device = param.split("/")
    if "-" in name:
        isa, method = name.split("-")
        monkeypatch.setattr(_backends, "CPU", cpu.Cpu(Planner(isa, METHODS[method])))
    with se.use_backend("native" if "-" in name else name):
        yield torch.device(device)


@pytest.fixture(params=PUBLIC)
def device(request, monkeypatch):
    """Each device present, under each backend."""
    yield from _using(request.param, monkeypatch)


@pytest.fixture(params=PUBLIC + FORCED)
def any_kernel(request, monkeypatch):
    """As `device`, and also each method of each instruction set that this processor has."""
    yield from _using(request.param, monkeypatch)


@pytest.fixture(params=devices(), ids=str)
def default_device(request):
    """Makes each device present the default one."""
    with request.param:
        yield request.param


@pytest.fixture(params=[torch.float32, torch.float64], ids=["float32", "float64"])
def dtype(request):
    return request.param


@pytest.fixture(params=[torch.complex64, torch.complex128], ids=["complex64", "complex128"])
def complex_dtype(request):
    return request.param


@pytest.fixture
def emulated(monkeypatch):
    """Sends CPU tensors through the CUDA backend, with its kernel bodies on CPU threads."""
    path = os.environ.get("SKEWEXP_EMULATED")
    if path is None:
        pytest.skip("`make test` builds the emulated CUDA library and sets SKEWEXP_EMULATED")
    kernels = cuda.Cuda(library.open_library(Path(path)))
    monkeypatch.setattr(_backends, "CUDA", trusted(lambda *_: kernels))
    monkeypatch.setattr(_backends, "TRITON", trusted(lambda *_: None))
    monkeypatch.setattr(_backends, "_has_gpu_kernels", lambda *_: True)
    with se.use_backend("matmul"):  # which makes the other choices that are made on a GPU
        yield kernels


@pytest.fixture
def tensor_cores(monkeypatch):
    """A device on which Triton's kernels serve every size: a GPU, or else the interpreter's CPU."""
    device = "cuda" if torch.cuda.is_available() else "cpu"
    with on_tensor_cores(monkeypatch, device), override({"tensor_cores": True}):
        yield torch.device(device)


@pytest.fixture
def exponentials(monkeypatch):
    """The shape of each batch that the native library has exponentiated or factored."""
    shapes, backend, run = [], _backends.CPU, _backends.CPU.run

    def counted(function, task, like, *args, shape=None):
        c = backend.c
        exponentiating = c.skewexp_exp, c.skewexp_weight, c.skewexp_rotate, c.skewexp_rotate_adjoint
        only_composes = function == c.skewexp_exp and args[0] == library.Step.COMPOSE
        if function in exponentiating and not only_composes:
            shapes.append(shape or like.shape)
        return run(function, task, like, *args, shape=shape)

    monkeypatch.setattr(backend, "run", counted)
    return shapes


@pytest.fixture(params=["series", "planes", "dense"])
def method(request):
    """Forces each way of applying an exponential to columns, at any size."""
    acts = request.param != "dense"
    forced = {"action": acts, "matrix_free": acts, "action_series": request.param == "series"}
    with override(forced):
        yield request.param


@pytest.fixture
def nan_in_new_memory(monkeypatch):
    """In this mode PyTorch fills new tensors with NaN, so a result that is never written shows."""
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    torch.use_deterministic_algorithms(True)
    assert torch.ones(1).new_empty(2).isnan().all()
    yield
    torch.use_deterministic_algorithms(False)


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


def pytest_collection_modifyitems(items):
    gc.freeze()  # Collecting garbage then passes over all that has been imported.
    for item in items:
        if "mps" in item.name.partition("[")[2] and not (
            "float32" in item.name or "complex64" in item.name
        ):
            item.add_marker(pytest.mark.skip(reason="Apple's GPUs have no float64"))
