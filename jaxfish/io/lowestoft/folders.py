"""Which file holds what: from an index, from the names in a folder, or from both."""

import statistics
from pathlib import Path
from typing import NamedTuple

from jaxfish.io.files import FileError, read_bytes, warn_of
from jaxfish.io.lowestoft.evidence import (
    INDEXED,
    NAMES,
    SHEETS,
    UNUSED,
    Name,
    could_be,
    header_of,
    name_of,
    same_kind,
)
from jaxfish.io.lowestoft.index import USUAL_ORDER, Listed, is_index, read_index

_TEXTS = (".dat", ".txt", ".low", ".vpa", ".prn", ".tun", "")  # in order of preference
_OF_SAM = ("landed_fraction", "discard_weight", "landing_weight")  # which no short index lists
_READ = tuple(role for role in NAMES if role not in (*UNUSED, "survey"))
_OPTIONAL = (None, *UNUSED, "survey", "landings", "total_catch")
_NEEDED = {"catch_numbers", "catch_weight", "stock_weight", "natural_mortality", "maturity"}


class Found(NamedTuple):
    files: dict[str, Path]
    surveys: list[Path]


def find_files(path: Path, needs_survey: bool) -> Found:
    folder = path if path.is_dir() else path.parent
    index = _index_in(path) if path.is_dir() else path
    if index is None:
        files, surveys = _by_name(folder, _prefix_of_set(folder)), []
        files = _with_coded(folder, files) if _has(files, "catch_numbers") else _by_code(folder)
    else:
        listed = read_index(index)
        files, surveys = _completed(index, listed), listed.surveys
    if "catch_numbers" not in files:
        _warn_of_unread_catches(folder, files)
    if needs_survey and not surveys:
        surveys = _tuning_file(folder)
        if surveys and index is not None:
            warn_of(index, f"does not list {surveys[0].name}, which was read as the surveys.")
    return Found(files, surveys)


def _present(folder: Path, suffixes: tuple[str, ...]) -> list[Path]:
    paths = (path for path in sorted(folder.iterdir()) if not path.name.startswith((".", "~")))
    files = [path for path in paths if path.suffix.lower() in suffixes and path.is_file()]
    return sorted(files, key=lambda path: suffixes.index(path.suffix.lower()))


def _index_in(folder: Path) -> Path | None:
    indexes = [path for path in sorted(folder.iterdir()) if path.is_file() and is_index(path)]
    if len(indexes) < 2:
        return indexes[0] if indexes else None
    names = ", ".join(path.name for path in indexes)
    plain = [path for path in indexes if path.stem.lower() == "index"]
    if not plain and Name("catch_numbers") not in _named(folder).values():
        raise FileError(folder, f"has several index files: name one of {names}.")
    used = plain[0].name if plain else "the files' own names"
    warn_of(folder, f"has the index files {names}. It was read by {used}: name one to choose.")
    return plain[0] if plain else None


def _named(folder: Path) -> dict[Path, Name]:
    """The tables whose names tell their role. A name with more in it needs a Lowestoft header."""
    names = {path: name_of(path.name) for path in _present(folder, (*_TEXTS, *SHEETS))}
    return {
        path: name
        for path, name in names.items()
        if name.role not in (None, "survey")
        and (not (name.prefix or name.variant) or header_of(path).is_table)
    }


def _prefix_of_set(folder: Path) -> str:
    catches = {
        p: name for p, name in _named(folder).items() if same_kind(name.role, "catch_numbers")
    }
    prefixes = {name.prefix for name in catches.values()}
    if len(prefixes) > 1 and "" not in prefixes:
        names = ", ".join(path.name for path in catches)
        raise FileError(folder, f"holds several sets ({names}): give each a folder or an index.")
    return min(prefixes, default="")


def _by_name(folder: Path, prefix: str, roles: tuple[str, ...] = _READ) -> dict[str, Path]:
    """For each role the plainest name, among those with the set's `prefix` or none."""
    named, files = _named(folder), {}
    for role in roles:
        ranks = {
            path: (bool(name.variant), name.prefix != prefix)
            for path, name in named.items()
            if name.role == role and name.prefix in (prefix, "")
        }
        best = [path for path, rank in ranks.items() if rank == min(ranks.values())]
        if len(best) > 1 and len(set(map(read_bytes, best))) > 1:
            names = " and ".join(path.name for path in best)
            if named[best[0]].variant:
                raise FileError(folder, f"{names} could each hold {role}: list one in an index.")
            warn_of(folder, f"{names} could each hold {role}. The first was read.")
        if best:
            files[role] = best[0]
    return files


