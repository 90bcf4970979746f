"""Read a user's table of stocks and catches, and write tables that spreadsheets open safely."""

import importlib.resources
import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxfish.core.errors import unknown_name
from jaxfish.core.model import Variable
from jaxfish.io import headers
from jaxfish.io.cells import Content, Row, Sheet, read_sheet
from jaxfish.io.files import FileError, PathLike, write_text
from jaxfish.io.numbers import Cell, is_missing, is_number, read_numbers, whole_number

_TOTALS = {"total", "totals", "sum", "mean", "average"}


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
) -> pd.DataFrame:
    """A column for each of `variables`, in its unit, from a CSV, TSV or xlsx file.

    Rows are indexed by year and sorted if there is a year column, and else by line.

    Args:
        columns: the file's header for a variable or for "year", where the names differ.
        units: the file's unit of mass, for all variables or by name, where headers give none.
        stock: which stock of an ICES Standard Graphs export, by the start of its code.
        decimal: "." or ",", where the numbers leave it in doubt.
        sheet: which sheet of a workbook, where several hold numbers.
    """
    wanted = [Variable(v) if isinstance(v, str) else v for v in variables]
    names = [variable.name for variable in wanted]
    units = dict.fromkeys(names, units) if isinstance(units, str) else dict(units or {})
    for name in (*(columns or {}), *units):
        if name not in (*names, "year"):
            raise unknown_name("variable", name, ["year", *names])
    source = read_sheet(path, sheet)
    titles = {name: (columns or {}).get(name, name) for name in ("year", *names)}
    header, rows = _header_and_rows(source, [titles[name] for name in names])
    rows = _one_stock(source, header, rows, stock)
    year = _position(source, header, titles["year"], required="year" in (columns or {}))
    positions = [_position(source, header, titles[name], required=True) or 0 for name in names]
    units_row, rows = _without_notes(source, header, rows, year, positions)

    cells = [
        Cell(row.line, str(header.cells[at]), _cell(row, at)) for row in rows for at in positions
    ]
    values = np.reshape(read_numbers(source, cells, decimal), (len(rows), len(names)))
    if not allow_negative and (values < 0).any():
        cell = cells[int(np.argmax(values.ravel() < 0))]
        problem = (
            f"{cell.content} in column {cell.column!r} is negative. If it is missing, write NA."
        )
        raise FileError(path, problem, cell.line)
    for i, (variable, at) in enumerate(zip(wanted, positions, strict=True)):
        unit = units.get(variable.name) or _stated_unit(header, units_row, rows[0], at)
        values[:, i] *= _conversion(variable, unit)
    if year is None:
        return pd.DataFrame(values, pd.Index([row.line for row in rows], name="line"), names)
    years = years_of(source, rows, year)
    return pd.DataFrame(values, pd.Index(years, name="year"), names).sort_index()


def barents_sea_history() -> pd.DataFrame:
    """ICES's stocks and catches for 1973-2005, in thousand tonnes (Aanestad 2009, Table 5.4)."""
    resource = importlib.resources.files("jaxfish") / "data" / "barents_sea_1973_2005.csv"
    with importlib.resources.as_file(resource) as path:
        return read_table(path, ["capelin", "cod", "herring", "capelin_catch", "cod_catch"])


