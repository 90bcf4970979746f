"""An index file, and the role of each file that it lists."""

import collections
import itertools
from pathlib import Path
from typing import NamedTuple

from jaxfish.io.files import FileError, warn_of
from jaxfish.io.lowestoft.evidence import (
    INDEXED,
    LANDED,
    UNUSED,
    Header,
    could_be,
    header_of,
    name_of,
    same_kind,
)
from jaxfish.io.lowestoft.lines import Line, Lines, is_value, split

USUAL_ORDER = f"List the files in this order, with **** for an absent one: {', '.join(INDEXED)}."

# FLR's 16 names end so. Some working groups leave out its F and N, the ninth and tenth.
_FLR_END = [None, "discard_numbers", "discard_weight", *LANDED]
_PLACES = {14: [*INDEXED, *_FLR_END], 16: [*INDEXED, None, None, *_FLR_END]}
_TUNING_PLACE = 10  # counted from 0
_LARGEST, _MOST_LINES = 10_000, 100  # bytes and lines
_LEAST_LINES, _LEAST_FOUND = 6, 3  # of a file that is taken for an index unasked


class Entry(NamedTuple):
    """One line of an index, with the role that each kind of evidence gives it, if any."""

    line: Line
    path: Path | None
    header: Header
    by_place: str | None
    by_name: str | None
    by_code: str | None


class Listed(NamedTuple):
    """The files by role, the tuning files, and the lines that gave no file to read."""

    files: dict[str, Path]
    surveys: list[Path]
    absent: list[tuple[str | None, Line]]
    unplaced: list[Line]


def is_index(path: Path) -> bool:
    try:
        lines = _lines(path) if path.stat().st_size <= _LARGEST else []
    except FileError:
        return False
    if len(lines) < _LEAST_LINES or not _has_names(lines):
        return False
    return sum(_beside(path, line.text) is not None for line in lines) >= _LEAST_FOUND


def read_index(index: Path) -> Listed:
    """Places count while names, type codes and values bear them out, and else not at all."""
    entries = _entries(index)
    surveys = [entry for entry in entries if entry.by_name == "survey"]
    entries = [entry for entry in entries if entry.by_name != "survey"]
    in_order = _in_order(entries) and not any(entry.by_place for entry in surveys)
    listed = Listed({}, [entry.path for entry in surveys if entry.path], [], [])
    listed.absent.extend(("survey", entry.line) for entry in surveys if entry.path is None)
    if in_order and entries and len(_lines(index)) - len(surveys) < len(INDEXED):
        _warn_if_short(index, entries[-1])
    named = {entry.by_name for entry in entries}
    for entry in entries:
        if in_order and entry.by_place:
            role = _role_in_order(index, entry)
        else:
            role = entry.by_name or (None if entry.by_code in named else entry.by_code)
            _require_agreement(index, entry, role, named)
        if entry.path is None:
            listed.absent.append((role, entry.line))
        elif role is not None and role not in UNUSED:
            _place(index, entry.line, entry.path, role, listed.files)
        elif role is None and not in_order and (entry.header.code or 0) <= len(INDEXED):
            listed.unplaced.append(entry.line)
    return listed


def _lines(index: Path) -> list[Line]:
    """The lines after the title and the flag. Either of those may be absent."""
    lines = list(Lines(index).left)
    flags = [at for at, line in enumerate(lines[:4]) if all(map(is_value, split(line.text)[:2]))]
    if flags:
        return lines[flags[0] + 1 :]
    return lines if lines and _beside(index, lines[0].text) else lines[1:]


def _has_names(lines: list[Line]) -> bool:
    return 2 <= len(lines) <= _MOST_LINES and not all(map(is_value, split(lines[0].text)))


