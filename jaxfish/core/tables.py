"""Results as labelled tables. pandas and xarray are loaded only when one is made."""

from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    import pandas
    import xarray


def free_name(name: str, taken: Collection[str]) -> str:
    """`name`, with an underscore after it if a user's name for a stock has met another name."""
    return free_name(f"{name}_", taken) if name in taken else name


def tabulated(rows: Mapping[str, Mapping[str, object]], index: str) -> "pandas.DataFrame":
    """A data frame from each row's numbers by column."""
    import pandas

    plain = {name: {k: np.asarray(v).item() for k, v in row.items()} for name, row in rows.items()}
    return pandas.DataFrame.from_dict(plain, orient="index").rename_axis(index)


def labelled(tables: Mapping[str, tuple], coordinates: Mapping[str, tuple]) -> "xarray.Dataset":
    """A dataset from (dimensions, values, unit) by name, and (values, unit) by dimension."""
    import xarray  # only here, so that the numerical layers run without it

    def entry(dimensions: str | Sequence[str], values: ArrayLike, unit: str) -> tuple:
        return dimensions, np.asarray(values), {"units": unit} if unit else {}

    return xarray.Dataset(
        {name: entry(*table) for name, table in tables.items()},
        {name: entry(name, *axis) for name, axis in coordinates.items()},
    )
