"""The shortcuts of layers. See Note [Shortcuts]. Other packages import only these names."""

from .cached import cached
from .forward import forward_shortcut, once_per_call
from .reading import forget, is_computed_once, read_weight, reading_as, shared_blocks
from .requests import Cacheable, Request
from .writes import announce_write

__all__ = [
    "Cacheable",
    "Request",
    "announce_write",
    "cached",
    "forget",
    "forward_shortcut",
    "is_computed_once",
    "once_per_call",
    "read_weight",
    "reading_as",
    "shared_blocks",
]