def _by_code(folder: Path) -> dict[str, Path]:
    """The last resort, which needs a type code of its own in each file."""
    roles = _coded(folder)
    files = {role: path for path, role in roles.items()}
    if len(files) < len(roles) or not files.keys() >= _NEEDED:
        raise FileError(
            folder, "has neither an index file nor catch numbers under a name like cn or canum."
        )
    return files


def _coded(folder: Path) -> dict[Path, str]:
    roles = {path: header_of(path).role for path in _present(folder, _TEXTS)}
    return {path: role for path, role in roles.items() if role in _READ}


def _with_coded(folder: Path, files: dict[str, Path]) -> dict[str, Path]:
    """`files`, and for each empty role the only file that has its type code and no known name."""
    coded = {path: role for path, role in _coded(folder).items() if not name_of(path.name).role}
    for path, role in coded.items():
        alone = list(coded.values()).count(role) == 1
        if role in INDEXED and alone and not _has(files, role) and could_be(role, path):
            warn_of(path, f"was read as {role}, by its type code.")
            files = {**files, role: path}
    return files


def _warn_of_unread_catches(folder: Path, files: dict[str, Path]) -> None:
    parts = "catch_numbers", "discard_numbers", "other_numbers"
    unread = [
        p.name for p, n in _named(folder).items() if n.role in parts and p not in files.values()
    ]
    if unread:
        landed = files["landing_numbers"].name
        warn_of(folder, f"the catch comes from {landed}, and leaves out {', '.join(unread)}.")


def _has(files: dict[str, Path], role: str) -> bool:
    return any(same_kind(role, own) for own in files)


def _completed(index: Path, listed: Listed) -> dict[str, Path]:
    """The listed files, and those beside the index for the roles that it leaves empty."""
    files = dict(listed.files)
    prefix = statistics.mode([name_of(path.name).prefix for path in files.values()] or [""])
    empty = [role for role in (*INDEXED, "total_catch") if not _has(files, role)]
    wanted = (*empty, *(role for role in _OF_SAM if role not in files and not prefix))
    for role, path in _by_name(index.parent, prefix, wanted).items():
        if path not in files.values():
            files[role] = path
            if role in empty:
                warn_of(index, f"does not list {path.name}, which was read as {role}.")
    twice = [role for role in INDEXED if list(files.values()).count(files.get(role, index)) > 1]
    for role, path in _by_name(index.parent, prefix, tuple(twice)).items():
        if path not in files.values():
            problem = f"lists {files[role].name} twice. It is read as {role}, not {path.name}."
            warn_of(index, problem)
    _require_whole(index, listed, files)
    return files


def _require_whole(index: Path, listed: Listed, files: dict[str, Path]) -> None:
    for role, (number, text) in listed.absent:
        if role not in _OPTIONAL and not _has(files, role or ""):
            raise FileError(index, f"the file {text[:80]!r} for {role} is not there.", number)
        warn_of(index, f"the file {text[:80]!r} is not there.", number)
    lacking = [role for role in INDEXED[1:] if not _has(files, role)]
    if lacking and listed.unplaced:
        number, text = listed.unplaced[0]
        problem = f"a line is left out or out of place, and nothing tells what {text[:80]!r} holds."
        raise FileError(index, f"{problem} {USUAL_ORDER}", number)
    if "catch_numbers" in lacking:
        raise FileError(index, "names no file of catch numbers.")


def _tuning_file(folder: Path) -> list[Path]:
    """The only tuning file in `folder`, or the one with a plain name."""
    present = _present(folder, _TEXTS)
    plain = [path for path in present if name_of(path.name) == Name("survey")]
    found = plain + [path for path in present if path not in plain and header_of(path).is_tuning]
    if len(found) < 2:
        return found
    names, used = ", ".join(path.name for path in found), plain[0].name if plain else "None"
    warn_of(folder, f"has the tuning files {names}. {used} was read: choose with `survey`.")
    return plain[:1]
