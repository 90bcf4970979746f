"""A Lowestoft tuning file: surveys and fleets, by age or as an index of biomass."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxfish.io.files import PathLike
from jaxfish.io.lowestoft.lines import MOST_FLEETS, Lines, is_value, split


class Fleet(NamedTuple):
    """`catch` is years by ages, or a series for an index of biomass."""

    name: str
    start: float
    end: float
    effort: pd.Series
    catch: pd.DataFrame | pd.Series


def read_fleets(path: PathLike) -> list[Fleet]:
    """The fleets of a tuning file. Its own count of them is often wrong, and is not used."""
    lines = Lines(path)
    fleets: list[Fleet] = []
    lines.skip_title()
    lines.whole("100 plus the number of fleets", 1)
    while lines.left or not fleets:
        name = " ".join(lines.take("the first fleet").text.split())
        if fleets and not any(is_value(split(line.text)[0]) for line in lines.left):
            break  # closing remarks
        fleets.append(_fleet(lines, name))
        if twin := next((own for own in fleets[:-1] if own.catch.equals(fleets[-1].catch)), None):
            lines.warn(f"{name!r} repeats the numbers of {twin.name!r}, which so count twice.")
        if len(fleets) > MOST_FLEETS:
            raise lines.error(f"there are more than {MOST_FLEETS} fleets.")
    return fleets


def _fleet(lines: Lines, name: str) -> Fleet:
    years = lines.years()
    line = lines.take("the fleet's timing")
    timing = lines.values(line, lines.tokens(line, 4)[:4])[2:]
    if len(timing) < 2 or not 0 <= timing[0] <= timing[1] <= 1:
        raise lines.error("expected two flags, then the start and end as fractions of a year.")
    index = pd.Index(years, name="year")
    catch: pd.DataFrame | pd.Series
    if lines.left and re.match(r"-\d|NA\b", lines.left[0].text):
        lines.take("the ages")
        effort, values = _effort_and_catch(lines, years, 1, may_lack_effort=True)
        catch = pd.Series(values[:, 0], index)
    else:
        ages = lines.ages()
        effort, values = _effort_and_catch(lines, years, len(ages), may_lack_effort=False)
        catch = pd.DataFrame(values, index, pd.Index(ages, name="age"))
    return Fleet(name, timing[0], timing[1], pd.Series(effort, index), catch)


def _effort_and_catch(
    lines: Lines, years: range, ages: int, may_lack_effort: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Surplus columns are dropped in silence: a narrow header is how ages are left out."""
    start, one = lines.left[0].number if lines.left else None, np.ones((len(years), 1))
    if may_lack_effort and lines.left and lines.next_width() == 1:
        values = np.hstack([one, lines.rows(years, 1)])
    else:
        values = lines.rows(years, 1 + ages)
    if lines.starts_with_years(values, years, start):
        values = values[:, 1:]
        then = "effort comes next" if values.shape[1] > ages else "effort is taken as 1"
        lines.warn(f"the rows start with their year. That column was dropped, and {then}.", start)
        values = values if values.shape[1] > ages else np.hstack([one, values])
    if values.shape[1] == 1 + ages and len(years) > 1 and (values[:, -1] == years).all():
        raise lines.error("the rows end with their year, and lack the effort or an age.", start)
    lines.drop_surplus_rows(years)
    return values[:, 0], values[:, 1 : 1 + ages]
