"""When each value of a table was taken.

Most tables have one column of years. But a survey often starts later than the catches, and is then
pasted beside them with times of its own, as in SPiCT's timeC, obsC, timeI and obsI. Its rows are
not the catches' years, so each series must be read against the column that belongs to it.
"""

import datetime
import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxfish.io.files import FileError
from jaxfish.io.tables import headers
from jaxfish.io.tables.cells import Content, Formula, Row, Sheet
from jaxfish.io.tables.columns import named_column
from jaxfish.io.tables.numbers import is_missing, is_number, plain_number, whole_number

_OF_ANY_INDEX = re.compile(r"i|index|survey|[cl]pue")
_OTHER_YEARS = re.compile(r"assessment|advice|class|cohort|birth")
_CALENDAR_YEAR = re.compile(r"(?<![\d.,])[12][ ,.']?\d{3}(?!\d)")
_LAST_YEAR = 9999  # a larger time is a spreadsheet's count of days
_YEARS_END = 1 - 1e-6  # so that a survey on 31 December stays in its year


class Clock(NamedTuple):
    """The column of a series' years, and any that says when in the year: a share, or a month."""

    year: int | None
    season: int | None = None


def year_column(sheet: Sheet, header: Row, title: str | None) -> int | None:
    """The one that the user calls `title`, or else the first of those called "year"."""
    if title is not None:
        return named_column(sheet, header, title, required=True)
    scores = [headers.closeness(cell, "year") for cell in header.cells]
    return scores.index(max(scores)) if max(scores) else None


