"""A CSV, TSV or xlsx file as rows of cells."""

import collections
import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

from jaxfish.io.files import MOST_BYTES, FileError, PathLike, read_bytes, read_text

HEADER_WITHIN = 50  # rows; titles and notes may come before the header
_MOST_ROWS, _MOST_COLUMNS, _MOST_CELLS = 100_000, 1000, 2_000_000
_OLD_EXCEL, _ZIP = b"\xd0\xcf\x11\xe0", b"PK\x03\x04"  # their first bytes; an xlsx file is a zip
_SNIFFED_TEXT, _SNIFFED_LINES = 50_000, 60  # characters and lines that show the delimiter
_MOST_BREAKS = 5  # in one cell; with more, a stray quotation mark has swallowed rows
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200c\u200d\u200e\u200f\u2060\u00ad\ufeff"))
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])")  # and not a spreadsheet's error, such as #REF!

Content: TypeAlias = str | int | float  # trimmed text, or a spreadsheet's number
_Lines: TypeAlias = Iterator[tuple[int, Sequence[object]]]  # each row's line number and cells


class Formula(str):
    """A workbook's formula that was never calculated."""

    PROBLEM = "is a formula with no saved value. Open the workbook in a spreadsheet, and save it."


class Row(NamedTuple):
    line: int
    cells: list[Content]

    def at(self, position: int) -> Content:
        return self.cells[position] if position < len(self.cells) else ""

    def listed(self) -> str:
        """The first cells, cut short, for a message."""
        return ", ".join(repr(cell)[:40] for cell in self.cells[:30])


class Sheet(NamedTuple):
    """The rows that are not empty or comments. `delimiter` is None for a workbook."""

    path: PathLike
    rows: list[Row]
    delimiter: str | None


def read_sheet(path: PathLike, sheet: str | None = None) -> Sheet:
    start = read_bytes(path)[:4]
    if start == _OLD_EXCEL:
        raise FileError(path, "is an old or encrypted Excel file: save it as .xlsx or .csv.")
    source, delimiter = (_workbook(path, sheet), None) if start == _ZIP else _text(path)
    rows: list[Row] = []
    total = 0
    for line, raw in source:
        total += len(raw) + 1
        cells = [_tidy(cell) for cell in raw]
        while cells and cells[-1] == "":
            cells.pop()
        if cells and not (rows and _COMMENT.match(str(cells[0]))):
            rows.append(Row(line, cells))
        if len(rows) > _MOST_ROWS or len(cells) > _MOST_COLUMNS or total > _MOST_CELLS:
            limits = f"{_MOST_ROWS:,} rows, {_MOST_COLUMNS:,} columns or {_MOST_CELLS:,} cells"
            raise FileError(path, f"is past the limit of {limits}.")
    if not rows:
        raise FileError(path, "is empty.")
    return Sheet(path, rows, delimiter)


def over_row_names(header: Row, rows: Sequence[Row]) -> Row:
    """`header`, with an empty cell in front if `rows` start with R's names, which have none."""
    are_wider = all(len(row.cells) == len(header.cells) + 1 for row in rows)
    if rows and rows[0].cells[0] == "1" and are_wider:
        return Row(header.line, ["", *header.cells])
    return header


def _tidy(cell: object) -> Content:
    if isinstance(cell, int | float | Formula) and not isinstance(cell, bool):
        return cell
    text = "" if cell is None else str(cell).translate(_INVISIBLE).strip()
    return re.sub(r'^="(.*)"$|^\'(.*)$', lambda found: found[1] or found[2] or "", text)


