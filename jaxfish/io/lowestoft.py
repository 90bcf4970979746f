"""Whole sets of Lowestoft files, with an index file or under SAM's names."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxfish.io.age_tables import read_age_table
from jaxfish.io.files import FileError, PathLike, write_text
from jaxfish.io.lowestoft_files import Fleet, Lines, read_fleets, table_and_lines

# In the order of an index file, and then those that only SAM has.
_STEMS = {
    "landings": "la",
    "catch_numbers": "cn",
    "catch_weight": "cw",
    "stock_weight": "sw",
    "natural_mortality": "nm",
    "maturity": "mo",
    "f_before_spawning": "pf",
    "m_before_spawning": "pm",
    "landed_fraction": "lf",
    "discard_weight": "dw",
    "landing_weight": "lw",
}
_INDEXED = list(_STEMS)[:8]
_WORKING_GROUP = {"catage": "cn", "wcatch": "cw", "wstock": "sw", "natmort": "nm", "maturity": "mo"}
_SHEETS = (".csv", ".tsv", ".xlsx")


def read_lowestoft(folder_or_index: PathLike) -> xr.Dataset:
    """A stock's files as one dataset by year and age, with any surveys by fleet too.

    A folder without an index file is read by SAM's file names, which may also be CSV or xlsx.
    """
    path = Path(folder_or_index)
    files = _in_folder(path) if path.is_dir() else _in_index(path)
    catch = _read(files["catch_numbers"])[0]
    variables: dict[str, Any] = {}
    for name in (name for name in _STEMS if name in files):
        table, lines = _read(files[name])
        axes = {"year": (table.index, catch.index), "age": (table.columns, catch.columns)}
        for axis, (own, needed) in axes.items():
            if name != "landings" and not needed.isin(own).all():
                spans = [f"{labels[0]}-{labels[-1]}" for labels in (own, needed)]
                problem = f"the {axis}s {spans[0]} do not cover the catch's, {spans[1]}."
                raise FileError(files[name], problem, lines.get(axis))
        variables[name] = xr.DataArray(table.iloc[:, 0] if name == "landings" else table)
    parts = [xr.Dataset({name: array}) for name, array in variables.items()]
    if "survey" in files:
        parts.append(_surveys(read_fleets(files["survey"])))
    return xr.merge(parts, join="outer", compat="no_conflicts")


def write_lowestoft(dataset: xr.Dataset, folder: PathLike) -> None:
    """Write what `read_lowestoft` reads: files under SAM's names, with an index for FLR."""
    if "catch_numbers" not in dataset:
        raise ValueError("A Lowestoft set needs catch_numbers by year and age.")
    catch = _trimmed(dataset["catch_numbers"])
    texts = {}
    for code, (name, stem) in enumerate(_STEMS.items(), 1):
        if name in dataset:
            by_year = name == "landings"
            table = _trimmed(dataset[name].broadcast_like(dataset["catch_numbers"]), catch)
            rows = table.iloc[:, :1] if by_year else table
            head = [
                name,
                f"1 {code}",
                _ends(table.index),
                _ends(table.columns),
                "5" if by_year else "1",
            ]
            texts[f"{stem}.dat"] = [*head, *_rows(rows)]
    if "survey_catch" in dataset:
        texts["survey.dat"] = ["surveys", str(100 + dataset.sizes["fleet"])]
        for fleet in (dataset.isel(fleet=i) for i in range(dataset.sizes["fleet"])):
            table = _trimmed(fleet["survey_catch"])
            effort = fleet["survey_effort"].to_pandas().reindex(table.index)
            name = " ".join(str(fleet["fleet"].item()).replace("#", "").split())
            timing = f"1 1 {fleet['survey_start'].item()!r} {fleet['survey_end'].item()!r}"
            texts["survey.dat"] += [name, _ends(table.index), timing, _ends(table.columns)]
            texts["survey.dat"] += _rows(pd.concat([effort, table], axis=1))
    listed = [*(f"{_STEMS[name]}.dat" for name in _INDEXED), "", "", "survey.dat"]
    texts["index.txt"] = ["index", "1", *(name if name in texts else "****" for name in listed)]
    for name, lines in texts.items():
        write_text("\n".join(lines) + "\n", Path(folder) / name)


