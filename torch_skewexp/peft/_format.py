"""The format of a saved adapter, as docs/checkpoints.md describes it.

Note [Marks]
A resumed Trainer reads an adapter's tensors and not its configuration, so the tensors themselves
must say that they are ours. A mark is an extra tensor whose name carries the message. Its value is
a zero that nobody reads, so averaging or scaling a state dict cannot change what it says. PEFT's
own OFT refuses any key with ".oft_r." in it, so it cannot take our generators for Cayley's.
"""

import re
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path

import torch
from torch import Tensor

FORMAT = 2
_PREFIX = "torch_skewexp.oft_r."
# Format 1 kept its number in the value of this mark.
FIRST_MARK = _PREFIX + "format"
FORMAT_MARK = f"{_PREFIX}format_{FORMAT}"
# This mark says that a Conv1D is among the adapted layers, which no shape would show.
CONV1D_MARK = _PREFIX + "conv1d"


def new_marks(has_conv1d: bool) -> dict[str, Tensor]:
    names = [FORMAT_MARK, CONV1D_MARK] if has_conv1d else [FORMAT_MARK]
    return {name: torch.zeros(1, dtype=torch.float32, device="cpu") for name in names}


def is_mark(key: str) -> bool:
    """A loader or a saver may have put a prefix before it."""
    return _PREFIX in key


def check_format(version: float, remedy: str = "upgrade torch_skewexp") -> None:
    if version > FORMAT:
        raise ValueError(
            f"the adapter was saved in format {version:g}, and this release reads up to {FORMAT}: "
            f"{remedy}"
        )


def check_marks(marks: Mapping[str, Tensor]) -> None:
    """Refuses a later format, and warns if these are not the marks of one of our adapters."""
    if not marks:
        warnings.warn(
            "these weights were not saved with ExpOFTConfig, and are read as generators of the "
            "exponential. If OFTConfig trained them, load them with that to keep their outputs",
            stacklevel=3,
        )
    for key, value in marks.items():
        if numbered := re.search(r"\.format_(\d+)$", key):
            check_format(int(numbered[1]))
        elif key.endswith(FIRST_MARK):
            remedy = f"upgrade torch_skewexp, or if you scaled its tensors, set {FIRST_MARK} to 1"
            check_format(float(value), remedy)


def read_tensors(files: Iterable[str | Path], only_marks: bool = False) -> dict[str, Tensor]:
    """The tensors of adapter files, which are in the format of safetensors or of `torch.save`."""
    from safetensors import safe_open

    found: dict[str, Tensor] = {}
    for file in files:
        if str(file).endswith(".safetensors"):
            with safe_open(file, framework="pt") as opened:
                keys = filter(is_mark, opened.keys()) if only_marks else opened.keys()
                found |= {key: opened.get_tensor(key) for key in keys}
        else:
            loaded = torch.load(file, map_location="cpu", weights_only=True)
            found |= {key: T for key, T in loaded.items() if is_mark(key) or not only_marks}
    return found
