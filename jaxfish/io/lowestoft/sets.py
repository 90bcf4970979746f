"""A whole set of Lowestoft files as one dataset."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from jaxfish.core.errors import warn_user
from jaxfish.io.files import FileError, FileWarning, PathLike, read_text, warn_of
from jaxfish.io.lowestoft.evidence import INDEXED, SHEETS
from jaxfish.io.lowestoft.fleets import Fleet, read_fleets
from jaxfish.io.lowestoft.folders import find_files
from jaxfish.io.lowestoft.lines import Lines
from jaxfish.io.lowestoft.tables import Table, table_in
from jaxfish.io.lowestoft.writing import STAND_IN, WRITTEN
from jaxfish.io.tables.age_tables import read_age_table

_PARTS = {"catch_numbers", "catch_weight", "discard_numbers", "discard_weight"}
_TONNES = ("landings", "total_catch")  # in order of preference


def read_lowestoft(
    folder_or_index: PathLike, *, survey: PathLike | Sequence[PathLike] | None = None
) -> xr.Dataset:
    """Read a stock's Lowestoft files as one dataset, for `assessment.StockData.from_xarray`.

    Files are placed by their order in an index, their names, their type codes and their values.
    Tables under plain names may also be CSV or xlsx. Whatever is dropped or inferred draws a
    `FileWarning`.

    Args:
        folder_or_index: the set's folder, or its index file.
        survey: one or more tuning files, in place of the set's own.

    Returns:
        `catch_numbers` and the set's other tables, `(years, ages)`, in the files' units. Surveys
            by age give `survey_catch`, `(fleets, years, ages)`, with `survey_effort`,
            `survey_start` and `survey_end`. Those of biomass give `biomass_index`.
    """
    given = [survey] if isinstance(survey, str | os.PathLike) else list(survey or ())
    files, surveys = find_files(Path(folder_or_index), needs_survey=not given)
    tonnes = _landings(files)
    tables = _tables({role: path for role, path in files.items() if role not in _TONNES})
    arrays = {"landings": tonnes} | tables
    parts = [
        xr.Dataset({name: xr.DataArray(arrays[name])})
        for name in WRITTEN
        if arrays.get(name) is not None
    ]
    fleets = [fleet for path in given or surveys for fleet in read_fleets(path)]
    return xr.merge([*parts, *_surveys(fleets)], join="outer", compat="no_conflicts")


def _read(path: Path) -> Table:
    if path.suffix.lower() in SHEETS:
        return Table(read_age_table(path), {}, set())
    return table_in(Lines(path))


def _read_or_leave(path: Path) -> Table | None:
    """For a file that an assessment can do without."""
    try:
        return _read(path)
    except FileError as error:
        warn_user(f"{error} The file was left out.", FileWarning)
        return None


def _landings(files: dict[str, Path]) -> pd.Series | None:
    for path in (files[role] for role in _TONNES if role in files):
        table = _read_or_leave(path)
        if table is None or table.values.isna().all(axis=None):
            continue
        if path.suffix.lower() in SHEETS or not read_text(path).startswith(STAND_IN):
            return table.values.iloc[:, 0]
    return None


def _tables(files: dict[str, Path]) -> dict[str, pd.DataFrame]:
    needed = INDEXED if {"catch_numbers", "catch_weight"} <= files.keys() else files
    found = {role: (_read if role in needed else _read_or_leave)(files[role]) for role in files}
    read = {role: table for role, table in found.items() if table is not None}
    if "landing_numbers" in read:  # FLR writes the parts of the catch that it lacks as NA
        for role in _PARTS & read.keys():
            if read[role].values.isna().all(axis=None):
                del read[role]
    catch = read.get("catch_numbers") or read["landing_numbers"]
    tables = {
        role: _covering(table, catch.values, files[role]) if role in INDEXED else table.values
        for role, table in read.items()
    }
    if "catch_numbers" not in tables:
        tables |= _catch_from_parts(tables, files)
    elif "landing_numbers" in tables:
        tables.setdefault("landed_fraction", _share(tables["landing_numbers"], catch.values))
    elif "discard_numbers" in tables and "landed_fraction" not in tables:
        problem = (
            f"was not added to {files['catch_numbers'].name}, which is read as the whole catch."
        )
        warn_of(files["discard_numbers"], problem)
    if "landing_weight" in tables and not {"landed_fraction", "catch_weight"} & tables.keys():
        tables["catch_weight"] = tables.pop("landing_weight")
    return tables


def _covering(table: Table, catch: pd.DataFrame, path: Path) -> pd.DataFrame:
    """The table over all the catch's years and ages. One that cannot vary is carried further."""
    values = table.values
    for number, (axis, side) in enumerate((("year", "index"), ("age", "columns"))):
        own, needed = values.axes[number], catch.axes[number]
        if needed.isin(own).all():
            continue
        spans = [f"{labels[0]}-{labels[-1]}" for labels in (own, needed)]
        problem = f"the {axis}s {spans[0]} do not cover the catch's, {spans[1]}."
        if axis not in table.constant:
            raise FileError(path, problem, table.lines.get(axis))
        warn_of(path, f"{problem} Its values were taken for all of them.", table.lines[axis])
        values = values.reindex(**{side: own.union(needed)}, method="nearest")
    return values


def _catch_from_parts(
    tables: dict[str, pd.DataFrame], files: dict[str, Path]
) -> dict[str, pd.DataFrame]:
    """The landings, with the discards if there are any."""
    landed = tables["landing_numbers"]
    if "discard_numbers" not in tables:
        return {"catch_numbers": landed}
    discarded = tables["discard_numbers"].reindex_like(landed)
    unknown = int((discarded.isna() & landed.notna()).sum().sum())
    zeros = f" Its {unknown} missing cells count as 0." if unknown else ""
    added = f"was added to {files['landing_numbers'].name} to make the catch.{zeros}"
    warn_of(files["discard_numbers"], added)
    catch = landed + discarded.fillna(0)
    share = _share(landed, catch)
    parts = {"catch_numbers": catch, "landed_fraction": share}
    if "landing_weight" in tables and "catch_weight" not in tables:
        weight = tables["landing_weight"].reindex_like(landed)
        other = tables.get("discard_weight", weight).reindex_like(landed)
        parts["catch_weight"] = share * weight.fillna(other) + (1 - share) * other.fillna(weight)
    return parts


def _share(landed: pd.DataFrame, catch: pd.DataFrame) -> pd.DataFrame:
    return (landed.reindex_like(catch) / catch).where(catch != 0, 1.0)


def _surveys(fleets: list[Fleet]) -> list[xr.Dataset]:
    """The fleets by age, and those that index biomass, each along an axis of their own."""
    parts: dict[str, list[xr.Dataset]] = {}
    names = [fleet.name for fleet in fleets]
    for at, fleet in enumerate(fleets):
        if isinstance(fleet.catch, pd.Series):
            index = xr.DataArray(fleet.catch / fleet.effort.where(fleet.effort > 0))
            axis, kind, tables = "biomass_fleet", "biomass", {"biomass_index": index}
        else:
            catch, effort = xr.DataArray(fleet.catch), xr.DataArray(fleet.effort)
            axis, kind, tables = "fleet", "survey", {"survey_catch": catch, "survey_effort": effort}
        name = f"{fleet.name} ({at + 1})" if fleet.name in names[:at] else fleet.name
        part = xr.Dataset({**tables, f"{kind}_start": fleet.start, f"{kind}_end": fleet.end})
        parts.setdefault(axis, []).append(part.expand_dims({axis: np.array([name])}))
    return [xr.concat(own, axis, join="outer") for axis, own in parts.items()]
