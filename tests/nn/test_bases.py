"""Base points that someone else wrote: `to_empty`, loaders, casts and averages."""

import copy
import math
import warnings

import pytest
import torch
from layer_kinds import EVERY, WITH_A_BASE, build, layer_defect, moved, output, train, weights
from oracles import close, defect
from torch import nn

import torch_skewexp as se
from torch_skewexp.nn import _base_validator

each_kind = pytest.mark.parametrize("kind", WITH_A_BASE)
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def bases(layer):
    return [buffer for buffer in layer.buffers() if buffer.dim() > 0]


@each_kind
def test_a_base_that_was_never_loaded(kind):
    with torch.device("meta"):
        layer = build(kind)
    layer.to_empty(device="cpu")
    with pytest.raises(ValueError, match=r"base point.*never set.*Load a whole state dict"):
        weights(layer)
    assert all(v == 1 for key, v in layer.state_dict().items() if key.endswith("format"))


def test_compiled_code_gives_nan_for_a_base_that_was_never_loaded():
    layer = build("square").to("meta").to_empty(device="cpu")
    torch.compiler.reset()
    assert torch.compile(layer, fullgraph=True, backend="eager")(torch.ones(6)).isnan().all()


def test_an_adapter_needs_only_its_weight_after_to_empty():
    source = build("adapter")
    layer = moved(copy.deepcopy(source)).to("meta").to_empty(device="cpu")
    layer.load_state_dict({"parametrizations.weight.original": source.weight}, strict=False)
    close(layer.weight, source.weight, 0)


WRITES = {
    "zeros": lambda B: B.zero_(),
    "noise": lambda B: B.normal_(),
    "inf": lambda B: B.fill_(math.inf),
    "doubled": lambda B: B.mul_(2),
    "data": lambda B: setattr(B, "data", 3 * B),
}


@each_kind
@pytest.mark.parametrize("write", WRITES)
def test_garbage_in_a_base_that_was_in_use(kind, write):
    layer = build(kind)
    state, expected = copy.deepcopy(layer.state_dict()), output(layer, kind)
    for base in bases(layer):
        WRITES[write](base)
    with pytest.raises(ValueError, match="base point"):
        output(layer, kind)
    layer.load_state_dict(state)
    close(output(layer, kind), expected, 0)


@pytest.mark.parametrize("kind", ["square", "thin"])
def test_buffers_that_are_replaced_or_have_no_version(kind):
    layer, x = build(kind), torch.ones(6 if kind == "square" else 11)
    for _ in range(2):
        torch.func.functional_call(layer, {n: b.clone() for n, b in layer.named_buffers()}, x)
    with pytest.raises(ValueError, match="base point"):
        torch.func.functional_call(layer, {n: 2 * b for n, b in layer.named_buffers()}, x)
    with torch.inference_mode():
        layer = build(kind)
        layer(x), bases(layer)[0].mul_(2)
        with pytest.raises(ValueError, match="base point"):
            layer(x)


@each_kind
def test_a_sound_base_is_examined_once_for_each_write_by_others(kind, monkeypatch):
    calls, examine, layer = [], _base_validator.BaseValidator._examine, build(kind)
    monkeypatch.setattr(
        _base_validator.BaseValidator, "_examine", lambda *a: calls.append(a[0]) or examine(*a)
    )
    train(layer, kind, 2), se.rebase(layer), train(layer, kind, 2)
    assert not calls
    state = copy.deepcopy(layer.state_dict())
    calls.clear(), layer.load_state_dict(state)
    train(layer, kind, 3)
    assert 0 < len(calls) == len(set(calls))


@pytest.mark.parametrize("shape", [(2, 2), (3, 3), (300, 300), (300, 2), (40, 300)], ids=str)
@pytest.mark.parametrize("half", [torch.bfloat16, torch.float16])
def test_a_cast_is_no_fault_and_casting_back_is_orthogonal_again(shape, half):
    for _ in range(10):
        layer = se.orthogonal(nn.Linear(*shape))
        W, contract = layer.weight, 20 * torch.finfo().eps * math.sqrt(max(shape))
        close(layer.double().weight.float(), W, contract)
        assert defect(layer.weight) < 20 * torch.finfo(torch.float64).eps * math.sqrt(max(shape))
        close(layer.eval().to(half).weight.float(), W, 0.02)
        assert defect(layer.float().weight) < contract


@pytest.mark.parametrize("kind", ["square", "unitary", "thin", "unitary_thin", "operator"])
def test_a_single_precision_checkpoint_in_a_layer_of_double_precision(kind):
    source, wide = build(kind), torch.complex128 if "unitary" in kind else torch.float64
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Complex modules")
        layer = build(kind).to(wide)
    layer.load_state_dict(source.state_dict())
    assert layer_defect(layer, kind) < 1e-14


@pytest.mark.parametrize("kind", EVERY)
def test_reset_parameters_after_to_empty(kind):
    layer = build(kind).to("meta").to_empty(device="cpu")
    for parameter in layer.parameters():
        parameter.data.fill_(math.nan if kind != "adapter_embedding" else 0)
    for module in reversed(list(layer.modules())):
        for name in ("reset_parameters", "_reset_parameters"):
            getattr(module, name, lambda: None)()
    if not hasattr(layer, "reset_parameters") and kind != "packed":
        pytest.skip("the plain module has no such method")
    assert output(layer, kind).isfinite().all()
    assert "adapter" in kind or layer_defect(layer, kind) < 1e-5


def test_reset_parameters_starts_as_wrapping_a_new_layer_does():
    layer = moved(build("thin"))
    torch.manual_seed(1), layer.reset_parameters(), torch.manual_seed(1)
    close(layer.state_dict(), build("thin").state_dict(), 0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64, torch.complex128], ids=str)
@pytest.mark.parametrize("shape", [(16, 64), (64, 16), (48, 48), (100, 300)], ids=str)
@pytest.mark.parametrize("value", [0, 1e-40, 0.01, 1, 1e30])
def test_a_weight_whose_entries_are_all_equal(dtype, shape, value):
    layer = nn.Linear(*shape, dtype=dtype)
    nn.init.constant_(layer.weight, value)
    contract = 20 * torch.finfo(dtype).eps * math.sqrt(max(shape))
    assert defect(se.orthogonal(layer).weight) < contract
    layer.parametrizations.weight.original.data.fill_(0.01)
    assert defect(layer.weight) < contract
