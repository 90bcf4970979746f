"""ICES Standard Graphs, as the website, icesSAG and adviceXplorer export them."""

from collections.abc import Sequence

from jaxfish.io.files import FileError, warn_of
from jaxfish.io.tables import headers
from jaxfish.io.tables.cells import Row, Sheet
from jaxfish.io.tables.numbers import is_missing, is_note, whole_number

_STOCK = ("fishstock", "stockkeylabel")
_ASSESSMENT = ("assessmentyear", "purpose", "assessmentcomponent", "assessmentkey")
_STOCK_SIZE = ("ssb", "stocksize")
_CATCH_UNITS = ("catcheslandingsunits", "catchesladingsunits", "units")  # the website's spelling
_MARKS = (*_STOCK, *_CATCH_UNITS[:2], "stocksizeunits", "stocksizedescription")
_MOST_LISTED = 20  # assessments in a message


def is_export(header: Row) -> bool:
    return position(header, _MARKS) is not None


def position(header: Row, names: Sequence[str]) -> int | None:
    """The column of the first of `names` that `header` has."""
    keys = list(map(headers.squeezed, header.cells))
    return next((keys.index(name) for name in names if name in keys), None)


def is_stock_size(title: object) -> bool:
    return headers.squeezed(title).removeprefix("low").removeprefix("high") in _STOCK_SIZE


def unit_columns(title: object) -> tuple[str, ...]:
    """The columns that may give the unit of the one called `title`, the most specific first."""
    name = headers.squeezed(title)
    if any(word in name for word in ("catch", "landing", "discard", "removals", "ibc")):
        return _CATCH_UNITS
    if name.endswith("tbiomass"):
        return "totalbiomassunits", "units"
    return _CATCH_UNITS if headers.closeness(title, "catch") else ("stocksizeunits", "units")


def one_assessment(
    sheet: Sheet, header: Row, rows: list[Row], year: int | None, wanted: str | None
) -> list[Row]:
    """The rows that are `wanted`. Where years repeat, that is by default the latest advice."""
    columns = {name: at for name in _ASSESSMENT if (at := position(header, [name])) is not None}
    groups: dict[tuple[str, ...], list[Row]] = {}
    for row in rows:
        if not is_note(row, len(header.cells)):
            groups.setdefault(tuple(_text(row, at) for at in columns.values()), []).append(row)
    years = [row.at(year) for own in groups.values() for row in own] if year is not None else []
    if wanted is None and (len(groups) < 2 or len(set(years)) == len(years)):
        return rows

    choices = "; ".join(map(_described, list(groups)[:_MOST_LISTED])) or "none"
    words = [word.strip().casefold() for word in str(wanted).split(",")] if wanted else []
    keys = [key for key in groups if set(words) <= {part.casefold() for part in key}]
    matches = len(keys)
    keys = [key for key in keys if "advice" in map(str.casefold, key)] or keys
    if "assessmentyear" in columns:
        latest = max((whole_number(key[0]) or 0 for key in keys), default=0)
        keys = [key for key in keys if (whole_number(key[0]) or 0) == latest]
    if len(keys) != 1:
        problem = f"holds these assessments: {choices}. Choose one with `assessment`."
        raise FileError(sheet.path, problem)
    if matches > 1:
        warn_of(
            sheet.path,
            f"holds these assessments: {choices}. The one read is {_described(keys[0])}: choose "
            "another with `assessment`.",
        )
    return groups[keys[0]]


def _text(row: Row, at: int) -> str:
    cell = row.at(at)
    return "" if is_missing(cell) else str(whole_number(cell) or cell)


def _described(key: tuple[str, ...]) -> str:
    return ", ".join(part for part in key if part not in ("", "0"))
