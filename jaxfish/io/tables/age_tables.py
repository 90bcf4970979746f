"""Tables by year and age in CSV, TSV or xlsx, wide or long."""

import re

import numpy as np
import pandas as pd

from jaxfish.io.files import FileError, PathLike, warn_of
from jaxfish.io.tables import headers
from jaxfish.io.tables.cells import HEADER_WITHIN, Content, Row, Sheet, over_row_names, read_sheet
from jaxfish.io.tables.numbers import (
    CALENDAR_YEARS,
    Cell,
    is_note,
    is_number,
    read_numbers,
    whole_number,
)
from jaxfish.io.tables.stocks import key_columns, one_stock

_OLDEST = 200  # a label above this is a year
_PLUS_GROUP = re.compile(r"\+|\+? ?(gp|grp|group|pg|plus ?_?(gp|group)?)\.?\+?", re.IGNORECASE)
_VALUE_HEADERS = ("data", "value")  # as FLR and the tidyverse call the values of a long table


def read_age_table(
    path: PathLike,
    *,
    decimal: str | None = None,
    sheet: str | None = None,
    column: str | None = None,
    stock: str | None = None,
) -> pd.DataFrame:
    """Read a table by year and age from a CSV, TSV or xlsx file.

    It may have either the ages or the years across, or the columns year, age and a value. Labels
    may read like 3, "age 3", "X3", "15+" or "+gp". Totals are dropped.

    Args:
        path: the file.
        decimal: "." or ",", where the numbers leave it in doubt.
        sheet: which sheet of a workbook, where several hold numbers.
        column: the header of the values, in a long table that has several.
        stock: whose rows to read, by the start of its name, if a column names stocks or species.

    Returns:
        The table, `(years, ages)`. Missing values are NaN, and so are negative ones, as in
            Lowestoft files.
    """
    source = read_sheet(path, sheet)
    filled = sorted({i for row in source.rows for i, cell in enumerate(row.cells) if cell != ""})
    rows = [Row(line, [cells[i] for i in filled if i < len(cells)]) for line, cells in source.rows]
    rows = _without_row_numbers(_of_one_stock(source, rows, stock))
    long = next((at for at, row in enumerate(rows[:HEADER_WITHIN]) if _year_and_age(row)), None)
    if long is None and column is not None:
        raise FileError(path, "has no columns called year and age, so `column` does not apply.")
    at = _header_of_wide(path, rows) if long is None else long
    header, rows = rows[at], [row for row in rows[at + 1 :] if row.cells != rows[at].cells]
    rows = [row for row in rows if not _is_caption(row)]
    while rows and is_note(rows[-1], len(header.cells) + 1):
        rows.pop()
    if not rows:
        raise FileError(path, "there are no rows of numbers under the header.", header.line)
    if long is None:
        table = _wide(source, header, rows, decimal)
    else:
        table = _long(source, header, rows, decimal, column)
    if table.columns.max() > _OLDEST or table.columns.has_duplicates or table.index.has_duplicates:
        problem = "the labels are not distinct years one way and ages the other."
        raise FileError(path, problem, header.line)
    table = table.where(table >= 0).sort_index().sort_index(axis=1)
    if any(axis.max() <= _OLDEST and (np.diff(axis) != 1).any() for axis in table.axes):
        problem = "the ages or the years have gaps. Does the first column hold labels?"
        warn_of(path, problem, header.line)
    return table.rename_axis(index="year", columns="age")


def _of_one_stock(source: Sheet, rows: list[Row], stock: str | None) -> list[Row]:
    """Those of the `stock`, without the columns that name it."""
    for at, header in enumerate(rows[:HEADER_WITHIN]):
        is_header = _year_and_age(header) or _count_of_labels(header)
        if is_header and (keys := key_columns(header, rows[at + 1 :])):
            below = [row for row in rows[at + 1 :] if row.cells != header.cells]
            own = [header, *one_stock(source, header, below, keys, stock)]
            return [Row(n, [c for i, c in enumerate(cells) if i not in keys]) for n, cells in own]
        if is_header:
            break
    return one_stock(source, rows[0], rows, [], stock)


