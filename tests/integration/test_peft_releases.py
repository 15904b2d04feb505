"""Adapters of other releases and other tuners, and releases of PEFT that we do not know.

Run as a script, with PYTHONPATH=tests, this writes the adapter of a new format. Never rewrite one.
"""

import copy
import importlib.util
import inspect
import pkgutil
import subprocess
import sys

import peft
import pytest
import torch
from language_models import TOKENS, llama, logits
from oracles import close
from peft import OFTConfig, PeftModel
from peft.tuners.oft import layer as peft_layers
from peft_models import KINDS, STORED, Mixed, config, stored_base, tuned

from torch_skewexp.peft import _format, _model, _names, _self_check


@pytest.mark.parametrize("version", range(1, _format.FORMAT + 1))
def test_released_adapters_open_whole(version):
    base, expected = stored_base(version)
    close(PeftModel.from_pretrained(base, STORED / str(version))(TOKENS), expected, 1e-6)


def test_plain_peft_refuses_our_files_and_we_refuse_its(tmp_path):
    script = "import peft, sys, torch; peft.PeftModel.from_pretrained(torch.nn.Tanh(), sys.argv[1])"
    result = subprocess.run(
        [sys.executable, "-c", script, STORED / "1"], capture_output=True, text=True
    )
    assert "KeyError: 'TORCH_SKEWEXP_OFT'" in result.stderr
    tuned(llama()).save_pretrained(tmp_path / "ours")
    with pytest.raises(ValueError, match="OFT checkpoint"):
        PeftModel.from_pretrained(llama(), tmp_path / "ours", config=config(OFTConfig))
    (theirs := tuned(llama(), kind=OFTConfig)).save_pretrained(tmp_path / "theirs")
    close(logits(PeftModel.from_pretrained(llama(), tmp_path / "theirs")), logits(theirs), 0)
    with pytest.raises(ValueError, match="not saved with ExpOFTConfig"):
        PeftModel.from_pretrained(llama(), tmp_path / "theirs", config=config())
    newer = peft.get_peft_model_state_dict(model := tuned(llama()))
    with pytest.raises(ValueError, match="upgrade torch_skewexp"):
        peft.set_peft_model_state_dict(model, newer | {_format.FIRST_MARK: torch.tensor([99])})


def import_names_again():
    spec = importlib.util.spec_from_file_location("again", _names.__file__)
    spec.loader.exec_module(importlib.util.module_from_spec(spec))


@pytest.mark.parametrize("missing", _names.NAMES)
def test_a_peft_that_lacks_a_name(monkeypatch, missing):
    def resolve(name, usual=pkgutil.resolve_name):
        return usual(name + "_gone" * (name == missing))

    monkeypatch.setattr(pkgutil, "resolve_name", resolve)
    with pytest.raises(ImportError, match=f"has no {missing.replace(':', '.')}: upgrade"):
        import_names_again()


@pytest.fixture
def later_peft(monkeypatch):
    monkeypatch.setattr(peft, "__version__", "1.3.0.dev0")
    yield
    _model.register()


def test_a_later_peft_that_works_is_accepted_and_disturbs_nothing(later_peft):
    import_names_again()
    before = torch.get_rng_state()
    with torch.inference_mode(), torch.device("meta"), torch.autocast("cpu"):
        _self_check.register_if_it_works()
    assert torch.equal(torch.get_rng_state(), before)
    test_released_adapters_open_whole(1)


def calls_its_own(owner, caller, callee):
    """Makes PEFT's method `caller` run its own `callee`, whatever a subclass has put there."""
    original = getattr(owner, caller)

    def bypassing(self, *args, **kwargs):
        vars(self)[callee] = inspect.getattr_static(owner, callee).__get__(self)
        try:
            return original(self, *args, **kwargs)
        finally:
            del vars(self)[callee]

    return owner, caller, bypassing


def unloads_by_itself(self, merge=True, **_):
    for name, layer in self.model.named_children():
        setattr(self.model, name, layer.get_base_layer())
    return self.model


def updates_layers_by_itself(self, config, name, target, *args, **kwargs):
    if isinstance(target, peft_layers.OFTLayer):
        return peft_layers.OFTLayer.update_layer(target, name, config.r, config)
    return CREATE_AND_REPLACE(self, config, name, target, *args, **kwargs)


CREATE_AND_REPLACE = peft.OFTModel._create_and_replace
CHANGES = {
    "adapting a Linear": calls_its_own(peft.OFTModel, "_create_and_replace", "_create_new_module"),
    "beside PEFT's own": calls_its_own(peft.OFTModel, "inject_adapter", "_create_and_replace"),
    "a second adapter": (peft.OFTModel, "_create_and_replace", updates_layers_by_itself),
    "merging": (peft.OFTModel, "_unload_and_optionally_merge", unloads_by_itself),
    "raises TypeError": (peft.OFTModel, "unmerge_adapter", lambda: None),
}


@pytest.mark.parametrize("words", CHANGES)
def test_a_later_peft_that_stops_calling_a_method_is_refused(later_peft, monkeypatch, words):
    monkeypatch.setattr(*CHANGES[words])
    with pytest.raises(ImportError, match=f"cannot work with PEFT 1.3.0.*{words}.*pip install"):
        _self_check.register_if_it_works()
    with pytest.raises(KeyError, match="TORCH_SKEWEXP_OFT"):
        PeftModel.from_pretrained(Mixed(), STORED / "1")


def test_the_import_itself_refuses(tmp_path):
    script = """
import peft
peft.__version__ = "0.23.0"
peft.OFTModel._unload_and_optionally_merge = lambda self, **_: self.model[0].get_base_layer()
import torch_skewexp.peft
"""
    result = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert b"in which merging does not give a Linear the exp" in result.stderr.splitlines()[-1]


def test_an_older_peft_or_none(monkeypatch):
    monkeypatch.setattr(peft, "__version__", "0.9.0")
    with pytest.raises(ImportError, match=r"needs PEFT 0\.22 or later"):
        import_names_again()
    monkeypatch.setitem(sys.modules, "peft", None)
    with pytest.raises(ImportError, match="needs PEFT"):
        import_names_again()


if __name__ == "__main__" and not (folder := STORED / str(_format.FORMAT)).exists():
    base = Mixed()
    model = tuned(copy.deepcopy(base), target_modules=KINDS, oft_block_size=4)
    model.save_pretrained(folder)
    (folder / "README.md").unlink()
    torch.save((base.state_dict(), model(TOKENS).detach()), folder / "base.pt")
