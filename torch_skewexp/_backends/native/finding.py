"""Where the C libraries are, or why they are not there."""

import hashlib
import sys
from pathlib import Path

_HERE = Path(__file__).parent
_CHECKOUT = _HERE.parents[2]  # For an installed copy, this is site-packages.


def _digest(csrc: Path) -> bytes:
    """Of the C++ sources, as csrc/CMakeLists.txt computes it."""
    files = [f for pattern in ("*.h", "*/*.h", "*/*.cpp", "*/*.cu") for f in csrc.glob(pattern)]
    each = sorted(hashlib.sha256(file.read_bytes()).hexdigest() for file in files)
    return hashlib.sha256(";".join(each).encode()).hexdigest().encode()


def find(device: str) -> Path:
    """The library for "cpu" or "cuda". Raises FileNotFoundError, with the reason, if there is none.

    Python that starts in a checkout imports the sources there, beside which nothing is built. They
    then borrow the library of an installed copy, provided that it was built from them.
    """
    name = f"libskewexp_{device}{'.dll' if sys.platform == 'win32' else '.so'}"
    folders, digest = [_HERE], None
    if (_CHECKOUT / "csrc" / "skewexp.h").exists():
        sites = [*map(Path, sys.path), *_CHECKOUT.glob(".venv/lib/python*/site-packages")]
        folders += [site / _HERE.relative_to(_CHECKOUT) for site in sites]
        digest = _digest(_CHECKOUT / "csrc")
    built = [folder / name for folder in folders if (folder / name).exists()]
    for path in built:
        if digest is None or digest in path.read_bytes():
            return path
    if built:
        raise FileNotFoundError(
            f"{built[0]} was built from other sources than {_CHECKOUT / 'csrc'}"
        )
    for note in (folder / f"missing_{device}.txt" for folder in folders):
        if note.exists():
            raise FileNotFoundError(note.read_text(errors="replace").strip())
    raise FileNotFoundError("it has not been built, or TORCH_SKEWEXP_NATIVE=0 skipped it")
