"""The folder that a command writes its results to.

A run writes its files out of sight, and then swaps them all for those of the same command's last
run. A record in the folder tells which files those are, by name and checksum. Any other file is
the user's, and so is a result that they have edited: it is never deleted or overwritten.
"""

import contextlib
import hashlib
import itertools
import json
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Collection, Iterable, Iterator
from pathlib import Path

from jaxfish.io.files import (
    is_writer,
    move_together,
    scratch_paths,
    warn_of,
    write_text,
    writing,
)

_RECORD = ".jaxfish-{}.json"
_NOT_IN_A_NAME = re.compile(r'[<>:"/\\|?*\x00-\x1f]|^\.')  # on Windows, which allows the least
_LONGEST_STEM = 200  # bytes; a whole name may have 255


class ResultFolder:
    """One run of `command`, which reads the files `inputs`."""

    def __init__(self, path: Path, command: str, inputs: Iterable[Path]):
        self.path, self.command = path, command
        self._inputs = [file for file in inputs if file.is_file()]
        self._names: dict[str, str] = {}  # as asked for, and as on disk
        self._published: dict[str, str] = {}  # each file's checksum
        self._unseen: Path | None = None
        with writing(path):  # fail now, and not after the long computation
            path.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=path) as trial:
                trial.write(b"0")

    def is_input(self, name: str) -> bool:
        path = self.path / name
        return path.exists() and any(map(path.samefile, self._inputs))

    def require_no_input(self, name: str) -> None:
        if self.is_input(name):
            raise ValueError(
                f"{self.path / name} is read by this command, and a result would replace it. "
                "Choose another --out, or rename the file."
            )

    def add(self, name: str, write: Callable[[Path], None]) -> None:
        """Have `write` make a file, which `publish` will bring into sight."""
        name = self._on_disk(name)
        self.require_no_input(name)
        if not is_writer():
            return
        with writing(self.path / name):
            if self._unseen is None:
                self._unseen = Path(tempfile.mkdtemp(".part", ".jaxfish-", self.path))
                scratch_paths.add(self._unseen)
            write(self._unseen / name)

    def publish(self) -> None:
        """Put the files that were added in the place of the last run's: all of them, or none."""
        if (unseen := self._unseen) is None:
            return
        record = self.path / _RECORD.format(self.command)
        with writing(self.path):
            new = {file.name: _checksum(file) for file in unseen.iterdir()}
            last = _recorded(record)
            outdated = (last.keys() - self._published.keys()) | new.keys()
            in_the_way = [
                file
                for file in sorted(self.path.iterdir())
                if file.name in outdated and not self.is_input(file.name)
            ]
            own = [file for file in in_the_way if _is_unchanged(file, last)]
            foreign = [file for file in in_the_way if file not in own]
            for file in own:
                if file.name in new:  # a result that was made private stays so
                    shutil.copymode(file, unseen / file.name)
            content = {"files": self._published | new}
            write_text(json.dumps(content, indent=1) + "\n", unseen / record.name)
            (old := unseen / ".old").mkdir()
            with self._place_for(foreign) as aside:
                # The old files go first, so that not even a power cut leaves two runs mixed.
                move_together(
                    [(file, aside / file.name) for file in foreign]
                    + [(file, old / file.name) for file in (*own, record) if file.exists()]
                    + [(unseen / name, self.path / name) for name in (record.name, *new)]
                )
        if not self._published:
            self._warn_of_other_commands(new)
        self._published |= new
        self.discard()

    def discard(self) -> None:
        """Remove what was added but not published."""
        if self._unseen is not None:
            shutil.rmtree(self._unseen, ignore_errors=True)
            scratch_paths.discard(self._unseen)
            self._unseen = None

    def _on_disk(self, name: str) -> str:
        """A name that any system allows, though it holds a user's name for a stock."""
        if name not in self._names:
            stem, suffix = os.path.splitext(_NOT_IN_A_NAME.sub("_", name))
            stem = stem.encode()[:_LONGEST_STEM].decode(errors="ignore")
            taken = {other.casefold() for other in self._names.values()}
            choices = (f"{stem}{f'_{n}' * (n > 1)}{suffix}" for n in itertools.count(1))
            self._names[name] = next(own for own in choices if own.casefold() not in taken)
        return self._names[name]

    @contextlib.contextmanager
    def _place_for(self, foreign: list[Path]) -> Iterator[Path]:
        """A new folder for the user's files that are in the way, if there are any."""
        choices = (self.path / f"set_aside_{number}" for number in itertools.count(1))
        aside = next(path for path in choices if not os.path.lexists(path))
        if not foreign:
            yield aside
            return
        aside.mkdir()
        try:
            yield aside
        except OSError:
            aside.rmdir()
            raise
        warn_of(
            self.path,
            f"moved {_listed(file.name for file in foreign)} to {aside}. They had the names of "
            f"results, but were edited or not written by the last `jaxfish {self.command}` here.",
        )

    def _warn_of_other_commands(self, new: Collection[str]) -> None:
        """Their files are not ours to remove. A run whose results this one read belongs here."""
        for record in sorted(self.path.glob(_RECORD.format("*"))):
            command = record.stem.partition("-")[2]
            left = [n for n in _recorded(record) if n not in new and (self.path / n).exists()]
            if command != self.command and left and not any(map(self.is_input, left)):
                problem = f"also holds {_listed(left)}, from an earlier `jaxfish {command}`."
                warn_of(self.path, problem)


def _recorded(record: Path) -> dict[str, str]:
    """Nothing if the record is absent or damaged, so that every file then counts as the user's."""
    try:
        return dict(json.loads(record.read_bytes())["files"])
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def _is_unchanged(file: Path, checksums: dict[str, str]) -> bool:
    is_plain = file.is_file() and not file.is_symlink()
    return is_plain and file.name in checksums and _checksum(file) == checksums[file.name]


def _checksum(file: Path) -> str:
    with open(file, "rb") as opened:
        return hashlib.file_digest(opened, "sha256").hexdigest()


def _listed(names: Iterable[str]) -> str:
    return ", ".join(sorted(names))
