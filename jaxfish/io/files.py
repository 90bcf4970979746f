"""Read text however it was saved, and write files whole or not at all."""

import codecs
import contextlib
import os
import tomllib
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeAlias

import jax

from jaxfish.core.errors import Tree, warn_user

PathLike: TypeAlias = str | os.PathLike[str]
TomlTable: TypeAlias = dict[str, Any]  # as the user wrote it, and so not yet checked

MOST_BYTES = 20_000_000
scratch_files: set[Path] = set()  # being written now; a command removes them at Ctrl-C
_SNIFFED = 2000  # bytes, in which UTF-16 without its mark shows as many zeros
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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
    """The text with plain newlines. What is not Unicode is taken as Windows-1252."""
    content = read_bytes(path)
    encoding = _encoding_of(content[:_SNIFFED])
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise FileError(path, f"is damaged {encoding} text.") from None
        text = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")
    if "\x00" in text:
        raise FileError(path, "is not a text file.")
    if not text.strip():
        raise FileError(path, "is empty.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _encoding_of(start: bytes) -> str:
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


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


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A scratch path that takes the place of `path` if the block succeeds."""
    target = Path(path).resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.with_name(f".{target.stem}.{uuid.uuid4().hex[:8]}.part{target.suffix}")
    scratch_files.add(scratch)
    try:
        yield scratch
        with open(scratch, "rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            scratch.chmod(target.stat().st_mode)
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)
        scratch_files.discard(scratch)


def is_writer() -> bool:
    """Of several processes with the same results, only the first writes them."""
    return jax.process_index() == 0


def write_text(text: str, path: PathLike, encoding: str = "utf-8") -> None:
    if is_writer():
        with replacing(path) as scratch:
            scratch.write_text(text, encoding=encoding, newline="")
