"""The names and units that results carry into tables, files and figures."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxfish.control.problems.problem import Variable, variables

if TYPE_CHECKING:
    import pandas
    import xarray


class Labels(NamedTuple):
    model: str
    states: tuple[Variable, ...]
    controls: tuple[Variable, ...]
    value_unit: str
    parameter_units: tuple[tuple[str, str], ...]


def labels_of(problem: Any, states: int, controls: int) -> Labels:
    units = tuple((f.name, f.metadata.get("unit", "")) for f in dataclasses.fields(problem))
    names = variables(problem, states, controls)
    return Labels(type(problem).__name__, *names, problem.value_unit, units)


def tabulated(rows: Mapping[str, Mapping[str, Any]], index: str) -> "pandas.DataFrame":
    """A data frame from each row's numbers by column."""
    import pandas

    plain = {name: {k: np.asarray(v).item() for k, v in row.items()} for name, row in rows.items()}
    return pandas.DataFrame.from_dict(plain, orient="index").rename_axis(index)


def labelled(tables: Mapping[str, tuple], coordinates: Mapping[str, tuple]) -> "xarray.Dataset":
    """A dataset from (dimensions, values, unit) by name, and (values, unit) by dimension."""
    import xarray  # only here, so that the numerical layers run without it

    def entry(dimensions: Any, values: Any, unit: str) -> tuple:
        return dimensions, np.asarray(values), {"units": unit} if unit else {}

    return xarray.Dataset(
        {name: entry(*table) for name, table in tables.items()},
        {name: entry(name, *axis) for name, axis in coordinates.items()},
    )
