"""Running the GPU's backends on the CPU."""

import contextlib
import functools
import math
import random
import threading
import time
import types
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from counting import counting
from extras import needs

import torch_skewexp as se
from torch_skewexp import _backends
from torch_skewexp._backends import tensor_cores


def trusted(load):
    """Stands in for a `Guard`, and skips its self-check."""
    return types.SimpleNamespace(on=lambda like, n, job: load(like, n), faults={})


def _as_float32(handle):
    if handle.dtype.is_bf16():  # The interpreter holds these as their bits.
        return (handle.data.astype(np.uint32) << 16).view(np.float32)
    return handle.data.astype(np.float32)


def _round_as_a_gpu_does(monkeypatch):
    """The interpreter has no product of bfloat16, and truncates where a GPU rounds to it.

    Its sums are also more exact than those of tensor cores, which round towards zero.
    """
    tl, interpreter = needs("triton.language"), needs("triton.runtime.interpreter")
    builder, cast = interpreter.InterpreterBuilder, interpreter.InterpreterBuilder.cast_impl

    def dot(_, left, right, start, *__):
        left, right, total = _as_float32(left), _as_float32(right), start.data
        for first in range(0, left.shape[-1], 16):
            exact = total + left[:, first : first + 16].astype(float) @ right[first : first + 16]
            total = exact.astype(np.float32)
            total = np.where(abs(total) > abs(exact), np.nextafter(total, np.float32(0)), total)
        return interpreter.TensorHandle(total, tl.float32)

    def rounded(self, source, kind):
        if not (kind.scalar.is_bf16() and source.dtype.is_fp32()):
            return cast(self, source, kind)
        bits = torch.tensor(source.data).bfloat16().view(torch.uint16).numpy()
        return interpreter.TensorHandle(bits, tl.bfloat16)

    monkeypatch.setattr(builder, "create_dot", dot)
    monkeypatch.setattr(builder, "cast_impl", rounded)
    call = interpreter.InterpretedFunction.__call__

    def quick_call(self, *args, **options):
        """A launch has prepared the language for our functions. Doing so again is slow."""
        if self.fn.__module__.startswith("torch_skewexp"):
            return self.rewrite()(*args, **options)
        return call(self, *args, **options)

    monkeypatch.setattr(interpreter.InterpretedFunction, "__call__", quick_call)


def _take_bools(monkeypatch):
    """The interpreter of Triton 3.6 fails on an argument that is a bool."""
    tl, interpreter = needs("triton.language"), needs("triton.runtime.interpreter")
    convert = interpreter._implicit_cvt

    def converted(value):
        if not isinstance(value, bool):
            return convert(value)
        return tl.tensor(interpreter.TensorHandle(np.array([value]), tl.int1), tl.int1)

    monkeypatch.setattr(interpreter, "_implicit_cvt", converted)


_BLOCK_TYPES, _TENSOR_FIELDS, _NUMPY_TYPES = {}, {}, {}


def _remember_types(monkeypatch):
    """The interpreter spends half of its time on describing the same few types again."""
    core, interpreter = needs("triton.language.core"), needs("triton.runtime.interpreter")
    new_type, new_tensor = core.block_type.__init__, core.tensor.__init__
    numpy_type = interpreter._get_np_dtype

    def block_type(self, element_ty, shape):
        key = element_ty.name, *(getattr(size, "value", size) for size in shape)
        if key not in _BLOCK_TYPES:
            new_type(self, element_ty, shape)
            _BLOCK_TYPES[key] = vars(self).copy()
        vars(self).update(_BLOCK_TYPES[key])

    def tensor(self, handle, type):
        if type.name not in _TENSOR_FIELDS:
            new_tensor(self, None, type)
            _TENSOR_FIELDS[type.name] = vars(self).copy()
        vars(self).update(_TENSOR_FIELDS[type.name], handle=handle)

    def known_numpy_type(type):
        if type.name not in _NUMPY_TYPES:
            _NUMPY_TYPES[type.name] = numpy_type(type)
        return _NUMPY_TYPES[type.name]

    monkeypatch.setattr(core.block_type, "__init__", block_type)
    monkeypatch.setattr(core.tensor, "__init__", tensor)
    monkeypatch.setattr(interpreter, "_get_np_dtype", known_numpy_type)