def _text(path: PathLike) -> tuple[_Lines, str]:
    text = read_text(path)
    if declared := re.match(r'"?sep=(.)"?[ \t]*\n', text, re.IGNORECASE):
        delimiter, text = declared[1], "\n" + text[declared.end() :]
    else:
        lines = [line for line in text[:_SNIFFED_TEXT].split("\n") if line.strip()]
        delimiter = _delimiter(lines[:_SNIFFED_LINES])
    if delimiter == " ":
        text = "\n".join(line.strip() for line in text.split("\n"))

    def rows() -> _Lines:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        line = 1
        try:
            for cells in reader:
                if any(cell.count("\n") > _MOST_BREAKS for cell in cells):
                    raise FileError(path, "a quotation mark is never closed.", line)
                yield line, cells
                line = reader.line_num + 1
        except csv.Error as error:
            raise FileError(path, f"cannot be split into cells ({error}).", line) from None

    return rows(), delimiter


def _delimiter(lines: list[str]) -> str:
    """The mark that splits most lines alike. Commas also occur in numbers, so they lose ties."""
    lines = [re.sub(r'"[^"]*"|(?<=,)\t', "", line) for line in lines]  # tabs may pad commas

    def regularity(mark: str) -> int:
        counts = collections.Counter(line.count(mark) for line in lines if mark in line)
        return max(counts.values(), default=0)

    for mark in "\t;|":
        if 2 * sum(mark in line for line in lines) > len(lines):
            return mark
    best = max("\t;|,", key=regularity)
    spaced = sum(bool(re.search(r"\d +[-\d]", line)) for line in lines)
    return " " if spaced > 2 * regularity(best) else best


def _workbook(path: PathLike, name: str | None) -> _Lines:
    import openpyxl

    try:
        content = io.BytesIO(read_bytes(path))
        archive = zipfile.ZipFile(content)
        if sum(entry.file_size for entry in archive.infolist()) > 2 * MOST_BYTES:
            raise FileError(path, f"unpacks to more than {2 * MOST_BYTES // 10**6} MB.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles, which do not matter here
            book = openpyxl.load_workbook(content, read_only=True, data_only=True)
            sheet = _chosen_sheet(path, book, name)
            parts = [archive.read(name) for name in archive.namelist() if name.endswith(".xml")]
            written = sheet
            if any(re.search(rb"<(\w+:)?f[ >]", part) for part in parts):
                written = openpyxl.load_workbook(content, read_only=True)[sheet.title]
        sheet.reset_dimensions()
        if written is sheet:
            yield from enumerate(sheet.iter_rows(values_only=True), 1)
        else:
            uncalculated = any(b'fullCalcOnLoad="1"' in part for part in parts)
            yield from enumerate(_with_formulas(sheet, written, uncalculated), 1)
    except FileError:
        raise
    except Exception as error:  # openpyxl lets through whatever its parsers raise
        raise FileError(path, f"is not a readable .xlsx workbook ({error}).") from None


def _with_formulas(saved: Any, written: Any, uncalculated: bool) -> Iterator[list[object]]:
    """The saved values, and the formulas that have none. Some programs save 0 in place of none."""

    def content(cell: Any, source: Any) -> object:
        empty = cell.value is None and cell.data_type != "str"  # "str" marks a saved empty text
        unsaved = empty or (uncalculated and cell.value == 0)
        if source.data_type == "f" and unsaved:
            return Formula(getattr(source.value, "text", source.value))
        return cell.value

    written.reset_dimensions()
    for cells, sources in zip(saved.iter_rows(), written.iter_rows(), strict=True):
        yield list(map(content, cells, sources))


def _chosen_sheet(path: PathLike, book: Any, name: str | None) -> Any:
    def has_numbers(sheet: Any) -> bool:
        rows = sheet.iter_rows(max_row=HEADER_WITHIN, max_col=HEADER_WITHIN, values_only=True)
        return sum(str(cell)[:1].isdigit() for row in rows for cell in row) > 1

    if name is None:
        sheets = [sheet for sheet in book.worksheets if has_numbers(sheet)] or book.worksheets[:1]
    else:
        sheets = [sheet for sheet in book.worksheets if sheet.title.casefold() == name.casefold()]
    if len(sheets) != 1:
        titles = ", ".join(book.sheetnames)
        raise FileError(path, f"has the sheets {titles}: choose one with the option `sheet`.")
    return sheets[0]