def _without_row_numbers(rows: list[Row]) -> list[Row]:
    """R and pandas put them first, under no header, even where a column of years follows."""
    corner, second = rows[0].at(0), rows[0].at(1)
    counts = len(rows) > 1 and whole_number(rows[1].at(0)) in (0, 1)
    if corner == "" and counts and any(headers.closeness(second, name) for name in ("year", "age")):
        return [Row(line, cells[1:]) for line, cells in rows if cells[1:]]
    return rows


def _wide(source: Sheet, header: Row, rows: list[Row], decimal: str | None) -> pd.DataFrame:
    titles = header.cells[1:] if _label(header.cells[0]) is None else header.cells
    if re.search("yearclass|cohort", headers.squeezed(header.cells[0])):
        raise FileError(source.path, "is by year class: give it by year and age.", header.line)
    kept = [
        at for at, title in enumerate(titles) if _is_title(title) and not headers.is_total(title)
    ]
    across = _labels(source, [Row(header.line, [titles[at]]) for at in kept], 0)
    _require_labels(source, header, rows, len(titles), has_years_across=min(across) > _OLDEST)
    lines: dict[int, int] = {}
    for row, label in zip(rows, _labels(source, rows, 0), strict=True):
        if label in lines:
            problem = f"{row.cells[0]!r} in column 1 repeats line {lines[label]}."
            raise FileError(source.path, problem, row.line)
        _require_width(source, row, len(titles) + 1)
        lines[label] = row.line
    cells = [Cell(row.line, str(titles[at]), row.at(at + 1)) for row in rows for at in kept]
    values = np.reshape(read_numbers(source, cells, decimal), (len(rows), -1))
    table = pd.DataFrame(values, list(lines), across)
    return table.T if table.columns.min() > _OLDEST else table


def _require_labels(
    source: Sheet, header: Row, rows: list[Row], values: int, has_years_across: bool
) -> None:
    """Unless its header says so, the first column must look like the ages or the years."""
    wanted = "age" if has_years_across else "year"
    if wanted in headers.squeezed(header.cells[0]) and _label(header.cells[0]) is None:
        return
    labels = [label for row in rows if (label := _label(row.at(0))) is not None]
    could_be = range(_OLDEST + 1) if has_years_across else CALENDAR_YEARS
    has_no_corner = _label(header.cells[0]) is not None
    is_a_value_short = has_no_corner and all(len(row.cells) <= values for row in rows)
    if headers.closeness(header.cells[0], wanted) or (
        labels and set(labels) <= set(could_be) and not is_a_value_short
    ):
        return
    problem = (
        f"has no column of {wanted}s: the first starts with {rows[0].at(0)!r}. Add one, under the "
        f"header {wanted!r}."
    )
    raise FileError(source.path, problem, rows[0].line)


def _long(
    source: Sheet, header: Row, rows: list[Row], decimal: str | None, column: str | None
) -> pd.DataFrame:
    header = over_row_names(header, rows)
    for row in rows:
        _require_width(source, row, len(header.cells))
    year, age = _year_and_age(header)
    at = _value_column(source, header, rows, (year, age), column)
    keys = list(zip(_labels(source, rows, year), _labels(source, rows, age), strict=True))
    lines: dict[tuple[int, int], int] = {}
    for row, key in zip(rows, keys, strict=True):
        if lines.setdefault(key, row.line) != row.line:
            problem = f"age {key[1]} in {key[0]} repeats line {lines[key]}: keep one row for each."
            raise FileError(source.path, problem, row.line)
    cells = [Cell(row.line, str(header.cells[at]), row.at(at)) for row in rows]
    series = pd.Series(read_numbers(source, cells, decimal), pd.MultiIndex.from_tuples(keys))
    return series.unstack()


