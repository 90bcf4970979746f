"""Find the columns of a table that hold indices of abundance, however many there are."""

import re
from collections.abc import Mapping, Sequence

from jaxfish.io.files import FileError, PathLike, warn_of
from jaxfish.io.tables import headers
from jaxfish.io.tables.cells import Content, Row, read_sheet
from jaxfish.io.tables.series import header_and_rows

_KINDS = ("index", "cpue", "lpue", "effort")  # in the order in which a stock's are numbered
_OF_SPICT = {"obsi": "index", "obse": "effort"}
_OTHER_TIMES = {"quarter", "season", "week", "day", "doy"}


def index_columns(
    path: PathLike, stocks: Sequence[str], columns: Mapping[str, str], sheet: str | None
) -> dict[str, str]:
    """The header of each index by its name, such as "index", "index_2", "cod_cpue" or "effort".

    Only one stock's indices may go without its name. `columns` has the user's own choices. They
    are in the order of the stocks and their numbers, since --timing and priors follow that.
    """
    titles = ["year", "catch", "index", *(f"{stock}_index" for stock in stocks), *columns.values()]
    header = header_and_rows(read_sheet(path, sheet), titles)[0]
    chosen = {place: title for name, title in columns.items() if (place := _place(name, stocks))}
    found, unread = dict(chosen), []
    for cell in header.cells:
        if any(headers.closeness(cell, title) == headers.SAME_NAME for title in columns.values()):
            continue
        place = None if headers.is_error(cell) else _place(cell, stocks)
        # An index that the user has picked is not joined by a CPUE that they have passed over.
        if place is not None and place not in chosen and not (chosen and place[1]):
            if place in found:
                problem = f"two columns could each be {_name(place, stocks)!r}. Rename one."
                raise FileError(path, problem, header.line)
            found[place] = str(cell)
        elif place or (headers.is_index(cell) and headers.owner_of_times(cell) is None):
            unread.append(cell)
    for place in [own for own in found if _KINDS[own[1]] == "effort" and own not in chosen]:
        # Where there is an index too, it may well be this effort's CPUE, and would count twice.
        if any(other[0] == place[0] and other[1] < place[1] for other in found):
            unread.append(found.pop(place))
    _tell_of(path, header, unread, [_name(place, stocks) for place in found], stocks)
    named = {_place(name, stocks): name for name in columns}
    return {
        named.get(place) or _name(place, stocks, found[place]): found[place]
        for place in sorted(found)
    }


def _place(title: Content, stocks: Sequence[str]) -> tuple[int, int, int] | None:
    """The stock, the kind and the number of the index that a header names, if it names one."""
    text = headers.squeezed(headers.name_and_unit(headers.without_brackets(title))[0])
    for spelling, kind in _OF_SPICT.items():
        text = text.replace(spelling, kind)
    for number, stock in enumerate(map(headers.squeezed, stocks)):
        owner = f"(?:{re.escape(stock)}){'?' * (len(stocks) == 1)}"
        if found := re.fullmatch(rf"{owner}({'|'.join(_KINDS)})(\d*)", text):
            return number, _KINDS.index(found[1]), int(found[2] or 0)
    return None


def _name(place: tuple[int, int, int], stocks: Sequence[str], title: str = "") -> str:
    stock, kind, number = stocks[place[0]], _KINDS[place[1]], place[2]
    is_named = len(stocks) > 1 or headers.squeezed(title).startswith(headers.squeezed(stock))
    return f"{stock}_" * is_named + kind + f"_{number}" * bool(number)


def _tell_of(
    path: PathLike, header: Row, unread: list[Content], found: list[str], stocks: Sequence[str]
) -> None:
    prefix = "" if len(stocks) == 1 else f"{stocks[0]}_"
    if not found:
        problem = (
            f"no column is called '{prefix}index', '{prefix}cpue' or '{prefix}effort'. Map one "
            f"with --column {prefix}index=HEADER: {header.listed()}."
        )
        raise FileError(path, problem, header.line)
    for title in unread:
        if headers.is_error(title):
            advice = "The fit estimates one error for each index, and weighs all years alike."
        elif _OTHER_TIMES & set(headers.words(headers.without_brackets(title))):
            advice = "If it tells when an index was taken, give that with --timing."
        elif place := _place(title, stocks):
            name = _name(place, stocks)
            name = f"{prefix}index_{len(found) + 1}" if name in found else name
            advice = f"To use it too, pass --column {name}=HEADER."
        else:
            advice = f"To use it as an index, pass --column {prefix}index_{len(found) + 1}=HEADER."
        warn_of(path, f"the column {title!r} was not read. {advice}")
