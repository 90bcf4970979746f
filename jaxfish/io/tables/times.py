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
        self.has_indices = any(map(headers.is_index, series))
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
            season = self._own(name, seasons, unnamed=True) if headers.is_index(name) else None
            own = self._own(name, years)
            found[name] = Clock(self._by_place(name, main, years) if own is None else own, season)
        return found

    def times(self, name: str, clock: Clock) -> list[float]:
        """The time in each row, or NaN if the series is not in it. Only an index has fractions."""
        assert clock.year is not None
        lines: dict[float, int] = {}
        times, is_index = [], headers.is_index(name)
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

    def _own(self, name: str, candidates: Sequence[int], unnamed: bool = False) -> int | None:
        """The candidate whose header names this series, or else indices at large."""
        found = [at for at in candidates if self.owners[at] in self._names(name)]
        if not found and headers.is_index(name):
            free = [at for at in candidates if not self._is_anothers(at)]
            found = [at for at in free if _OF_ANY_INDEX.fullmatch(self.owners[at])]
            found = found or [at for at in free if unnamed and not self.owners[at]]
        if len(found) > 1:
            raise self._doubt(name, found[0], found[1])
        return found[0] if found else None

    def _by_place(self, name: str, main: int | None, candidates: Sequence[int]) -> int | None:
        """A second "year" heads the columns to its right. An index may not pass over any other."""
        if main is None:
            return None
        place, dated = self.series[name], list(filter(self._is_dated, candidates))
        unnamed = [at for at in dated if not self.owners[at].strip("0123456789")]
        nearest = max((at for at in (main, *dated) if at < place), default=main)
        if nearest in unnamed and abs(nearest - main) > 1:
            return nearest
        if not headers.is_index(name):
            return main
        heads_others = [at for at in unnamed if at > place and at + 1 < len(self.header.cells)]
        for at in dated:
            if at == nearest or not (self._is_anothers(at) or at in heads_others):
                if not self._has_same_years(at, main, place):
                    raise self._doubt(name, main, at)
                if at in unnamed:  # such as "time", which adds the fraction to "year"
                    return at
        return main

    def _names(self, name: str) -> set[str]:
        return {headers.squeezed(name), headers.series_name(self.header.at(self.series[name]))}

    def _is_anothers(self, at: int) -> bool:
        """Whether the header names a column of the table, be that read or not."""
        owner = self.owners[at]
        return bool(owner) and owner in map(headers.series_name, self.header.cells)

    def _cells(self, at: int) -> list[Content]:
        """Those in rows of numbers, and so not a unit or a footnote."""
        rows = (row for row in self.rows if any(map(is_number, row.cells)))
        return [row.at(at) for row in rows if not is_missing(row.at(at))]

    def _is_dated(self, at: int) -> bool:
        cells = self._cells(at)
        return len(set(cells)) > 1 and all(_CALENDAR_YEAR.search(str(cell)) for cell in cells)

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
        if time.is_integer() or (has_fractions and math.isfinite(time)):
            return time
        if is_missing(cell) and not is_needed:
            return math.nan
        problem = Formula.PROBLEM if isinstance(cell, Formula) else "is not a year."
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
            f"`column`, as {name}_time=HEADER."
        )
        return FileError(self.sheet.path, problem, self.header.line)


def _as_time(cell: Content) -> float:
    """A year, perhaps with a fraction, or a date as in 1991-06-15; NaN for anything else."""
    if (year := whole_number(cell)) is not None:
        return float(year)
    try:
        date = datetime.datetime.fromisoformat(str(cell)).timetuple()
    except ValueError:
        return plain_number(cell)
    return date.tm_year + (date.tm_yday - 1) / 366  # so that no date reaches the next year
