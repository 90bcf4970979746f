"""Find the columns of a table that hold indices of abundance, however many there are."""

import re
from collections.abc import Mapping, Sequence

from jaxfish.io.files import FileError, PathLike, warn_of
from jaxfish.io.tables import headers
from jaxfish.io.tables.cells import read_sheet
from jaxfish.io.tables.series import header_and_rows

_LIKE_AN_INDEX = re.compile(r"ind(ex|ices|eks)|[cl]pue|survey")


def index_columns(
    path: PathLike, stocks: Sequence[str], columns: Mapping[str, str], sheet: str | None
) -> dict[str, str]:
    """The header of each index, by its name: "index", "index_2"... or "cod_index", "cod_index_2"...

    Only one stock's indices may go without its name. `columns` has the user's own choices.
    """
    owners = "|".join(re.escape(headers.squeezed(stock)) for stock in stocks)
    pattern = re.compile(rf"({owners}){'?' * (len(stocks) == 1)}index(\d*)")

    def name_of(text: object) -> str | None:
        bare = headers.name_and_unit(headers.without_brackets(text))[0]
        if (found := pattern.fullmatch(headers.squeezed(bare))) is None:
            return None
        stock = next((own for own in stocks if headers.squeezed(own) == found[1]), None)
        return "_".join(filter(None, (stock, "index", found[2])))

    titles = ["year", "catch", "index", *(f"{stock}_index" for stock in stocks), *columns.values()]
    header = header_and_rows(read_sheet(path, sheet), titles)[0]
    chosen = {name: title for name, title in columns.items() if name_of(name) == name}
    found, unread = dict(chosen), []
    for cell in header.cells:
        name = name_of(cell)
        if any(headers.closeness(cell, title) == headers.SAME_NAME for title in columns.values()):
            continue
        if name is not None and name not in found:
            found[name] = str(cell)
        elif name is not None and name not in chosen:
            raise FileError(path, f"two columns could each be {name!r}. Rename one.", header.line)
        elif _LIKE_AN_INDEX.search(headers.squeezed(cell)):
            unread.append(repr(cell))
    first = "index" if len(stocks) == 1 else f"{stocks[0]}_index"
    if not found:
        present = header.listed()
        problem = f"no column is called {first!r}. Map one with --column {first}=HEADER: {present}."
        raise FileError(path, problem, header.line)
    if unread:
        warn_of(
            path,
            f"the column {' and '.join(unread)} was not read. To use it as an index, pass "
            f"--column {first}_{len(found) + 1}=HEADER.",
        )

    def place(name: str) -> tuple[int, int]:
        """By stock and number, whatever the file's order, since --timing and priors follow it."""
        stock, _, number = name.rpartition("index")
        return stocks.index(stock[:-1]) if stock else 0, int(number[1:] or 0)

    return {name: found[name] for name in sorted(found, key=place)}