def write_table(table: pd.DataFrame, path: PathLike) -> None:
    """Write CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def inert(cell: object) -> object:
        risky = isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell)
        return f"'{cell}" if risky else cell

    flat = table.reset_index(drop=not any(table.index.names))
    text = flat.map(inert).rename(columns=inert).to_csv(index=False, lineterminator="\n")
    write_text(text, path, "utf-8" if text.isascii() else "utf-8-sig")


def years_of(sheet: Sheet, rows: list[Row], position: int) -> list[int]:
    lines: dict[int, int] = {}
    for row in rows:
        year = whole_number(cell := _cell(row, position))
        if year is None:
            raise FileError(
                sheet.path, f"{cell!r} in column {position + 1} is not a year.", row.line
            )
        if year in lines:
            problem = f"the year {year} is a duplicate of line {lines[year]}."
            raise FileError(sheet.path, problem, row.line)
        lines[year] = row.line
    return list(lines)


def is_note(row: Row, width: int) -> bool:
    """Whether a row is a line of prose or a summary, such as stand below a table."""
    first = str(next(cell for cell in row.cells if cell != ""))
    if headers.squeezed(first) in _TOTALS:
        return True
    return width > 1 and not first[0].isdigit() and not any(map(_has_number, row.cells))


def _has_number(cell: Content) -> bool:
    return cell != "" and is_number(cell)


def _cell(row: Row, position: int) -> Content:
    return row.cells[position] if position < len(row.cells) else ""


def _header_and_rows(sheet: Sheet, titles: list[str]) -> tuple[Row, list[Row]]:
    def score(row: Row) -> tuple[int, bool]:
        bare = list(map(headers.without_brackets, row.cells[:200]))
        found = sum(any(headers.closeness(cell, title) for cell in bare) for title in titles)
        return found, len(row.cells) > 1 and not any(map(_has_number, row.cells))

    at = max(range(min(len(sheet.rows), 50)), key=lambda i: score(sheet.rows[i]))
    header = sheet.rows[at]
    rows = [row for row in sheet.rows[at + 1 :] if row.cells != header.cells]
    full = [row for row in rows if any(map(_has_number, row.cells))]
    # R leaves the column of row names without a header.
    if (
        full
        and all(len(r.cells) == len(header.cells) + 1 for r in full)
        and full[0].cells[0] == "1"
    ):
        header = Row(header.line, ["", *header.cells])
    return header, rows


def _position(sheet: Sheet, header: Row, title: str, required: bool) -> int | None:
    scores = [headers.closeness(cell, title) for cell in header.cells]
    best = [i for i, score in enumerate(scores) if score == max(scores) > 0]
    if len(best) > 1:
        both = " and ".join(f"{header.cells[i]!r} (column {i + 1})" for i in best)
        problem = f"{both} could each be {title!r}. Rename one, or choose with `column`."
        raise FileError(sheet.path, problem, header.line)
    if required and not best:
        present = ", ".join(repr(cell)[:40] for cell in header.cells[:30])
        problem = f"no column is called {title!r}. Map one of these with `column`: {present}."
        raise FileError(sheet.path, problem, header.line)
    return best[0] if best else None


def _one_stock(sheet: Sheet, header: Row, rows: list[Row], stock: str | None) -> list[Row]:
    keys = list(map(headers.squeezed, header.cells))
    at = next((keys.index(key) for key in ("fishstock", "stockkeylabel") if key in keys), None)
    if at is None:
        if stock is not None:
            raise FileError(sheet.path, "has no fishstock column to choose a stock from.")
        return rows
    codes = sorted({str(_cell(row, at)) for row in rows if not is_note(row, len(keys))})
    start = (stock or "").casefold()
    chosen = [code for code in codes if code.casefold() == start]
    chosen = chosen or [code for code in codes if code.casefold().startswith(start)]
    if len(chosen) != 1:
        problem = f"holds the stocks {', '.join((chosen or codes)[:20])}: choose one with `stock`."
        raise FileError(sheet.path, problem)
    return [row for row in rows if _cell(row, at) == chosen[0]]


def _without_notes(
    sheet: Sheet, header: Row, rows: list[Row], year: int | None, positions: list[int]
) -> tuple[Row | None, list[Row]]:
    """A row of units under the header, if there is one, and the rows of data."""
    units_row, width = None, len(header.cells)
    if rows and all(headers.tonnes_in(str(_cell(rows[0], at))) for at in positions):
        units_row, rows = rows[0], rows[1:]
    used = [*positions, *([] if year is None else [year])]
    rows = [row for row in rows if not all(is_missing(_cell(row, at)) for at in used)]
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


def _stated_unit(header: Row, units_row: Row | None, first: Row, at: int) -> str | None:
    if units_row is not None:
        return str(_cell(units_row, at))
    keys = list(map(headers.squeezed, header.cells))
    is_catch = headers.closeness(header.cells[at], "catch")
    for key in ("catcheslandingsunits", "units") if is_catch else ("stocksizeunits", "units"):
        if key in keys and not is_missing(unit := str(_cell(first, keys.index(key)))):
            return unit
    return headers.name_and_unit(header.cells[at])[1]


def _conversion(variable: Variable, unit: str | None) -> float:
    if unit is None or not variable.unit or unit == variable.unit:
        return 1.0
    given, needed = headers.tonnes_in(unit), headers.tonnes_in(variable.unit)
    if given is None or needed is None:
        raise ValueError(
            f"Cannot convert {variable.name} from {unit!r} to {variable.unit!r}. "
            "The known units are kg, tonnes and kt, with thousand or million in front."
        )
    return given / needed
