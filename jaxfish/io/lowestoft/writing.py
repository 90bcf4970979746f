"""Write a set of Lowestoft files that FLR and SAM open."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from jaxfish.io.files import PathLike, warn_of, write_files
from jaxfish.io.lowestoft.evidence import INDEXED, NAMES
from jaxfish.io.lowestoft.lines import TUNING_FLAG, is_value, split

WRITTEN = [*INDEXED, "landed_fraction", "discard_weight", "landing_weight"]
STAND_IN = "landings: none were given, so this is the sum of catch numbers times weights"


def write_lowestoft(dataset: xr.Dataset, folder: PathLike) -> None:
    """Write a set of Lowestoft files under SAM's names, with an index for FLR.

    Args:
        dataset: as `read_lowestoft` returns it. Only `catch_numbers` is needed.
        folder: where the files go. It is made if need be.
    """
    if "catch_numbers" not in dataset:
        raise ValueError("A Lowestoft set needs catch_numbers by year and age.")
    catch = _trimmed(dataset["catch_numbers"])
    texts = {"la.dat": _landings(dataset, catch)}
    for code, name in enumerate(WRITTEN[1:], 2):
        if name in dataset:
            table = _trimmed(dataset[name].broadcast_like(dataset["catch_numbers"]), catch)
            head = [name, f"1 {code}", _ends(table.index), _ends(table.columns), "1"]
            texts[f"{NAMES[name][0]}.dat"] = head + _rows(table)
    if fleets := _fleets(dataset):
        texts["survey.dat"] = ["surveys", str(TUNING_FLAG + len(fleets))]
        texts["survey.dat"] += [line for fleet in fleets for line in fleet]
    listed = [*(f"{NAMES[name][0]}.dat" for name in INDEXED), "", "", "survey.dat"]
    texts["index.txt"] = ["index", "1", *(name if name in texts else "****" for name in listed)]
    write_files(
        {Path(folder, name): "\n".join([*lines, ""]).encode() for name, lines in texts.items()}
    )
    for name in (f"{NAMES[role][0]}.dat" for role in (*WRITTEN, "survey")):
        if name not in texts and (stale := Path(folder) / name).exists():
            warn_of(stale, "is not of this set, but would be read with it: remove it.")


def _landings(dataset: xr.Dataset, catch: pd.DataFrame) -> list[str]:
    """FLR opens an index's first file whatever it says, and takes the stock's ages from it."""
    if "landings" in dataset:
        title, landings = "landings", dataset["landings"]
    else:
        mass = dataset["catch_numbers"] * dataset.get("catch_weight", np.nan)
        title, landings = STAND_IN, mass.sum("age", min_count=1)
    table = _trimmed(landings.broadcast_like(dataset["catch_numbers"]), catch)
    values = _rows(table.bfill(axis=1).iloc[:, :1])
    return [title, "1 1", _ends(table.index), _ends(catch.columns), "5", *values]


def _fleets(dataset: xr.Dataset) -> list[list[str]]:
    fleets = []
    if "survey_catch" in dataset and "fleet" not in dataset.dims:  # as `.sel` leaves a single one
        names = [name for name in dataset if str(name).startswith("survey_")]
        dataset = dataset.drop_vars([*names, "fleet"]).merge(dataset[names].expand_dims("fleet"))
    for at in range(dataset.sizes["fleet"] if "survey_catch" in dataset else 0):
        own = dataset.isel(fleet=at)
        table = _trimmed(own["survey_catch"])
        effort = own["survey_effort"].to_series().reindex(table.index)
        head = _head(own["fleet"], table.index, own["survey_start"], own["survey_end"])
        # SAM takes a row that starts with NA for the next fleet's name.
        rows = _rows(pd.concat([effort.fillna(-1), table], axis=1))
        fleets.append([*head, _ends(table.columns), *rows])
    for at in range(dataset.sizes["biomass_fleet"] if "biomass_index" in dataset else 0):
        own = dataset.isel(biomass_fleet=at)
        table = _trimmed(own["biomass_index"].expand_dims(age=[0]))
        head = _head(own["biomass_fleet"], table.index, own["biomass_start"], own["biomass_end"])
        fleets.append([*head, "-1 -1", *(f"1\t{row}" for row in _rows(table))])
    return fleets


def _head(name: xr.DataArray, years: pd.Index, start: xr.DataArray, end: xr.DataArray) -> list[str]:
    """SAM knows a fleet's name by its first letter, which must be from A to Z."""
    text = " ".join(re.sub('[#"]', "", str(name.item())).split())
    if not re.match("[A-Za-z]", text) or is_value(split(text)[0]):
        text = f"Fleet {text}".strip()
    return [text, _ends(years), f"1 1 {start.item()!r} {end.item()!r}"]


def _trimmed(array: xr.DataArray, cover: pd.DataFrame | None = None) -> pd.DataFrame:
    """The table over every year and age from its first value to its last, and over `cover`."""
    table = pd.DataFrame(array.transpose("year", "age").to_pandas())
    seen = table
    if table.notna().any(axis=None):
        seen = table.dropna(how="all").dropna(how="all", axis=1)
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
