"""Which column of a table holds a variable."""

from jaxfish.io.files import FileError, warn_of
from jaxfish.io.tables import headers, standard_graphs
from jaxfish.io.tables.cells import Row, Sheet
from jaxfish.io.tables.numbers import is_number


def named_column(sheet: Sheet, header: Row, title: str, required: bool) -> int | None:
    scores = [headers.closeness(cell, title) for cell in header.cells]
    best = [i for i, score in enumerate(scores) if score == max(scores) > 0]
    if len(best) > 1:
        both = " and ".join(f"{header.cells[i]!r} (column {i + 1})" for i in best)
        problem = f"{both} could each be {title!r}. Rename one, or choose with `column`."
        raise FileError(sheet.path, problem, header.line)
    if required and not best:
        present = header.listed()
        problem = f"no column is called {title!r}. Map one of these with `column`: {present}."
        raise FileError(sheet.path, problem, header.line)
    return best[0] if best else None


def filled_column(sheet: Sheet, header: Row, rows: list[Row], title: str) -> int:
    """The column called `title`. If it is empty, one of like meaning stands in, with a warning."""
    at = named_column(sheet, header, title, required=True) or 0
    own, name = _lines_with_numbers(rows, at), header.at(at)
    alike = [i for i, cell in enumerate(header.cells) if i != at and headers.closeness(cell, title)]
    filled = [i for i in alike if _has_values(rows, i)]
    lacking = _lines_with_numbers(rows, filled[0]) - own if filled else set()
    if len(filled) == 1 and not _has_values(rows, at):
        at = filled[0]
        warn_of(sheet.path, f"the column {name!r} is empty or 0, so {header.at(at)!r} was read.")
    elif rows and not own:
        warn_of(sheet.path, f"the column {name!r} holds no numbers.")
    elif lacking and headers.squeezed(name) == "catches":
        problem = (
            f"{name!r} is missing in {len(lacking)} rows that have {header.at(filled[0])!r}. To "
            "read that instead, choose it with `column`."
        )
        warn_of(sheet.path, problem)
    if headers.squeezed(header.at(at)) == "landings" != headers.squeezed(title):
        discards = standard_graphs.position(header, ["discards"])
        if discards is not None and _has_values(rows, discards):
            warn_of(sheet.path, f"{title} is {header.at(at)!r} alone, without the discards.")
    return at


def _lines_with_numbers(rows: list[Row], at: int) -> set[int]:
    return {row.line for row in rows if is_number(row.at(at))}


def _has_values(rows: list[Row], at: int) -> bool:
    """Whether a column has any number but zero."""
    return any(is_number(row.at(at)) and str(row.at(at)).strip("0.,") for row in rows)
