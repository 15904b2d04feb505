"""Adapters of other releases and other tuners, and releases of PEFT that we do not know.

`python tests/test_peft_releases.py` writes the stored adapter of a new format. Never rewrite one.
"""

import copy
import importlib.util
import pkgutil
import subprocess
import sys
from pathlib import Path

import peft
import pytest
import torch
from language_models import TOKENS, llama, logits
from oracles import close
from peft import OFTConfig, PeftModel
from test_peft import KINDS, Mixed, config, tuned

from torch_skewexp.peft import _model, _names

STORED = Path(__file__).with_name("peft_adapters")


@pytest.mark.parametrize("version", range(1, _model.FORMAT + 1))
def test_released_adapters_open_whole(version):
    base, (state, expected) = Mixed(), torch.load(STORED / str(version) / "base.pt")
    base.load_state_dict(state)
    close(PeftModel.from_pretrained(base, STORED / str(version))(TOKENS), expected, 1e-6)


def test_plain_peft_refuses_our_files_and_we_say_when_we_read_its(tmp_path):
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
    with pytest.warns(UserWarning, match="not saved with ExpOFTConfig"):
        PeftModel.from_pretrained(llama(), tmp_path / "theirs", config=config())
    newer = peft.get_peft_model_state_dict(model := tuned(llama()))
    with pytest.raises(ValueError, match="upgrade torch_skewexp"):
        peft.set_peft_model_state_dict(model, newer | {_model.MARK: torch.tensor([99])})


def import_names_again():
    spec = importlib.util.spec_from_file_location("again", _names.__file__)
    spec.loader.exec_module(importlib.util.module_from_spec(spec))


@pytest.mark.parametrize("missing", _names.NAMES)
def test_a_peft_that_lacks_a_name(monkeypatch, missing):
    def resolve(name, usual=pkgutil.resolve_name):
        return usual(name + "_gone" * (name == missing))

    monkeypatch.setattr(pkgutil, "resolve_name", resolve)
    with pytest.raises(ImportError, match=f"has no {missing.replace(':', '.')}: pip install"):
        import_names_again()


def test_an_unknown_peft_or_none(monkeypatch):
    monkeypatch.setattr(peft, "__version__", "0.220.0")
    with pytest.raises(ImportError, match=r"does not know PEFT 0\.220"):
        import_names_again()
    monkeypatch.setitem(sys.modules, "peft", None)
    with pytest.raises(ImportError, match="needs PEFT"):
        import_names_again()


if __name__ == "__main__" and not (folder := STORED / str(_model.FORMAT)).exists():
    base = Mixed()
    model = tuned(copy.deepcopy(base), target_modules=KINDS, oft_block_size=4)
    model.save_pretrained(folder)
    (folder / "README.md").unlink()
    torch.save((base.state_dict(), model(TOKENS).detach()), folder / "base.pt")
