"""Copy the example data, scenarios and scripts that come with jaxfish."""

import os
from pathlib import Path

from jaxfish.io.files import PathLike, warn_of, write_files

_PACKAGE = Path(__file__).parents[1]
# A checkout has the examples beside the package, and a wheel inside it.
_IN_CHECKOUT, _IN_WHEEL = _PACKAGE.parent / "examples", _PACKAGE / "data" / "examples"


def write_examples(folder: PathLike = "examples") -> Path:
    """Write the example data, scenarios and scripts, which their `README.md` lists.

    Nothing is overwritten: a file that is there and differs is kept, with a `FileWarning`.

    Args:
        folder: where to write them. It is made if need be.

    Returns:
        The folder.
    """
    folder = Path(folder)
    absent: dict[Path, bytes] = {}
    for name, source in _shipped().items():
        target, content = folder / name, source.read_bytes()
        if not os.path.lexists(target):
            absent[target] = content
        elif not target.is_file() or target.read_bytes() != content:
            warn_of(target, "differs from the example, and was kept. Remove it to get that.")
    write_files(absent)
    return folder


def _shipped() -> dict[Path, Path]:
    """Each example's name in the folder, and the file that holds it."""
    home = _IN_WHEEL if _IN_WHEEL.is_dir() else _IN_CHECKOUT
    files = [path for path in sorted(home.rglob("*")) if path.is_file() and path.suffix != ".pyc"]
    return {path.relative_to(home): path for path in files}
