"""The configuration, and the type under which PEFT knows it."""

from dataclasses import dataclass, field
from enum import Enum

from ._format import FORMAT, check_format
from ._names import OFTConfig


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