def _entries(index: Path) -> list[Entry]:
    lines = _lines(index)
    if not _has_names(lines) or header_of(index).is_tuning:
        raise FileError(index, "is not an index file: give one, or the folder of the set.")
    paths = [_beside(index, line.text) for line in lines]
    headers = list(map(header_of, paths))
    places = _PLACES.get(sum(not header.is_tuning for header in headers), INDEXED)
    codes = collections.Counter(header.code for header in headers)
    entries = []
    for at, (line, path, header) in enumerate(zip(lines, paths, headers, strict=True)):
        by_name = name_of(line.text).role
        last_of_eleven = at == len(lines) - 1 == _TUNING_PLACE
        if header.is_tuning or (last_of_eleven and not header.is_table):
            by_name = "survey"
        elif path is not None and paths.count(path) > 1:
            by_name = None  # one file serves twice, as for the weights in catch and stock
        elif header.is_table and by_name == "survey":
            by_name = None
        by_code = header.role if codes[header.code] == 1 else None  # a copied header says nothing
        if line.text.strip("*"):
            by_place = places[at] if at < len(places) else None
            entries.append(Entry(line, path, header, by_place, by_name, by_code))
    return entries


def _confirmed(entry: Entry) -> bool:
    return same_kind(entry.by_place, entry.by_name) or same_kind(entry.by_place, entry.by_code)


def _in_order(entries: list[Entry]) -> bool:
    placed = [entry for entry in entries if entry.by_place]
    codes = [entry.header.code or 0 for entry in placed]
    codes_are_kept = all(0 < a < b for a, b in itertools.pairwise(codes))
    for entry in placed:
        if _confirmed(entry):
            continue
        if entry.by_name or (codes_are_kept and entry.by_code):
            return False
        if not could_be(entry.by_place or "", entry.path):
            return False
    return True


def _warn_if_short(index: Path, last: Entry) -> None:
    """Had a line been left out higher up, the last file would be out of its place."""
    if not _confirmed(last):
        problem = (
            f"lists fewer than {len(INDEXED)} files, and only their places tell what they hold."
        )
        warn_of(index, f"{problem} {USUAL_ORDER}")


def _role_in_order(index: Path, entry: Entry) -> str | None:
    if entry.by_name and not same_kind(entry.by_place, entry.by_name):
        problem = (
            f"{entry.line.text!r} was read as {entry.by_place}, as its place and type code say. "
            f"Its name says {entry.by_name}."
        )
        warn_of(index, problem, entry.line.number)
    elif entry.by_code and not entry.by_name and not same_kind(entry.by_place, entry.by_code):
        problem = (
            f"{entry.line.text!r} was read as {entry.by_place}, as its place says. Its type code "
            f"says {entry.by_code}."
        )
        warn_of(index, problem, entry.line.number)
    is_landed_part = entry.by_name == LANDED.get(entry.by_place or "", "")
    return entry.by_name if is_landed_part else entry.by_place


def _require_agreement(index: Path, entry: Entry, role: str | None, named: set[str | None]) -> None:
    """Without a place to go by, one kind of evidence must not stand against another."""
    if role is None or same_kind(entry.by_name, entry.by_code):
        return
    if entry.by_name and entry.by_code and entry.by_code not in named:
        against = f"its type code says {entry.by_code}"
    elif not could_be(role, entry.path):
        against = "its values do not fit that"
    else:
        return
    problem = f"{entry.line.text!r} seems to hold {role}, but {against}. {USUAL_ORDER}"
    raise FileError(index, problem, entry.line.number)


def _place(index: Path, line: Line, path: Path, role: str, files: dict[str, Path]) -> None:
    """Of two files for the catch, the first is its landed part."""
    if role in files and role in LANDED and LANDED[role] not in files:
        files[LANDED[role]] = files.pop(role)
    if files.setdefault(role, path) != path:
        problem = f"{files[role].name!r} and {path.name!r} both seem to hold {role}: list only one."
        raise FileError(index, problem, line.number)


def _beside(index: Path, name: str) -> Path | None:
    """A file as Windows would find it. A path from another machine counts for its last part."""
    parts = [part for part in name.replace("\\", "/").split("/") if part not in ("", ".")]
    for attempt in (parts, parts[-1:]):
        path = index.parent
        for part in attempt:
            inside = list(path.iterdir()) if path.is_dir() else []
            matches = [p for p in inside if p.name == part] or [
                p for p in inside if p.name.casefold() == part.casefold()
            ]
            if not matches and part != "..":
                break
            path = matches[0] if matches else path / part
        else:
            if path.is_file():
                return path
    return None
