"""Each private name of PyTorch still does what torch_skewexp/_private.py takes it to do."""

import copy

import pytest
import torch
from torch import func, nn
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils._python_dispatch import TorchDispatchMode

from torch_skewexp import _private
from torch_skewexp._backends import cpu


@pytest.mark.filterwarnings("ignore")
def test_every_observer_is_noticed():
    seen, x = [], torch.ones(2)

    def probe(y):
        seen.append(_private.unobserved([y]))
        return y.sum()

    probe(x), probe(nn.Parameter(x))
    assert seen == [True, True]
    func.vmap(probe)(x), func.grad(probe)(x), make_fx(probe)(x), probe(x.to("meta"))
    torch.jit.trace(probe, x, check_trace=False)
    with forward_ad.dual_level():
        probe(x)
    doubled = 2 * x.requires_grad_()
    doubled.register_hook(lambda gradient: probe(gradient) * gradient)
    torch.autograd.grad(doubled, x, torch.eye(2), is_grads_batched=True, retain_graph=True)
    torch.autograd.grad(doubled.sgn().sum(), x)
    assert seen[2:] == [False] * 8


class Cube(torch.autograd.Function):
    @staticmethod
    def forward(x):
        return x**3

    @staticmethod
    def setup_context(ctx, inputs, output):
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def backward(ctx, gradient):
        return 3 * ctx.saved_tensors[0] ** 2 * gradient

    @staticmethod
    def jvp(ctx, tangent):
        with _private.primals(ctx.saved_tensors) as (x,):
            return 3 * x**2 * tangent


def test_forward_mode_nests():
    x, one = torch.tensor(2.0), torch.tensor(1.0)
    assert func.jvp(lambda x: func.jvp(Cube.apply, (x,), (one,))[1], (x,), (one,))[1] == 12


def test_bare_apply_records_the_graph():
    x = torch.tensor(2.0, requires_grad=True)
    assert torch.autograd.grad(_private.bare_apply(Cube)(x), x)[0] == 12


def test_below_autograd_records_nothing():
    with _private.below_autograd():
        assert not (2 * torch.ones(1, requires_grad=True)).requires_grad


def test_lazy_views_work_again_beneath_a_mode():
    seen, z = [], torch.tensor([1j])

    class Probe(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            with _private.lazy_conjugation(), _private.lazy_negation():
                seen.extend([(z.conj() + 0).item(), (z.conj().imag + 0).item()])
            return function(*args)

    with Probe():
        z.sin()
    assert seen == [-1j, -1]


@pytest.mark.skipif(torch.__version__ < "2.10", reason="exported from 2.10 on")
def test_pytorchs_threads_are_found():
    assert cpu.Cpu().parallel_for


def test_a_marked_function_runs_once_while_tracing():
    calls = []

    @_private.run_while_tracing
    def once():
        calls.append(1)
        return 2

    compiled = torch.compile(lambda x: x * once(), fullgraph=True, backend="eager")
    assert compiled(torch.ones(1)) == compiled(torch.ones(1)) == 2 and calls == [1]


def test_flat_weights_are_what_keeps_a_graph():
    rnn = nn.utils.parametrize.register_parametrization(nn.RNN(2, 2), "weight_hh_l0", nn.Tanh())
    rnn(torch.ones(1, 2))
    with pytest.raises(RuntimeError, match="deepcopy"):
        copy.deepcopy(rnn)
    _private.detach_flat_weights(rnn)
    copy.deepcopy(rnn)