class Timetable:
    """The columns of times in a table, and the series that each belongs to."""

    def __init__(self, sheet: Sheet, header: Row, rows: list[Row], series: Mapping[str, int]):
        self.sheet, self.header, self.rows, self.series = sheet, header, rows, series
        self.has_indices = any(map(_has_fractions, series))
        self.owners = {  # what each header says besides that it is a time: "index", or nothing
            at: owner
            for at, title in enumerate(header.cells)
            if (owner := headers.owner_of_times(title)) is not None
            and not _OTHER_YEARS.search(owner)
            and at not in series.values()
            and self._cells(at)
        }

    def clocks(self, main: int | None, columns: Mapping[str, str]) -> dict[str, Clock]:
        """For each series. `columns` has the user's own choices, as of "index_time"."""
        if main is None and self.has_indices:  # as SPiCT's timeC
            others = (at for at, owner in self.owners.items() if not headers.is_index(owner))
            main = next(filter(self._is_dated, others), None)
        seasons = [at for at in self.owners if at != main and self._is_season(at)]
        years = [at for at in self.owners if at != main and at not in seasons]
        found = {}
        for name in self.series:
            if (title := columns.get(f"{name}_time")) is not None:
                at = named_column(self.sheet, self.header, title, required=True) or 0
                found[name] = Clock(main, at) if self._is_season(at) else Clock(at)
                continue
            season = self._season_of(name, seasons) if _has_fractions(name) else None
            found[name] = Clock(self._years_of(name, main, years), season)
        return found

    def times(self, name: str, clock: Clock) -> list[float]:
        """The time in each row, or NaN if the series is not in it. Only an index has fractions."""
        assert clock.year is not None
        lines: dict[float, int] = {}
        times, is_index = [], _has_fractions(name)
        for row in self.rows:
            has_value = not is_missing(row.at(self.series[name]))
            time = self._time(row, clock.year, has_value)
            if has_value and clock.season is not None and time.is_integer():
                time += self._share(row, clock.season)
            if not math.isnan(time) and not is_index:
                time = math.floor(time) if has_value or time.is_integer() else math.nan
            if not math.isnan(time) and lines.setdefault(time, row.line) != row.line:
                problem = f"the year {time:g} is a duplicate of line {lines[time]}."
                raise FileError(self.sheet.path, problem, row.line)
            times.append(time)
        return times

    def _years_of(self, name: str, main: int | None, candidates: Sequence[int]) -> int | None:
        own, place = self._named(name, candidates), self.series[name]
        if own is not None or main is None:
            return own
        dated = list(filter(self._is_dated, candidates))
        unnamed = list(filter(self._is_unnamed, dated))
        own = self._beside(name, [at for at in unnamed if abs(at - main) > 1], main)
        if own is not None or not _has_fractions(name):
            return main if own is None else own
        # An index keeps to the main years only if no other column that may be its own differs.
        nearest = max((at for at in (main, *dated) if at < place), default=main)
        for at in dated:
            heads_others = at in unnamed and at > place and self._heads_a_series(at)
            if at == nearest or not (self._is_anothers(at) or heads_others):
                if not self._has_same_years(at, main, place):
                    raise self._doubt(name, main, at)
                if unnamed == [at]:  # such as "time", which adds the fraction to "year"
                    return at
        return main

    def _season_of(self, name: str, candidates: Sequence[int]) -> int | None:
        """A lone column that names no index is for all of them."""
        own, unnamed = self._named(name, candidates), list(filter(self._is_unnamed, candidates))
        if own is not None or not unnamed:
            return own
        if (own := unnamed[0] if len(unnamed) == 1 else self._beside(name, unnamed)) is None:
            raise self._doubt(name, *unnamed[:2])
        return own

    def _named(self, name: str, candidates: Sequence[int]) -> int | None:
        """The candidate whose header names this series, or else indices at large."""
        names = _names_of(name) | _names_of(self.header.at(self.series[name]))
        found = [at for at in candidates if self.owners[at] in names]
        if not found and _has_fractions(name):
            free = [at for at in candidates if not self._is_anothers(at)]
            found = [at for at in free if _OF_ANY_INDEX.fullmatch(self.owners[at])]
        if len(found) > 1:
            raise self._doubt(name, found[0], found[1])
        return found[0] if found else None

    def _beside(self, name: str, unnamed: Sequence[int], main: int | None = None) -> int | None:
        """Columns such as "date" stand either all before their series, or all after them."""
        place, values = self.series[name], self._value_columns()
        if not all(map(self._heads_a_series, unnamed)):
            following = min((at for at in (*unnamed, *values) if at > place), default=None)
            return following if following in unnamed and _has_fractions(name) else None
        own = max((at for at in self.owners if at < place and at in (*unnamed, main)), default=None)
        if own is None or own == main:
            return None
        # In "year, catch, index, date, index_2" it may be either's. A second "year" starts anew.
        starts_anew = "year" in headers.words(self.header.at(own))
        if own == unnamed[0] and headers.is_index(self.header.at(own - 1)) and not starts_anew:
            raise self._doubt(name, own if main is None else main, own)
        return own

    def _value_columns(self) -> set[int]:
        titles = enumerate(self.header.cells)
        indices = {at for at, title in titles if headers.is_index(title) and at not in self.owners}
        return {
            *self.series.values(),
            *(at for at in indices if not headers.is_error(self.header.at(at))),
        }

    def _heads_a_series(self, at: int) -> bool:
        """Whether values follow the column, before the next of its kind."""
        alike = (own for own in self.owners if self._is_season(own) == self._is_season(at))
        end = min((own for own in alike if own > at), default=len(self.header.cells))
        return any(at < own < end for own in self._value_columns())

    def _is_unnamed(self, at: int) -> bool:
        return not (self.owners[at].strip("0123456789") or self._is_anothers(at))

    def _is_anothers(self, at: int) -> bool:
        """Whether the header names a column of the table, be that read or not."""
        others = (title for own, title in enumerate(self.header.cells) if own not in self.owners)
        return any(self.owners[at] in _names_of(title) for title in (*others, *self.series))

    def _cells(self, at: int) -> list[Content]:
        """Those in rows of numbers, and so not a unit or a footnote."""
        rows = (row for row in self.rows if any(map(is_number, row.cells)))
        return [row.at(at) for row in rows if not is_missing(row.at(at))]

    def _is_dated(self, at: int) -> bool:
        cells = self._cells(at)
        is_date = "date" in headers.words(self.header.at(at))
        return len(set(cells)) > 1 and (
            is_date or all(_CALENDAR_YEAR.search(str(c)) for c in cells)
        )

    def _is_season(self, at: int) -> bool:
        return self._is_month(at) or all(0 <= plain_number(cell) <= 1 for cell in self._cells(at))

    def _is_month(self, at: int) -> bool:
        return "month" in headers.squeezed(self.header.at(at))

    def _has_same_years(self, one: int, other: int, values: int) -> bool:
        rows = [row for row in self.rows if is_number(row.at(values))]
        return all(_as_time(row.at(one)) // 1 == _as_time(row.at(other)) // 1 for row in rows)

    def _time(self, row: Row, at: int, is_needed: bool) -> float:
        time = _as_time(cell := row.at(at))
        has_fractions = self.has_indices or bool(self.owners.get(at))
        is_serial_date = time > _LAST_YEAR and not headers.closeness(self.header.at(at), "year")
        if (time.is_integer() or (has_fractions and math.isfinite(time))) and not is_serial_date:
            return time
        if is_missing(cell) and not is_needed:
            return math.nan
        problem = Formula.PROBLEM if isinstance(cell, Formula) else "is not a year."
        problem += " Write a time as 1991, 1991.5 or 1991-07-02." * has_fractions
        raise FileError(self.sheet.path, f"{cell!r} in column {at + 1} {problem}", row.line)

    def _share(self, row: Row, at: int) -> float:
        """A month counts as its middle."""
        number = plain_number(row.at(at))
        share = (number - 0.5) / 12 if self._is_month(at) else number
        if not 0 <= share <= 1:
            wanted = "a month from 1 to 12" if self._is_month(at) else "a share of the year"
            problem = f"{row.at(at)!r} in column {at + 1} is not {wanted}."
            raise FileError(self.sheet.path, problem, row.line)
        return min(share, _YEARS_END)

    def _doubt(self, name: str, one: int, other: int) -> FileError:
        titles = [repr(self.header.at(at)) for at in (self.series[name], one, other)]
        problem = (
            f"the times of {titles[0]} could be in {titles[1]} or in {titles[2]}. Choose with "
            f"`column`, as {name}_time=HEADER, or name that column {name}_time."
        )
        return FileError(self.sheet.path, problem, self.header.line)


def _has_fractions(name: str) -> bool:
    """Whether the time within a year counts, as it does for an index and the effort behind one."""
    return headers.is_index(name) or "effort" in headers.words(name)


def _names_of(title: object) -> set[str]:
    """By which a column of times may name a series: "index_2_year", or just "year_2"."""
    name = headers.series_name(title)
    number = name[len(name.rstrip("0123456789")) :] or "1" * (name in ("index", "i"))
    return {name, number if headers.is_index(title) else ""} - {""}


def _as_time(cell: Content) -> float:
    """A year, perhaps with a fraction, or a date as in 1991-06-15; NaN for anything else."""
    if (year := whole_number(cell)) is not None:
        return float(year)
    try:
        date = datetime.datetime.fromisoformat(str(cell)).timetuple()
    except ValueError:
        return plain_number(cell)
    return date.tm_year + (date.tm_yday - 1) / 366  # so that no date reaches the next year
