"""Read a user's table of stocks and catches, and write tables that spreadsheets open safely."""

import importlib.resources
import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxfish.core.errors import unknown_name
from jaxfish.core.model import Variable
from jaxfish.core.units import tonnes_in
from jaxfish.io.files import FileError, PathLike, write_text
from jaxfish.io.tables import headers, standard_graphs
from jaxfish.io.tables.cells import HEADER_WITHIN, Row, Sheet, over_row_names, read_sheet
from jaxfish.io.tables.columns import filled_column
from jaxfish.io.tables.numbers import (
    Cell,
    is_missing,
    is_note,
    is_number,
    read_numbers,
)
from jaxfish.io.tables.stocks import key_columns, one_stock
from jaxfish.io.tables.times import Timetable, year_column
from jaxfish.io.tables.units import Layout, converted

# Bounds on the time that a huge file takes: rows searched for a unit, and cells for a header.
_MOST_NOTES, _MOST_TITLES = 100, 200


def read_table(
    path: PathLike,
    variables: Sequence[Variable | str],
    *,
    columns: Mapping[str, str] | None = None,
    units: Mapping[str, str] | str | None = None,
    stock: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    allow_negative: bool = False,
    assessment: str | int | None = None,
) -> pd.DataFrame:
    """Read series such as stocks and catches from a CSV, TSV or xlsx file.

    Args:
        path: the file.
        variables: the columns to read, as names or as a model's `Variable`s with their units.
        columns: the file's header for a variable or for "year", where the names differ. A series
            with times of its own has their header under a name such as "index_time".
        units: the file's unit of mass, for all variables or by name. It overrules the headers.
        stock: whose rows to read, by the start of its name, if a column names stocks or species.
        decimal: "." or ",", where the numbers leave it in doubt.
        sheet: which sheet of a workbook, where several hold numbers.
        allow_negative: if False, a negative number is refused.
        assessment: which of an export's several assessments of the stock, by its year, purpose,
            key or component, or several of those with commas. By default the latest advice.

    Returns:
        A column for each variable, in its unit, with NaN where a value is missing. Rows are indexed
            by year and sorted if there is a year column, and else by line. An index keeps any
            fractions of its years, and then has rows of its own.
    """
    wanted = [Variable(v) if isinstance(v, str) else v for v in variables]
    names = [variable.name for variable in wanted]
    for_all, by_name = (units, {}) if isinstance(units, str) else (None, units or {})
    for name in (*(columns or {}), *by_name):
        if name not in (*names, "year", *(f"{own}_time" for own in names)):
            raise unknown_name("variable", name, ["year", *names])
    source = read_sheet(path, sheet)
    titles = {name: (columns or {}).get(name, name) for name in names}
    header, rows = header_and_rows(source, list(titles.values()))
    keys = key_columns(header, rows)
    rows = one_stock(source, header, rows, keys, stock)
    # A column of names that is called "stock" must not be taken for the biomass.
    names_of_stocks = {at for at in keys if headers.closeness(header.cells[at], "biomass")}
    header = Row(
        header.line, ["" if at in names_of_stocks else c for at, c in enumerate(header.cells)]
    )
    year = year_column(source, header, (columns or {}).get("year"))
    chosen = None if assessment is None else str(assessment)
    rows = standard_graphs.one_assessment(source, header, rows, year, chosen)
    positions = [filled_column(source, header, rows, titles[name]) for name in names]
    units_row, rows = _without_notes(source, header, rows, year, positions)

    cells = [Cell(row.line, str(header.cells[at]), row.at(at)) for row in rows for at in positions]
    values = np.reshape(read_numbers(source, cells, decimal), (len(rows), len(names)))
    if not allow_negative and (values < 0).any():
        cell = cells[int(np.argmax(values.ravel() < 0))]
        problem = (
            f"{cell.content} in column {cell.column!r} is negative. If it is missing, write NA."
        )
        raise FileError(path, problem, cell.line)
    notes = [row for row in source.rows if row.line < header.line or row.line > rows[-1].line]
    layout = Layout(path, header, units_row, rows, notes[:_MOST_NOTES])
    values = converted(layout, values, list(zip(wanted, positions, strict=True)), for_all, by_name)
    timetable = Timetable(source, header, rows, dict(zip(names, positions, strict=True)))
    clocks = timetable.clocks(year, columns or {})
    if any(clock.year is None for clock in clocks.values()):
        return pd.DataFrame(values, pd.Index([row.line for row in rows], name="line"), names)
    times = [timetable.times(name, clocks[name]) for name in names]
    return _by_time(dict(zip(names, map(pd.Series, values.T, times), strict=True)))


