"""Read text, and write files whole or not at all."""

import contextlib
import io
import os
import shutil
import threading
import tomllib
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import charset_normalizer
import jax

from jaxfish.core.errors import Tree, warn_user

PathLike: TypeAlias = str | os.PathLike[str]
TomlTable: TypeAlias = dict[str, Any]  # as the user wrote it, and so not yet checked

MOST_BYTES = 20_000_000
# Unicode, and what Excel and older fisheries programs write in western Europe and America.
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]

# At Ctrl-C, a command waits for the lock, and then removes the files that are half written.
scratch_paths: set[Path] = set()
moving = threading.Lock()


class FileError(ValueError):
    """A file cannot be read as what it should be. The message says where, and why.

    Args:
        path: the file or folder.
        problem: what is wrong with it.
        line: where, counted from 1, if that is known.
    """

    def __init__(self, path: PathLike, problem: str, line: int | None = None):
        super().__init__(_located(path, problem, line))


class FileWarning(UserWarning):
    """A file was read, but something in it was dropped, inferred or left in doubt."""


class WriteError(OSError):
    """A file or a folder cannot be written, as on a full disk."""


def warn_of(path: PathLike, problem: str, line: int | None = None) -> None:
    warn_user(_located(path, problem, line), FileWarning)


def _located(path: PathLike, problem: str, line: int | None) -> str:
    return f"{path}{'' if line is None else f', line {line}'}: {problem}"


def read_bytes(path: PathLike) -> bytes:
    try:
        with open(path, "rb") as file:
            content = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise FileError(path, f"cannot be read ({error.strerror}).") from None
    if len(content) > MOST_BYTES:
        raise FileError(path, f"is larger than the limit of {MOST_BYTES // 10**6} MB.")
    return content


def read_text(path: PathLike) -> str:
    """The text, with plain newlines."""
    # The library would also judge which reading looks most like prose, which a table never does.
    # With a sample of one letter, it goes by the byte-order mark and by what decodes.
    found = charset_normalizer.from_bytes(
        read_bytes(path), steps=1, chunk_size=1, threshold=100, cp_isolation=_ENCODINGS
    )
    text = str(found.best()).rstrip("\x1a\x00")  # with which DOS ends a file
    if not found or "\x00" in text:
        raise FileError(path, "is not text in a known encoding. Save it as UTF-8.")
    if not text.strip():
        raise FileError(path, "is empty.")
    return io.StringIO(text, newline=None).read()


def read_toml(path: PathLike, build: Callable[[TomlTable], Tree]) -> Tree:
    """What `build` makes of a TOML file. Its complaints are told as the file's."""
    text = read_text(path)
    try:
        return build(tomllib.loads(text))
    except tomllib.TOMLDecodeError as error:
        raise FileError(path, f"is not valid TOML: {error}.") from None
    except RecursionError:
        raise FileError(path, "is nested too deeply.") from None
    except ValueError as error:
        raise FileError(path, str(error)) from None


def is_writer() -> bool:
    """Of several processes with the same results, only the first writes them."""
    return jax.process_index() == 0


@contextlib.contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Tell a failure in the block by the `path` that the user knows, and not by a scratch file."""
    try:
        yield
    except OSError as error:
        cause = error.__cause__ if isinstance(error, WriteError) else error
        reason = getattr(cause, "strerror", None) or cause
        raise WriteError(f"Cannot write to {path}: {reason}.") from cause


def write_files(contents: Mapping[Path, bytes | memoryview]) -> None:
    """Write each file beside its place, and move them there only once all are on the disk."""
    if not is_writer():
        return
    scratch: dict[Path, Path] = {}
    try:
        for path, content in contents.items():
            with writing(path):
                (target := path.resolve()).parent.mkdir(parents=True, exist_ok=True)
                scratch[target] = target.with_name(f".jaxfish-{uuid.uuid4().hex[:8]}.part")
                scratch_paths.add(scratch[target])
                with open(scratch[target], "wb") as file:
                    if target.exists():
                        shutil.copymode(target, scratch[target])
                    file.write(content)
                    file.flush()
                    os.fsync(file.fileno())
        with moving:
            for target, source in scratch.items():
                with writing(target):
                    source.replace(target)
    finally:
        for source in scratch.values():
            source.unlink(missing_ok=True)
            scratch_paths.discard(source)


def write_text(text: str, path: PathLike, encoding: str = "utf-8") -> None:
    write_files({Path(path): text.encode(encoding)})


def move_together(moves: Sequence[tuple[Path, Path]]) -> None:
    """Move files to places that are free. If one cannot be moved, the others are moved back."""
    with moving, contextlib.ExitStack() as undo:
        for source, target in moves:
            source.rename(target)
            undo.callback(target.rename, source)
        undo.pop_all()