def _value_column(
    source: Sheet, header: Row, rows: list[Row], keys: tuple[int, ...], column: str | None
) -> int:
    names = {at: headers.squeezed(cell) for at, cell in enumerate(header.cells) if at not in keys}
    wanted = _VALUE_HEADERS if column is None else (headers.squeezed(column),)
    found = [at for at, name in names.items() if name in wanted]
    if not found and column is None:
        found = [
            at for at, name in names.items() if name and any(is_number(r.at(at)) for r in rows)
        ]
    if len(found) != 1:
        titles = ", ".join(repr(header.cells[at]) for at in names if names[at]) or "no other"
        problem = f"has year, age and {titles}: name the one column of values with `column`."
        raise FileError(source.path, problem, header.line)
    return found[0]


def _year_and_age(row: Row) -> tuple[int, ...]:
    """Where a long table's header has these two, and else nothing."""
    found = [
        [at for at, cell in enumerate(row.cells) if headers.closeness(cell, name)]
        for name in ("year", "age")
    ]
    is_wide = len(row.cells) < 3 or any(_label(cell) is not None for cell in row.cells)
    return (found[0][0], found[1][0]) if all(found) and not is_wide else ()


def _header_of_wide(path: PathLike, rows: list[Row]) -> int:
    """The row of labels above the numbers. A title may hold a number too, so the widest counts."""
    candidates = []
    for at, row in enumerate(rows[:HEADER_WITHIN]):
        first, second = _label(row.at(0)), _label(row.at(1))
        if first is None or first + 1 == second:
            candidates.append(at)
        if first is not None and (first + 1 == second or any(map(is_number, row.cells[1:]))):
            break
    if not candidates or max(len(rows[at].cells) for at in candidates) < 2:
        raise FileError(path, "has no header row that lists ages or years.", rows[0].line)
    at = max(candidates, key=lambda at: (_count_of_labels(rows[at]), len(rows[at].cells), at))
    for number, cell in enumerate(rows[at].cells[1:], 2):
        is_remark = not any(is_number(row.at(number - 1)) for row in rows[at + 1 :])
        if not (_is_title(cell) or is_remark):
            problem = f"the header {cell!r} in column {number} is not an age or a year."
            raise FileError(path, problem, rows[at].line)
    if not _count_of_labels(rows[at]):
        raise FileError(path, "has no header row that lists ages or years.", rows[at].line)
    return at


def _is_caption(row: Row) -> bool:
    """A row that only names the axis below it, as XSA prints one."""
    return len(row.cells) == 1 and headers.squeezed(row.cells[0]) in ("age", "year")


def _count_of_labels(row: Row) -> int:
    return sum(_label(cell) is not None for cell in row.cells[1:])


def _is_title(cell: Content) -> bool:
    return _label(cell) is not None or _is_plus_group(cell) or headers.is_total(cell)


def _labels(source: Sheet, rows: list[Row], at: int) -> list[int]:
    """The years or ages in one column. A bare plus group follows the oldest age."""
    labels = [_label(row.at(at)) for row in rows]
    oldest = max((label for label in labels if label is not None), default=_OLDEST)
    for row, label in zip(rows, labels, strict=True):
        if label is None and not (_is_plus_group(row.at(at)) and oldest < _OLDEST):
            problem = f"{row.at(at)!r} in column {at + 1} is not a year or an age."
            raise FileError(source.path, problem, row.line)
    return [oldest + 1 if label is None else label for label in labels]


def _label(cell: Content) -> int | None:
    if isinstance(cell, str):
        around = r"^(age|alder|year|[axy])[\s_.]*|\s*(plus|\.|\+ ?gp|wr)$"
        cell = re.sub(around, "", cell, flags=re.IGNORECASE)
    return whole_number(cell)


def _is_plus_group(cell: Content) -> bool:
    return bool(_PLUS_GROUP.fullmatch(str(cell).removeprefix("X.")))


def _require_width(source: Sheet, row: Row, width: int) -> None:
    if len(row.cells) > width or (source.delimiter == " " and len(row.cells) < width):
        problem = f"has {len(row.cells) - 1} values under {width - 1} headers."
        raise FileError(source.path, problem, row.line)
