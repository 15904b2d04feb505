"""Every name of PEFT that this package uses. Most are private, and the tests guard each one.

A release that stopped calling a method that we override would compute Cayley's map in silence. So
only the releases that have been tested are accepted.
"""

import pkgutil
from typing import Any

try:
    import peft
except ModuleNotFoundError as error:
    raise ImportError("torch_skewexp.peft needs PEFT: pip install 'peft==0.22.*'") from error

SUPPORTED = "0.22"
NAMES: list[str] = []

_REMEDY = f"pip install 'peft=={SUPPORTED}.*', or upgrade torch_skewexp"

if ".".join(peft.__version__.split(".")[:2]) != SUPPORTED:
    raise ImportError(f"torch_skewexp.peft does not know PEFT {peft.__version__}: {_REMEDY}")


def _find(name: str, *members: str) -> Any:
    """The object of this name, which must have the members that we override or call."""
    for whole in (*(f"{name}.{member}" for member in members), name):
        NAMES.append(whole)
        try:
            found = pkgutil.resolve_name(whole)
        except (AttributeError, ImportError) as error:
            missing = whole.replace(":", ".")
            raise ImportError(f"PEFT {peft.__version__} has no {missing}: {_REMEDY}") from error
    return found


_LAYER = ("update_layer", "merge", "unmerge", "get_base_weight", "set_base_weight")

OFTConfig: Any = _find("peft:OFTConfig")
OFTModel: Any = _find(
    "peft:OFTModel",
    "_create_new_module",
    "_get_adapter_state_dict",
    "_remap_adapter_state_dict_for_load",
)
BaseTunerLayer: Any = _find("peft.tuners.tuners_utils:BaseTunerLayer", "get_base_layer")
Linear: Any = _find("peft.tuners.oft.layer:Linear", *_LAYER, "supports_lora_conversion")
Conv2d: Any = _find("peft.tuners.oft.layer:Conv2d", *_LAYER)
Embedding: Any = _find("peft.tuners.oft.layer:Embedding", *_LAYER)
RotationModule: Any = _find(
    "peft.tuners.oft.layer:OFTRotationModule", "_cayley_batch", "_project_batch", "rotate"
)
layer_class: Any = _find("peft.tuners.oft.model:_get_tuner_layer_class")
CONFIGS: Any = _find("peft.mapping:PEFT_TYPE_TO_CONFIG_MAPPING")
TUNERS: Any = _find("peft.mapping:PEFT_TYPE_TO_TUNER_MAPPING")
PREFIXES: Any = _find("peft.mapping:PEFT_TYPE_TO_PREFIX_MAPPING")
