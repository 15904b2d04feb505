"""Uses the package on a PyTorch that seems to have dropped one private name.

This module runs in a new process, and must not import torch_skewexp until the name is gone.
"""

import inspect
import pkgutil
import sys
import warnings
from types import ModuleType

import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

F64 = torch.float64


def refuse_outsiders(attribute):
    """A release that dropped a name would not use it itself, so PyTorch's own code keeps it."""
    caller = sys._getframe(2).f_globals.get("__name__", "")
    if caller.partition(".")[0] != "torch":
        raise AttributeError(attribute)


class HiddenAttribute:
    """Takes the place of a class's attribute, or of one that each instance has."""

    def __init__(self, kind, name):
        self.name, self.original = name, inspect.getattr_static(kind, name, None)

    def __get__(self, instance, kind):
        refuse_outsiders(self.name)
        if self.original is None:
            return vars(instance)[self.name]
        if hasattr(self.original, "__get__"):
            return self.original.__get__(instance, kind)
        return self.original

    def __set__(self, instance, value):
        if self.original is None:
            vars(instance)[self.name] = value
        else:
            self.original.__set__(instance, value)


def delete(name):
    module, _, path = name.partition(":")
    parents, _, attribute = path.rpartition(".")
    owner = pkgutil.resolve_name(f"{module}:{parents}")

    class ModuleWithout(ModuleType):
        def __getattribute__(self, wanted):
            if wanted == attribute:
                refuse_outsiders(wanted)
            return super().__getattribute__(wanted)

    if isinstance(owner, ModuleType):
        owner.__class__ = ModuleWithout
    else:
        setattr(owner, attribute, HiddenAttribute(owner, attribute))
    assert not hasattr(owner, attribute)


def assert_same(found, expected, inputs):
    """Compares two results, and their gradients."""
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-12)
    gradients = [torch.autograd.grad(y.sin().sum(), inputs) for y in (found, expected)]
    torch.testing.assert_close(*gradients, rtol=0, atol=1e-11)


def check_functions(se):
    for n in (3, 9):
        X = (0.2 * torch.randn(2, n, n, dtype=F64)).requires_grad_()
        assert_same(se.expm(X - X.mT), torch.matrix_exp(X - X.mT), X)
        assert_same(se.logm(torch.matrix_exp(X - X.mT)), X - X.mT, X)


def by_formula(layer, x):
    """The same layer by PyTorch's `matrix_exp`. It was made with no base point."""
    X = layer.parametrizations.weight.original
    lower = nn.functional.pad(X.tril(), (0, X.shape[0] - X.shape[1]))
    return x @ torch.matrix_exp(lower - lower.mT)[:, : X.shape[1]].mT + layer.bias


def check_layers(se):
    plain = [nn.Linear(4, 4, dtype=F64), nn.Linear(4, 11, dtype=F64)]
    model = nn.Sequential(*(se.orthogonal(layer, use_trivialization=False) for layer in plain))
    x, parameters = torch.randn(5, 4, dtype=F64), list(model.parameters())
    optimizer = torch.optim.SGD(parameters, lr=0.1)
    assert_same(model(x), by_formula(model[1], by_formula(model[0], x)), parameters)
    with se.cached(model):
        for _ in range(2):
            assert_same(model(x), by_formula(model[1], by_formula(model[0], x)), parameters)
            model(x).sum().backward()
            optimizer.step()
    expected = model(x)
    se.merge(model)
    assert [type(layer) for layer in model] == [nn.Linear] * 2
    torch.testing.assert_close(model(x), expected, rtol=0, atol=1e-12)


def check_base_points(se):
    for outputs in (4, 11):
        layer = se.orthogonal(nn.Linear(4, outputs, dtype=F64))
        layer.weight = Q = torch.linalg.qr(torch.randn(outputs, 4, dtype=F64)).Q
        torch.testing.assert_close(layer.weight, Q, rtol=0, atol=1e-12)
        X = layer.parametrizations.weight.original
        assert torch.autograd.gradcheck(lambda _, layer=layer: layer.weight, X)


def run_without(name):
    """Returns the text of each warning that the user would see."""
    assert "torch_skewexp" not in sys.modules
    torch.set_num_threads(1)
    torch.manual_seed(0)
    # PyTorch's C++ looks up one of the names on first use, which would pass for our own lookup.
    checkpoint(torch.sin, torch.ones(1, requires_grad=True), use_reentrant=True)
    delete(name)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", UserWarning)
        import torch_skewexp

        check_functions(torch_skewexp)
        check_layers(torch_skewexp)
        check_base_points(torch_skewexp)
    return [str(warning.message) for warning in seen if warning.category is UserWarning]