def _read(path: Path) -> tuple[pd.DataFrame, dict[str, int]]:
    return (read_age_table(path), {}) if path.suffix.lower() in _SHEETS else table_and_lines(path)


def _in_folder(folder: Path) -> dict[str, Path]:
    present = sorted(path for path in folder.iterdir() if path.is_file())
    named = _by_name(present)
    indexes = [path for path in present if _is_index(path)]
    if len(indexes) == 1:
        return named | _in_index(indexes[0])
    if "catch_numbers" in named:
        return named
    if indexes:
        raise FileError(
            folder, f"has several index files: name one of {', '.join(p.name for p in indexes)}."
        )
    raise FileError(folder, "has neither an index file nor a cn.dat.")


def _by_name(present: list[Path]) -> dict[str, Path]:
    names = {stem: name for name, stem in _STEMS.items()} | {"survey": "survey"}
    found: dict[str, Path] = {}
    for path in sorted(present, key=lambda path: path.suffix.lower() != ".dat"):
        stem = path.stem.lower()
        name = stem if stem in _STEMS else names.get(_WORKING_GROUP.get(stem, stem))
        if name and path.suffix.lower() in (".dat", ".txt", *_SHEETS):
            found.setdefault(name, path)
    return found


def _is_index(path: Path) -> bool:
    if path.stat().st_size > 10_000:
        return False
    try:
        lines = _listed(path)
    except FileError:
        return False
    return len(lines) >= 6 and sum(_beside(path, text) is not None for _, text in lines) >= 3


def _listed(index: Path) -> list[Any]:
    lines = Lines(index)
    lines.skip_title()
    lines.whole("a flag", 1)
    return list(lines.left)


def _in_index(index: Path) -> dict[str, Path]:
    lines, files = _listed(index), {}
    if len(lines) < 2 or lines[0].text.replace(",", " ").split()[0].isdigit():
        raise FileError(index, "is not an index file: give one, or the folder of the set.")
    names = [*_INDEXED, *(["survey"] if len(lines) == 9 else [None, None, "survey"])]
    for name, (number, text) in zip(names, lines, strict=False):
        if name is None or not text.strip("*"):
            continue
        if (found := _beside(index, text)) is None:
            raise FileError(index, f"the file {text[:80]!r} for {name} is not there.", number)
        files[name] = found
    if len(lines) == 9 and "survey" in files and not _is_tuning(files["survey"]):
        del files["survey"]  # the first of the two optional files
    if "catch_numbers" not in files:
        raise FileError(index, "names no file of catch numbers.")
    return files


def _is_tuning(path: Path) -> bool:
    lines = Lines(path)
    lines.skip_title()
    return lines.whole("a flag", 1)[0] > 100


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


def _surveys(fleets: list[Fleet]) -> xr.Dataset:
    names, parts = [fleet.name for fleet in fleets], []
    for i, fleet in enumerate(fleets):
        tables = {
            "survey_catch": xr.DataArray(fleet.catch),
            "survey_effort": xr.DataArray(fleet.effort),
        }
        name = f"{fleet.name} ({i + 1})" if fleet.name in names[:i] else fleet.name
        part = xr.Dataset({**tables, "survey_start": fleet.start, "survey_end": fleet.end})
        parts.append(part.expand_dims(fleet=np.array([name])))
    return xr.concat(parts, "fleet", join="outer")


def _trimmed(array: xr.DataArray, cover: pd.DataFrame | None = None) -> pd.DataFrame:
    """The table over every year and age from its first value to its last, and over `cover`."""
    table = pd.DataFrame(array.transpose("year", "age").to_pandas())
    seen = (
        table.dropna(how="all").dropna(how="all", axis=1) if table.notna().any(axis=None) else table
    )
    spans = [[*seen.axes[i], *([] if cover is None else cover.axes[i])] for i in (0, 1)]
    years, ages = (range(int(min(span)), int(max(span)) + 1) for span in spans)
    return table.reindex(index=years, columns=ages)


def _ends(labels: pd.Index) -> str:
    return f"{labels[0]} {labels[-1]}"


def _rows(table: pd.DataFrame) -> list[str]:
    return [
        "\t".join("NA" if np.isnan(x) else repr(x) for x in row)
        for row in table.to_numpy(float).tolist()
    ]