def _by_time(series: dict[str, pd.Series]) -> pd.DataFrame:
    """One row for each time that any of them has."""
    table = pd.DataFrame({name: own[own.index.notna()] for name, own in series.items()})
    is_yearly = (table.index % 1 == 0).all()
    return table.set_axis(
        table.index.astype(int if is_yearly else float).rename("year")
    ).sort_index()


def barents_sea_history() -> pd.DataFrame:
    """ICES's stocks and catches in the Barents Sea for 1973-2005 (Aanestad 2009, Table 5.4).

    Returns:
        The columns `capelin`, `cod`, `herring`, `capelin_catch` and `cod_catch`, by year, in
            thousand tonnes.
    """
    resource = importlib.resources.files("jaxfish") / "data" / "barents_sea_1973_2005.csv"
    with importlib.resources.as_file(resource) as path:
        return read_table(path, ["capelin", "cod", "herring", "capelin_catch", "cod_catch"])


def write_table(table: pd.DataFrame, path: PathLike) -> None:
    """Write CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe.

    Args:
        table: its index is written too, if it has a name.
        path: the file, which is written whole or not at all.
    """

    def inert(cell: object) -> object:
        risky = isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell)
        return f"'{cell}" if risky else cell

    flat = table.reset_index(drop=not any(table.index.names))
    text = flat.map(inert).rename(columns=inert).to_csv(index=False, lineterminator="\n")
    write_text(text, path, "utf-8" if text.isascii() else "utf-8-sig")


def header_and_rows(sheet: Sheet, titles: list[str]) -> tuple[Row, list[Row]]:
    """The row that has the most of `titles`, and the rows below that do not repeat it."""

    def score(row: Row) -> tuple[int, bool]:
        bare = list(map(headers.without_brackets, row.cells[:_MOST_TITLES]))
        found = sum(any(headers.closeness(cell, title) for cell in bare) for title in titles)
        return found, len(row.cells) > 1 and not any(map(is_number, row.cells))

    at = max(range(min(len(sheet.rows), HEADER_WITHIN)), key=lambda i: score(sheet.rows[i]))
    header = sheet.rows[at]
    rows = [row for row in sheet.rows[at + 1 :] if row.cells != header.cells]
    full = [row for row in rows if any(map(is_number, row.cells))]
    return over_row_names(header, full), rows


def _without_notes(
    sheet: Sheet, header: Row, rows: list[Row], year: int | None, positions: list[int]
) -> tuple[Row | None, list[Row]]:
    """A row of units under the header, if there is one, and the rows of data."""
    units_row, width = None, len(header.cells)
    first = [rows[0].at(at) for at in positions if not is_missing(rows[0].at(at))] if rows else []
    if first and all(tonnes_in(str(cell)) for cell in first):
        units_row, rows = rows[0], rows[1:]
    used = [*positions, *([] if year is None else [year])]
    rows = [row for row in rows if not all(is_missing(row.at(at)) for at in used)]
    while rows and is_note(rows[-1], width):
        rows = rows[:-1]
    if not rows:
        raise FileError(sheet.path, "there are no rows of numbers under the header.", header.line)
    for row in rows:
        if len(row.cells) > width and sheet.delimiter is not None:
            problem = f"has {len(row.cells)} cells under {width} headers. Is a number split in two?"
            raise FileError(sheet.path, problem, row.line)
        if len(row.cells) < width and sheet.delimiter == " ":
            raise FileError(sheet.path, "a cell is absent. If it is missing, write NA.", row.line)
    return units_row, rows
