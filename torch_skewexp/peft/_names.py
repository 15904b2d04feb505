"""Every name of PEFT that this package imports. Most are private, and the tests guard each one.

The methods that we override are not listed, since having one says nothing about calling it.
`_self_check.py` tests that.
"""

import pkgutil
import re
from typing import Any

OLDEST = (0, 22)
TESTED = ("0.22.0",)
NAMES: list[str] = []
REMEDY = f"upgrade torch_skewexp, or pip install 'peft=={TESTED[-1]}'"

try:
    import peft
except ModuleNotFoundError as error:
    raise ImportError("torch_skewexp.peft needs PEFT: pip install 'peft>=0.22'") from error

if tuple(map(int, re.findall(r"\d+", peft.__version__)[:2])) < OLDEST:
    raise ImportError(
        f"torch_skewexp.peft needs PEFT 0.22 or later, and this is {peft.__version__}: "
        "pip install --upgrade peft"
    )


def _find(name: str) -> Any:
    NAMES.append(name)
    try:
        return pkgutil.resolve_name(name)
    except (AttributeError, ImportError) as error:
        missing = name.replace(":", ".")
        raise ImportError(f"PEFT {peft.__version__} has no {missing}: {REMEDY}") from error


OFTConfig: Any = _find("peft:OFTConfig")
OFTModel: Any = _find("peft:OFTModel")
BaseTunerLayer: Any = _find("peft.tuners.tuners_utils:BaseTunerLayer")
Linear: Any = _find("peft.tuners.oft.layer:Linear")
Conv2d: Any = _find("peft.tuners.oft.layer:Conv2d")
Embedding: Any = _find("peft.tuners.oft.layer:Embedding")
adapters_to_merge: Any = _find("peft.tuners.tuners_utils:check_adapters_to_merge")
nearest_divisor: Any = _find("peft.tuners.oft.layer:OFTLayer.adjust_oft_parameters")
RotationModule: Any = _find("peft.tuners.oft.layer:OFTRotationModule")
CONFIGS: Any = _find("peft.mapping:PEFT_TYPE_TO_CONFIG_MAPPING")
TUNERS: Any = _find("peft.mapping:PEFT_TYPE_TO_TUNER_MAPPING")
PREFIXES: Any = _find("peft.mapping:PEFT_TYPE_TO_PREFIX_MAPPING")
