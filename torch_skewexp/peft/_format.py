"""An adapter's configuration, and the format in which it is saved. See docs/checkpoints.md.

Note [Marks]
A resumed Trainer reads an adapter's tensors and not its configuration, so the tensors themselves
must say that they are ours. A mark is an extra tensor whose name carries the message. Its value is
a zero that nobody reads, so averaging or scaling a state dict cannot change what it says. PEFT's
own OFT refuses any key with ".oft_r." in it, so it cannot take our generators for Cayley's.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import Enum

import torch
from torch import Tensor

from ._names import OFTConfig

FORMAT = 2
_PREFIX = "torch_skewexp.oft_r."
# Format 1 kept its number in the value of this mark.
FIRST_MARK = _PREFIX + "format"
FORMAT_MARK = f"{_PREFIX}format_{FORMAT}"
# This mark says that a Conv1D is among the adapted layers, which no shape would show.
CONV1D_MARK = _PREFIX + "conv1d"
GENERATORS = (".oft_R.weight", ".oft_embedding_R.weight")


def new_marks(has_conv1d: bool, prefix: str) -> dict[str, Tensor]:
    """With a `key_mapping`, PEFT's loader insists that every key has the prefix of the others."""
    names = [FORMAT_MARK, CONV1D_MARK] if has_conv1d else [FORMAT_MARK]
    return {prefix + name: torch.zeros(1, dtype=torch.float32, device="cpu") for name in names}


def is_mark(key: str) -> bool:
    """A loader or a saver may have put a prefix before it."""
    return _PREFIX in key


def check_format(version: float, remedy: str = "upgrade torch_skewexp") -> None:
    if version > FORMAT:
        raise ValueError(
            f"the adapter was saved in format {version:g}, and this release reads up to {FORMAT}: "
            f"{remedy}"
        )


def require_marks(keys: Iterable[str]) -> None:
    """Refuses generators that may be those of PEFT's own OFT, which mean other rotations.

    A key with an adapter's name in it is from a model's own state dict, which never has marks.
    """
    keys = list(keys)
    if any(key.endswith(GENERATORS) for key in keys) and not any(map(is_mark, keys)):
        raise ValueError(
            "these weights were not saved with ExpOFTConfig, and would give other rotations here: "
            "load those of OFTConfig or of export_oft with their own configuration. If they are "
            "ours and have lost their marks, load `get_peft_model_state_dict(model) | weights`"
        )


def check_marks(marks: Mapping[str, Tensor]) -> None:
    """Refuses a later format."""
    for key, value in marks.items():
        if numbered := re.search(r"\.format_(\d+)$", key):
            check_format(int(numbered[1]))
        elif key.endswith(FIRST_MARK):
            remedy = f"upgrade torch_skewexp, or if you scaled its tensors, set {FIRST_MARK} to 1"
            check_format(float(value), remedy)


class PeftType(str, Enum):
    """PEFT's own list is closed. Without this package, its error names the type that it lacks."""

    TORCH_SKEWEXP_OFT = "TORCH_SKEWEXP_OFT"


@dataclass
class ExpOFTConfig(OFTConfig):
    """PEFT's `OFTConfig`, with the exact exponential in place of the truncated Cayley series.

    Each block of the rotation is exp(2 (U - U^T)), for the upper triangle U that PEFT stores. That
    agrees with PEFT's map to second order, so learning rates carry over. It takes the arguments of
    `OFTConfig`. `use_cayley_neumann` and `num_cayley_neumann_terms` have no effect.

    Raises:
        ValueError: for a `module_dropout` outside 0 to 1; or, when the adapter is added, for a
            layer whose blocks would be of size 1.

    Examples:
        >>> from peft import get_peft_model
        >>> config = ExpOFTConfig(oft_block_size=4, target_modules=["0"])
        >>> model = get_peft_model(nn.Sequential(nn.Linear(8, 2)), config)
        >>> model.get_nb_trainable_parameters()
        (12, 30)
    """

    # Every loader reads the configuration before it changes the model, so a file of a later format
    # is refused here. It is not an option.
    torch_skewexp_format: int = field(default=FORMAT, repr=False)

    def __post_init__(self) -> None:
        check_format(self.torch_skewexp_format)
        # Only a configuration that has been read from a file comes with its type.
        self.was_saved = vars(self)["peft_type"] is not None
        super().__post_init__()
        self.peft_type, self.torch_skewexp_format = PeftType.TORCH_SKEWEXP_OFT, FORMAT
        if not 0 <= self.module_dropout <= 1:
            raise ValueError(f"module_dropout is {self.module_dropout}: choose one from 0 to 1")
