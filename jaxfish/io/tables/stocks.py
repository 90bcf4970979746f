"""A table's column of species or stocks, by which the rows of one are chosen."""

import re
from collections.abc import Sequence

from jaxfish.core.units import tonnes_in
from jaxfish.io.files import FileError
from jaxfish.io.tables import headers
from jaxfish.io.tables.cells import Row, Sheet
from jaxfish.io.tables.numbers import is_missing, is_note, is_number

_KEY = re.compile(
    r"(fish)?(stock|species|spp?|taxon|art|bestand)(name|navn|code|id|key|label|keylabel|long)?"
    r"|(scientific|common|latin)name"
)
_MOST_LISTED = 20  # stocks in a message


def key_columns(header: Row, rows: Sequence[Row]) -> list[int]:
    """A column that is called just "stock" may instead hold the stock's size."""

    def holds_sizes(at: int) -> bool:
        cells = [row.at(at) for row in rows if not is_missing(row.at(at))]
        are_codes = 2 * len(set(cells)) <= len(cells) and any(
            headers.closeness(title, "biomass") or headers.is_index(title)
            for other, title in enumerate(header.cells)
            if other != at
        )
        return 2 * sum(map(is_number, cells)) >= len(cells) and not are_codes

    names = map(headers.squeezed, header.cells)
    return [
        at
        for at, name in enumerate(names)
        if _KEY.fullmatch(name) and not (name in ("stock", "bestand") and holds_sizes(at))
    ]


def one_stock(
    sheet: Sheet, header: Row, rows: list[Row], keys: Sequence[int], stock: str | None
) -> list[Row]:
    """The rows of the `stock`, which may be the start of a name in any of the `keys`."""
    if not keys:
        if stock is not None:
            raise FileError(sheet.path, "has no stock or species column to choose a stock from.")
        return rows
    for at in keys:
        _require_whole(sheet, header, rows, at)
    groups, above = _grouped(header, rows, keys)
    wanted = _spelling(stock or "")
    chosen = [key for key in groups if wanted in (*key, " ".join(key))] if wanted else []
    chosen = chosen or [key for key in groups if any(name.startswith(wanted) for name in key)]
    if len(chosen) != 1 and groups:
        written = {_spelling(row.at(at)): str(row.at(at)) for row in rows[::-1] for at in keys}
        names = sorted(
            " / ".join(written[name] for name in key if name) or "(none)"
            for key in chosen or groups
        )
        problem = f"holds the stocks {', '.join(names[:_MOST_LISTED])}: choose one with `stock`."
        raise FileError(sheet.path, problem)
    return above + (groups[chosen[0]] if groups else [])


def _spelling(name: object) -> str:
    """Without case or punctuation, so that a row of "Cod." is not lost to the stock "cod"."""
    return " ".join(headers.words(str(name).casefold()))


def _require_whole(sheet: Sheet, header: Row, rows: list[Row], at: int) -> None:
    """Empty cells are clear only where each stock is named once, at the top of its rows."""
    data = [row for row in rows if not is_note(row, len(header.cells))]
    blank = next((row for row in data if not _spelling(row.at(at))), None)
    if blank is None:
        return
    named = [row for row in rows if _spelling(row.at(at)) and row.line <= data[-1].line]
    names = {_spelling(row.at(at)) for row in named}
    if len(names) > 1 and (len(names) < len(named) or blank.line < named[0].line):
        problem = f"the column {header.at(at)!r} is empty here. Say whose row it is."
        raise FileError(sheet.path, problem, blank.line)


def _grouped(
    header: Row, rows: list[Row], keys: Sequence[int]
) -> tuple[dict[tuple[str, ...], list[Row]], list[Row]]:
    """Each stock's rows, and any row of units. An empty key repeats the last, as if merged."""
    groups: dict[tuple[str, ...], list[Row]] = {}
    data = [row for row in rows if not is_note(row, len(header.cells))]
    key = tuple(next(filter(None, (_spelling(row.at(at)) for row in data)), "") for at in keys)
    has_units = bool(rows) and any(tonnes_in(str(cell)) for cell in rows[0].cells)
    above = rows[:1] if has_units and not any(map(is_number, rows[0].cells)) else []
    for row in rows[len(above) :]:
        names = [_spelling(row.at(at)) for at in keys]
        if is_note(row, len(header.cells)) and not (len(row.cells) == keys[0] + 1 and names[0]):
            continue
        key = tuple(name or last for name, last in zip(names, key, strict=True))
        if not is_note(row, len(header.cells)):  # a name on a row of its own heads those below
            groups.setdefault(key, []).append(row)
    return groups, above
