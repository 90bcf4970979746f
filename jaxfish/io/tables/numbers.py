"""Numbers as people write them, with the decimal mark worked out from the whole table."""

import math
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from jaxfish.io.files import FileError
from jaxfish.io.tables.cells import Content, Formula, Row, Sheet
from jaxfish.io.tables.headers import is_total

CALENDAR_YEARS = range(1800, 2200)  # a column of other numbers is not taken for years unasked
_MISSING = {"", *"na n/a #n/a n.a. nan null none - -- — . .. ...".split()}
_PATTERNS = {
    mark: re.compile(
        rf"[+-]?(\d+|[1-9]\d{{0,2}}(?P<gap>[ '{other}])\d{{3}}((?P=gap)\d{{3}})*"
        rf"|[1-9]\d?(,\d\d)+,\d{{3}}|(?=[{mark}]\d))([{mark}]\d*)?([eEdD][+-]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_AS_PYTHON = {mark: str.maketrans(f"{mark}dD", ".ee", f" '{other}") for mark, other in (".,", ",.")}
_LOOKALIKES = str.maketrans({"−": "-", "–": "-", "’": "'"})
_LONGEST = 60  # characters in a number, which bounds the patterns' time


class Cell(NamedTuple):
    line: int
    column: str
    content: Content

    @property
    def text(self) -> str:
        return str(self.content)


def is_missing(content: Content) -> bool:
    return isinstance(content, str) and _plain(content).casefold() in _MISSING


def is_number(content: Content) -> bool:
    if isinstance(content, Formula) or not isinstance(content, str):
        return True
    return not math.isnan(plain_number(content))


def is_note(row: Row, width: int) -> bool:
    """Whether a row is a line of prose or a summary, such as stand below a table."""
    first = str(next(cell for cell in row.cells if cell != ""))
    if is_total(first):
        return True
    return width > 1 and not first[0].isdigit() and not any(map(is_number, row.cells))


def whole_number(content: Content) -> int | None:
    """A year or an age, also as 1990.0, "1,990", 2001* or 10+."""
    if not isinstance(content, str):
        return int(content) if float(content).is_integer() else None
    if date := re.fullmatch(r"(\d{4})-(01-01|12-31)( 00:00:00)?", content):
        return int(date[1])  # a spreadsheet's idea of a year
    if re.fullmatch(r"\d(\.\d*)?[eE]\+?0*\d", content, re.ASCII):
        return whole_number(float(content))
    found = re.fullmatch(r"(\d[ ,.']\d{3}|\d{1,6})([.,]0{1,2})?\+?\**", _plain(content), re.ASCII)
    return int(re.sub(r"\D", "", found[1])) if found else None


def read_numbers(sheet: Sheet, cells: Sequence[Cell], decimal: str | None) -> list[float]:
    """Each cell as a float, NaN if it is missing."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    texts = [c for c in cells if isinstance(c.content, str) and not is_missing(c.content)]
    for cell in texts:
        if isinstance(cell.content, Formula):
            raise _refusal(sheet, cell, Formula.PROBLEM)
        if not is_number(cell.content):
            raise _refusal(sheet, cell, "is not a number. Correct it, or write NA.")
    mark = decimal or _decimal_mark(sheet, texts)

    def number(cell: Cell) -> float:
        if is_missing(cell.content):
            return math.nan
        value = (
            read_number(cell.content, mark)
            if isinstance(cell.content, str)
            else float(cell.content)
        )
        if value is None:
            raise _refusal(sheet, cell, f"does not go with the decimal mark {mark!r} of the rest.")
        if math.isinf(value):
            raise _refusal(sheet, cell, "is too large.")
        return value

    return list(map(number, cells))


def _decimal_mark(sheet: Sheet, cells: list[Cell]) -> str:
    readings = [(cell, read_number(cell.text, "."), read_number(cell.text, ",")) for cell in cells]
    points = sum(comma is None for _, _, comma in readings)
    commas = sum(point is None for _, point, _ in readings)
    if points or commas:
        return "." if points >= commas else ","
    doubtful = [cell for cell, point, comma in readings if point != comma]
    marks = {"." if "." in cell.text else "," for cell in doubtful}
    if not doubtful or (marks == {"."} and sheet.delimiter in (",", " ")):
        return "."
    # No program writes 793 and 2.250 in one column unless the mark separates thousands.
    bare = {cell.column for cell, point, _ in readings if cell.text.isdigit() and point}
    if len(marks) == 1 and any(c.text.endswith("0") and c.column in bare for c in doubtful):
        return "," if marks == {"."} else "."
    problem = "could have a decimal mark or a thousands separator. Set `decimal` to '.' or ','."
    problem += " Or store the cells as numbers, and not as text." * (sheet.delimiter is None)
    raise _refusal(sheet, doubtful[0], problem)


def plain_number(content: Content) -> float:
    """For a time or the like, in which a point is a decimal mark if it can be. Else NaN."""
    if not isinstance(content, str):
        return float(content)
    for mark in ".,":
        if (number := read_number(content, mark)) is not None:
            return number
    return math.nan


def read_number(text: str, mark: str) -> float | None:
    """With this decimal `mark`. Fortran programs write an exponent with a D."""
    text = _plain(text)
    if len(text) > _LONGEST or not _PATTERNS[mark].fullmatch(text) or text.count(mark) > 1:
        return None
    return float(text.translate(_AS_PYTHON[mark]))


def _plain(text: str) -> str:
    if text.isascii():
        return text
    # Compatibility forms cover narrow spaces and full-width digits, but would make 10² into 102.
    if any(unicodedata.category(letter) == "No" for letter in text):
        return text
    return unicodedata.normalize("NFKC", text).translate(_LOOKALIKES)


def _refusal(sheet: Sheet, cell: Cell, problem: str) -> FileError:
    return FileError(
        sheet.path, f"{cell.text[:40]!r} in column {cell.column!r} {problem}", cell.line
    )
