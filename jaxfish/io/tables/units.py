"""The unit of each column of a table, and the factor that brings it to the model's."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxfish.core.model import Variable
from jaxfish.core.units import KNOWN_UNITS, tonnes_in, unit_named_in
from jaxfish.io.files import FileError, PathLike, warn_of
from jaxfish.io.tables import headers, standard_graphs
from jaxfish.io.tables.cells import Row
from jaxfish.io.tables.numbers import is_missing

_RELATIVE = re.compile(r"msy|\brel(ative)?\b|ind(ex|ices)|\bratio|[cl]pue|\btv\b|uwtv|abundance")
# Units of mass that are ambiguous or not metric. In a header they are refused, and not passed over.
_UNKNOWN_UNIT = re.compile(r"\b(mt|t|g|lbs?|pounds|thousands?|millions?)\b", re.IGNORECASE)
_FAR_APART = 30  # halfway, in logarithms, to the 1,000 by which one unit differs from the next


class Layout(NamedTuple):
    """A table's header, any row of units under it, its rows of data, and the text around it."""

    path: PathLike
    header: Row
    units_row: Row | None
    rows: list[Row]
    notes: list[Row]


def converted(
    layout: Layout,
    values: np.ndarray,
    columns: list[tuple[Variable, int]],
    for_all: str | None,
    by_name: Mapping[str, str],
) -> np.ndarray:
    """`values`, a column for each variable, in the variables' units."""
    values, stated, bare = values.copy(), {}, []
    for i, (variable, at) in enumerate(columns):
        is_mass = tonnes_in(variable.unit) is not None
        if is_mass and variable.name not in by_name:
            _require_absolute(layout, variable, at)
        given = by_name.get(variable.name) or for_all
        units = [given] if given else _stated_units(layout, at, is_mass)
        if not units and is_mass and standard_graphs.is_export(layout.header):
            units = ["tonnes"]
            warn_of(
                layout.path, f"gives {layout.header.at(at)!r} no unit. ICES's tonnes were assumed."
            )
        if units:
            values[:, i] *= [_conversion(variable, unit) for unit in units]
        if is_mass and units and not given:
            stated[i] = units[0]
        elif is_mass and not units:
            bare.append(i)
    if stated:
        for i in bare:
            values[:, i] *= _unit_of_bare_column(layout, values, columns, i, stated)
    elif bare:
        _warn_of_unit_in_notes(layout, columns[bare[0]][0])
    return values


def _warn_of_unit_in_notes(layout: Layout, variable: Variable) -> None:
    for line, cells in layout.notes:
        found = unit_named_in(" ".join(map(str, cells)).casefold())
        if found and tonnes_in(found) != tonnes_in(variable.unit):
            problem = (
                f"this line speaks of {found}, but no header gives a unit, so the numbers were "
                f"read in {variable.unit}. If that is wrong, set `unit`."
            )
            warn_of(layout.path, problem, line)
            return


def _stated_units(layout: Layout, at: int, is_mass: bool) -> list[str]:
    """One unit for the column, one for each row, or none."""
    header, title = layout.header, layout.header.at(at)
    if layout.units_row is not None and not is_missing(unit := layout.units_row.at(at)):
        return [str(unit)]
    for name in standard_graphs.unit_columns(title):
        if units := _texts(layout.rows, standard_graphs.position(header, [name])):
            return units
    for text in headers.in_brackets(title):
        if is_mass and (_UNKNOWN_UNIT.search(text) or unit_named_in(text)) and not tonnes_in(text):
            return [text]  # to be refused, and not taken for the model's
    in_header = headers.name_and_unit(title)[1]
    return [in_header] if in_header else []


def _texts(rows: Sequence[Row], at: int | None) -> list[str]:
    """A column's text in every row, with the first for any that is missing; nothing if all are."""
    cells = [] if at is None else [str(row.at(at)) for row in rows]
    first = next((cell for cell in cells if not is_missing(cell)), None)
    return [] if first is None else [first if is_missing(cell) else cell for cell in cells]


def _require_absolute(layout: Layout, variable: Variable, at: int) -> None:
    title, remedy = layout.header.at(at), f"If it is a mass, set `unit` to {variable.name}=tonnes."
    if standard_graphs.is_stock_size(title):
        for name in ("stocksizedescription", "stocksizeunits"):
            for text in _texts(layout.rows, standard_graphs.position(layout.header, [name])):
                if _is_relative(text):
                    problem = f"{title!r} holds {text!r}, a relative index and not a mass. {remedy}"
                    raise FileError(layout.path, problem)
    if _is_relative(str(title)):
        warn_of(layout.path, f"{title!r} looks like a relative index, and not a mass. {remedy}")


def _is_relative(text: str) -> bool:
    return bool(_RELATIVE.search(" ".join(headers.words(text))))


def _unit_of_bare_column(
    layout: Layout,
    values: np.ndarray,
    columns: list[tuple[Variable, int]],
    bare: int,
    stated: dict[int, str],
) -> float:
    """The unit that the other columns state. The numbers can only rule that out."""
    (variable, at), (other, unit) = columns[bare], next(iter(stated.items()))
    title, factor = layout.header.at(at), _conversion(variable, unit)
    finding = f"{layout.header.at(columns[other][1])!r} has a unit, but {title!r} has none."
    remedy = f"set `unit` to {variable.name}=UNIT"
    gap = _usual(values[:, bare]) * factor / _usual(values[:, other])
    is_unlikely = factor != 1 and not 1 / _FAR_APART < gap < _FAR_APART
    if is_unlikely or len(set(map(tonnes_in, stated.values()))) > 1:
        problem = f"{finding} Put one in its header, or {remedy}."
        raise FileError(layout.path, problem, layout.header.line)
    warn_of(layout.path, f"{finding} It was read in {unit} too: if that is wrong, {remedy}.")
    return factor


def _usual(column: np.ndarray) -> float:
    return float(np.median(column[column > 0])) if (column > 0).any() else 1.0


def _conversion(variable: Variable, unit: str) -> float:
    if not variable.unit or unit == variable.unit:
        return 1.0
    given, needed = tonnes_in(unit), tonnes_in(variable.unit)
    if given is None or needed is None:
        raise ValueError(
            f"Cannot convert {variable.name} from {unit!r} to {variable.unit!r}. "
            f"The known units are {KNOWN_UNITS}: give one with `unit`."
        )
    return given / needed