@contextlib.contextmanager
def on_tensor_cores(monkeypatch, device):
    triton = needs("triton")
    if device != "cpu":
        yield
        return
    if triton.__version__.startswith("3.6.") and np.lib.NumpyVersion(np.__version__) >= "2.4.0":
        pytest.skip("the interpreter of Triton 3.6 needs NumPy 2.3 or older")
    _round_as_a_gpu_does(monkeypatch)
    _take_bools(monkeypatch)
    _remember_types(monkeypatch)
    load = functools.partial(tensor_cores.load, lambda _: _backends.MATMUL)
    monkeypatch.setattr(_backends, "TRITON", trusted(load))
    monkeypatch.setattr(_backends, "CUDA", trusted(lambda *_: None))
    monkeypatch.setattr(_backends, "_has_gpu_kernels", lambda name, _: name == "matmul")
    # That backend makes the other choices that are made on a GPU, where overflow is silent too.
    with se.use_backend("matmul"), np.errstate(all="ignore"):
        yield


@contextlib.contextmanager
def counting_launches(counter):
    """Adds Triton's launches to a `counting` context, and hides what its interpreter does."""
    from torch.utils._python_dispatch import _disable_current_modes
    from triton.runtime.jit import KernelInterface

    kinds = {KernelInterface, *KernelInterface.__subclasses__()}
    originals = {kind: vars(kind)["__getitem__"] for kind in kinds if "__getitem__" in vars(kind)}

    def counted(original):
        def with_grid(kernel, grid):
            def run(*args, **options):
                counter.operations.append(kernel.fn.__name__)
                with _disable_current_modes():
                    return original(kernel, grid)(*args, **options)

            return run

        return with_grid

    try:
        for kind, original in originals.items():
            kind.__getitem__ = counted(original)
        yield counter
    finally:
        for kind, original in originals.items():
            kind.__getitem__ = original


def cost(call):
    """The launches and host syncs of a call, which must reach one of Triton's kernels."""
    with counting() as counter, counting_launches(counter):
        call()
    assert any(name.endswith("_kernel") for name in counter.operations)
    return len(counter.operations), counter.host_syncs


def run_programs_at_once(monkeypatch):
    """Gives each program of the interpreter a thread, so that they overlap as on a GPU.

    Returns the set of programs that have stored anything.
    """
    interpreter = needs("triton.runtime.interpreter")
    builder, own, workers = interpreter.InterpreterBuilder, threading.local(), set()
    run, set_grid = interpreter.GridExecutor.__call__, builder.set_grid_dim
    store, atomic, programs = builder.create_masked_store, builder.create_atomic_rmw, []

    def overlapping(executor, *args, **options):
        kernel, count = executor.fn, math.prod(executor.grid)

        def program(place, arguments):
            own.place = place
            kernel(**arguments)

        def start(**arguments):
            programs.append(pool.submit(program, own.place, arguments))
            if len(programs) == count:
                for started in programs:
                    started.result()

        def just_before_the_programs(*grid):
            executor.fn = start
            set_grid(*grid)

        programs.clear()
        monkeypatch.setattr(builder, "set_grid_dim", just_before_the_programs)
        with ThreadPoolExecutor(count) as pool:
            return run(executor, *args, **options)

    def noted_store(self, pointers, values, *args):
        if values.data.size > 1:
            workers.add(own.place)
        return store(self, pointers, values, *args)

    def yielding_atomic(*args):
        assert not any(program.done() and program.exception() for program in programs)
        time.sleep(random.uniform(0, 1e-3))
        return atomic(*args)

    place = property(lambda _: own.place, lambda _, value: setattr(own, "place", value))
    monkeypatch.setattr(builder, "grid_idx", place, raising=False)
    monkeypatch.setattr(builder, "create_masked_store", noted_store)
    monkeypatch.setattr(builder, "create_atomic_rmw", yielding_atomic)
    monkeypatch.setattr(interpreter.GridExecutor, "__call__", overlapping)
    return workers
