"""An assessment's results: a file that jaxfish saved, or a folder of anyone's tables."""

import re
from pathlib import Path

import pandas as pd
import xarray as xr

from jaxfish.assessment.data import BIOLOGY, SPAWNING
from jaxfish.assessment.given import NEEDED
from jaxfish.io.files import FileError, PathLike, read_bytes, warn_of
from jaxfish.io.lowestoft.evidence import SHEETS, header_of, name_of
from jaxfish.io.lowestoft.tables import read_lowestoft_table
from jaxfish.io.stored import load_dataset
from jaxfish.io.tables.age_tables import read_age_table

# As SAM, FLR and the working groups call them. The biology may also have a Lowestoft set's names.
_NAMES = {
    "numbers": ("n", "natage", "stock_n", "ntable", "numbers"),
    "fishing_mortality": ("f", "fatage", "harvest", "faytable", "fishing_mortality"),
    "natural_mortality": ("m",),
    "stock_weight": ("stock_wt",),
    "catch_weight": ("catch_wt",),
    "f_before_spawning": ("harvest_spwn", "f_spwn"),
    "m_before_spawning": ("m_spwn",),
}
_AMBIGUOUS = ("n", "f", "m", "numbers")  # after another word they may be another table: catch_n
_USUAL_NAMES = {"natural_mortality": "natmort", "stock_weight": "wstock", "maturity": "maturity"}
_TEXTS = (".dat", ".txt", ".low", ".prn")
_SAVED = "assessment.nc"


def read_assessment(path: PathLike) -> xr.Dataset:
    """Read an assessment's results, for `ecosystem.operating_model`.

    Args:
        path: an `assessment.nc`, or a folder with that or with tables of N, F and the biology.
            Those are CSV, xlsx or Lowestoft files, known by their names.

    Returns:
        `numbers`, `fishing_mortality`, `natural_mortality`, `stock_weight`, `maturity` and any
            other biology, each `(years, ages)` and in the files' units.
    """
    path = Path(path)
    if not path.is_dir():
        if path.suffix.lower() in (*SHEETS, *_TEXTS):
            raise FileError(path, "is a single table. Name the folder that holds all of them.")
        return load_dataset(path, "assessment")
    if (saved := saved_assessment(path)) is not None:
        if _has_tables(path):
            warn_of(path, f"was read from {_SAVED}, and not from the tables of N and F beside it.")
        return load_dataset(saved, "assessment")
    files = _files_in(path)
    if absent := [role for role in NEEDED if role not in files]:
        names = (_USUAL_NAMES.get(role) or _NAMES[role][1] for role in absent)
        wanted = ", ".join(f"{role} ({name}.csv)" for role, name in zip(absent, names, strict=True))
        raise FileError(path, f"has neither {_SAVED} nor a table of {wanted}.")
    if len(lacking := set(SPAWNING) - files.keys()) == 1:
        role = lacking.pop()
        warn_of(path, f"has no table of {role} ({_NAMES[role][0]}.csv), so that is taken as 0.")
    tables = {
        role: _table(file).rename_axis(index="year", columns="age") for role, file in files.items()
    }
    arrays = xr.align(*map(xr.DataArray, tables.values()), join="outer")
    return xr.Dataset(dict(zip(tables, arrays, strict=True)))


def saved_assessment(folder: Path) -> Path | None:
    """The folder's, unless it is only a copy of tables there, which may have been edited since."""
    if not (saved := folder / _SAVED).is_file():
        return None
    is_copy = _has_tables(folder) and load_dataset(saved).attrs.get("method") == "given"
    return None if is_copy else saved


def _has_tables(folder: Path) -> bool:
    return set(NEEDED) <= _candidates(folder).keys()


def _candidates(folder: Path) -> dict[str, dict[Path, int]]:
    """For each role, the files that could hold it, and how many other words their names have."""
    tables = [
        file
        for file in sorted(folder.iterdir())
        if file.suffix.lower() in (*SHEETS, *_TEXTS) and file.name[0] not in ".~" and file.is_file()
    ]
    prefixes = {name.prefix for file in tables if (name := name_of(file.name)).role == "maturity"}
    found: dict[str, dict[Path, int]] = {}
    for file in tables:
        if named := _role(file, prefixes | {""}):
            found.setdefault(named[0], {})[file] = named[1]
    return found


def _files_in(folder: Path) -> dict[str, Path]:
    """For each role, the file with the plainest name."""
    files = {}
    for role, extras in _candidates(folder).items():
        best = [file for file, extra in extras.items() if extra == min(extras.values())]
        if len(set(map(read_bytes, best))) > 1:
            names = " and ".join(file.name for file in best)
            raise FileError(folder, f"{names} could each hold {role}: keep one of them.")
        files[role] = best[0]
        if others := [file.name for file in extras if file not in best]:
            warn_of(
                folder, f"{role} was read from {best[0].name}, and not from {', '.join(others)}."
            )
    return files


def _role(file: Path, prefixes: set[str]) -> tuple[str, int] | None:
    """What the name says, and how many words it has besides. `prefixes` are those of the set."""
    words = re.findall(r"[^\W_]+", file.stem.lower())
    for extra in range(len(words)):
        prefix, name = "".join(words[:extra]), "_".join(words[extra:])
        for role, names in _NAMES.items():
            if name in names and (prefix in prefixes or name not in _AMBIGUOUS):
                return role, extra
    in_a_set = name_of(file.name)
    if in_a_set.role is not None and in_a_set.role in (*BIOLOGY, *SPAWNING):
        return in_a_set.role, bool(in_a_set.prefix) + 2 * bool(in_a_set.variant)
    return None


def _table(file: Path) -> pd.DataFrame:
    return read_lowestoft_table(file) if header_of(file).is_table else read_age_table(file)
