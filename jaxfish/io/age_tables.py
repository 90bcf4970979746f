"""Tables by year and age in CSV, TSV or xlsx."""

import re

import numpy as np
import pandas as pd

from jaxfish.io.cells import Content, Row, read_sheet
from jaxfish.io.files import FileError, PathLike
from jaxfish.io.numbers import Cell, read_numbers, whole_number
from jaxfish.io.tables import is_note

_OLDEST = 200  # a label above this is a year


def read_age_table(
    path: PathLike, *, decimal: str | None = None, sheet: str | None = None
) -> pd.DataFrame:
    """A table with years down and ages across, or the other way round, as years by ages.

    The first column labels the rows. Labels may read like 3, "age 3", "X3" or "15+". Negative
    numbers are missing, as in Lowestoft files.
    """
    source = read_sheet(path, sheet)
    filled = sorted({i for row in source.rows for i, cell in enumerate(row.cells) if cell != ""})
    rows = [Row(line, [cells[i] for i in filled if i < len(cells)]) for line, cells in source.rows]
    at = next((i for i, row in enumerate(rows[:50]) if _is_header(row)), None)
    if at is None:
        raise FileError(path, "has no header row that lists ages or years.", rows[0].line)
    header, rows = rows[at], [row for row in rows[at + 1 :] if row.cells != rows[at].cells]
    titles = header.cells[1:] if _label(header.cells[0]) is None else header.cells
    while rows and is_note(rows[-1], len(titles) + 1):
        rows.pop()
    if not rows:
        raise FileError(path, "there are no rows of numbers under the header.", header.line)
    cells = []
    lines: dict[int, int] = {}
    for row in rows:
        label = _label(row.cells[0])
        if label is None or label in lines:
            problem = "is not a year or an age" if label is None else f"repeats line {lines[label]}"
            raise FileError(path, f"{row.cells[0]!r} in column 1 {problem}.", row.line)
        if len(row.cells) > len(titles) + 1 or (
            source.delimiter == " " and len(row.cells) <= len(titles)
        ):
            raise FileError(
                path, f"has {len(row.cells) - 1} values under {len(titles)} headers.", row.line
            )
        lines[label] = row.line
        padded = [*row.cells[1:], *[""] * len(titles)]
        cells += [
            Cell(row.line, str(title), cell) for title, cell in zip(titles, padded, strict=False)
        ]
    values = np.reshape(read_numbers(source, cells, decimal), (len(rows), -1))
    table = pd.DataFrame(
        np.where(values < 0, np.nan, values), list(lines), list(map(_label, titles))
    )
    table = table.T if table.columns.min() > _OLDEST else table
    if table.columns.max() > _OLDEST or table.columns.has_duplicates or table.index.has_duplicates:
        raise FileError(
            path, "the labels are not distinct years one way and ages the other.", header.line
        )
    return table.sort_index().sort_index(axis=1).rename_axis(index="year", columns="age")


def _label(cell: Content) -> int | None:
    if isinstance(cell, str):
        cell = re.sub(
            r"^(age|alder|year|[axy])[\s_.]*|\s*(plus|\.)$", "", cell, flags=re.IGNORECASE
        )
    return whole_number(cell)


def _is_header(row: Row) -> bool:
    labels = [label for label in map(_label, row.cells[1:]) if label is not None]
    if len(labels) != len(row.cells) - 1 or len(labels) < 2:
        return False
    first = _label(row.cells[0])
    return first is None or first + 1 == labels[0]
