"""One Lowestoft data file: a table by year and age."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxfish.io.files import PathLike
from jaxfish.io.lowestoft.lines import MOST_FLEETS, TUNING_FLAG, Lines

_MATRIX, _ONE_ROW, _ONE_NUMBER, _BY_YEAR = 1, 2, 3, 5  # the format identifiers


class Table(NamedTuple):
    """`lines` declare the axes "year" and "age". Along a `constant` one, no value can differ."""

    values: pd.DataFrame
    lines: dict[str, int]
    constant: set[str]


def read_lowestoft_table(path: PathLike) -> pd.DataFrame:
    """Read one Lowestoft data file.

    Rows and columns that its header does not declare are dropped, with a `FileWarning`.

    Args:
        path: the file, which must not be a tuning file.

    Returns:
        The table, `(years, ages)`, in the file's unit and with NaN where a value is missing.
    """
    return table_in(Lines(path)).values


def table_in(lines: Lines) -> Table:
    lines.skip_title()
    (flag,) = lines.whole("a flag and a type code", 1)
    if TUNING_FLAG < flag <= TUNING_FLAG + MOST_FLEETS:
        raise lines.error("this is a tuning file: read it as part of its set.")
    years, at = lines.years(), {"year": lines.last}
    ages, at["age"] = lines.ages(), lines.last
    (form,) = lines.whole("a format identifier", 1)
    if form not in (_MATRIX, _ONE_ROW, _ONE_NUMBER, _BY_YEAR):
        raise lines.error(f"the format identifier is {form}, and not 1, 2, 3 or 5.")
    by_year, by_age = form in (_MATRIX, _BY_YEAR), form in (_MATRIX, _ONE_ROW)
    if by_age:
        _skip_row_of_ages(lines, ages, len(years) if by_year else 1)
    has_few_lines = 0 < len(lines.left) < len(years)
    if form == _BY_YEAR and has_few_lines and lines.next_width() > min(2, len(years) - 1):
        values = _values(lines, years[:1], len(years), "years").T  # the series runs along a line
    else:
        width, across = (len(ages), "ages") if by_age else (1, "format")
        values = _values(lines, years if by_year else years[:1], width, across)
    values = np.broadcast_to(values, (len(years), len(ages))).copy()
    table = pd.DataFrame(values, pd.Index(years, name="year"), pd.Index(ages, name="age"))
    return Table(table, at, {axis for axis, own in (("year", by_year), ("age", by_age)) if not own})


def _skip_row_of_ages(lines: Lines, ages: range, rows: int) -> None:
    labels = [str(age) for age in ages]
    if len(lines.left) > rows > 0 and len(ages) > 2:
        first = [token.rstrip("+") for token in lines.tokens(lines.left[0], 1)]
        if first[-len(ages) :] == labels and len(first) <= len(ages) + 1:
            lines.take("the first row")
            lines.warn("this row lists the ages, and was dropped.")


def _values(lines: Lines, labels: range, width: int, across: str) -> np.ndarray:
    start = lines.left[0].number if lines.left else None
    values = lines.rows(labels, width)
    if lines.starts_with_years(values, labels, start):
        if values.shape[1] == width:
            raise lines.error("the rows start with their year, and then are a value short.", start)
        values = values[:, 1:]
        lines.warn("the rows start with their year. That column was dropped.", start)
    values, surplus = values[:, :width], values[:, width:]
    if surplus.shape[1] == 1 and (surplus[:, 0] == labels).all():
        lines.warn("the rows end with their year. That column was dropped.", start)
    elif (surplus > 0).any() and not (width == 1 and (surplus == values).all()):
        lines.warn(
            f"the rows have {width + surplus.shape[1]} values, and the header's {across} call for "
            f"{width}. The rest were dropped: correct the header if they belong.",
            start,
        )
    lines.drop_surplus_rows(labels, repeats=values[0] if len(labels) == 1 else None)
    return values
