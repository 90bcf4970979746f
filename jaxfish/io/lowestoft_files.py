"""Single Lowestoft (ICES VPA) files: tables by year and age, and tuning files."""

import collections
import math
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxfish.io.files import FileError, PathLike, read_text

_MOST_YEARS, _MOST_AGES, _MOST_FLEETS = 2000, 200, 99
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d{1,3})?", re.ASCII)
_MISSING = ("na", "nan", "n/a", "#n/a")


class Line(NamedTuple):
    number: int
    text: str


class Fleet(NamedTuple):
    name: str
    start: float
    end: float
    effort: pd.Series
    catch: pd.DataFrame


class Lines:
    """The lines of a file that hold anything but comments, taken one at a time."""

    def __init__(self, path: PathLike):
        self.path, self.commas, self.last = path, False, 1
        texts = (
            re.sub(r"#(?!N/A).*", "", t).replace("−", "-") for t in read_text(path).split("\n")
        )
        tidy = (re.sub(r"^[\s\"]+|[\s,;\"]+$", "", text) for text in texts)
        self.left = collections.deque(Line(n, text) for n, text in enumerate(tidy, 1) if text)

    def error(self, problem: str, line: int | None = None) -> FileError:
        return FileError(self.path, problem, line or self.last)

    def take(self, what: str) -> Line:
        if not self.left:
            raise self.error(f"the file ends here, before {what}.")
        self.last = self.left[0].number
        return self.left.popleft()

    def skip_title(self) -> None:
        """Drop the title, which may be absent, span lines or start with a number."""
        while self.left and not all(map(_is_value, _split(self.left[0].text)[:2])):
            self.take("the header")

    def whole(self, what: str, count: int) -> list[int]:
        line = self.take(what)
        found = _split(line.text)[:count]
        if len(found) < count or not all(
            re.fullmatch(r"-?\d{1,18}(\.0*)?", f, re.ASCII) for f in found
        ):
            raise self.error(f"expected {what}, but found {line.text[:40]!r}.")
        self.commas |= "," in line.text
        return [int(text.partition(".")[0]) for text in found]

    def span(self, name: str, most: int) -> range:
        first, last = self.whole(f"the first and last {name}", 2)
        if not 0 <= first <= last <= min(first + most - 1, 9999):
            raise self.error(
                f"the {name}s {first} to {last} are out of order, or past the limit of {most}."
            )
        return range(first, last + 1)

    def tokens(self, line: Line, least: int) -> list[str]:
        spaced = re.split(r"[\s;\"]+", line.text)
        if self.commas or len(spaced) < least or not re.search(r"\d,\d", line.text):
            return _split(line.text)
        marked = [token for token in spaced if "," in token]
        if "." in line.text or all(
            re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+", token) for token in marked
        ):
            problem = (
                f"the comma in {marked[0][:40]!r} could mean several things: write plain numbers."
            )
            raise self.error(problem, line.number)
        return [token.replace(",", ".") for token in spaced]

    def values(self, line: Line, tokens: list[str]) -> list[float]:
        for token in tokens:
            if not _is_value(token):
                raise self.error(f"{token[:40]!r} is not a number.", line.number)
        numbers = [
            math.nan if t.lower() in _MISSING else float(re.sub("[dD]", "e", t)) for t in tokens
        ]
        if math.inf in numbers:
            raise self.error("a number is too large.", line.number)
        return [math.nan if number < 0 else number for number in numbers]

    def rows(self, labels: range, width: int) -> np.ndarray:
        """A row for each label. A row may be wrapped over lines, if all are wrapped alike."""
        found = []
        for label in labels:
            lines, sizes = [], []
            row: list[float] = []
            while len(row) < width:
                lines.append(self.take(f"the row for {label} is complete"))
                tokens = self.tokens(lines[-1], width)
                while len(tokens) > width - len(row) and not _is_value(tokens[-1]):
                    tokens.pop()  # a remark after the numbers
                sizes.append(len(tokens))
                row += self.values(lines[-1], tokens)
                if len(row) > width and len(sizes) > 1:
                    raise self.error(
                        f"the row has {sizes[0]} numbers, not {width}.", lines[0].number
                    )
            found.append((lines[0].number, tuple(sizes), row[:width]))
        usual = collections.Counter(sizes for _, sizes, _ in found).most_common(1)[0][0]
        for number, own, _ in found:
            if own != usual:
                raise self.error(f"the row has {own[0]} numbers, and most have {usual[0]}.", number)
        return np.array([row for _, _, row in found])

    def skip_surplus_rows(self) -> None:
        while (
            self.left
            and len(tokens := _split(self.left[0].text)) > 1
            and all(map(_is_value, tokens))
        ):
            self.take("the next fleet")


def read_lowestoft_table(path: PathLike) -> pd.DataFrame:
    """One Lowestoft data file, as years by ages with NaN where a value is missing."""
    return table_and_lines(path)[0]


def table_and_lines(path: PathLike) -> tuple[pd.DataFrame, dict[str, int]]:
    """The table, and the lines that declare its years and ages."""
    lines = Lines(path)
    lines.skip_title()
    if lines.whole("a flag and a type code", 1)[0] in range(101, 200):
        raise lines.error("this is a tuning file: read it as part of its set.")
    years, at = lines.span("year", _MOST_YEARS), {"year": lines.last}
    ages, at["age"] = lines.span("age", _MOST_AGES), lines.last
    (form,) = lines.whole("a format identifier", 1)
    if form not in (1, 2, 3, 5):
        raise lines.error(f"the format identifier is {form}, and not 1, 2, 3 or 5.")
    if (
        form == 5
        and lines.left
        and len(lines.left) < len(years)
        and len(lines.tokens(lines.left[0], 1)) > 1
    ):
        values = lines.rows(years[:1], len(years)).T
    else:
        values = lines.rows(years if form in (1, 5) else years[:1], len(ages) if form < 3 else 1)
    values = np.broadcast_to(values, (len(years), len(ages))).copy()
    return pd.DataFrame(values, pd.Index(years, name="year"), pd.Index(ages, name="age")), at


def read_fleets(path: PathLike) -> list[Fleet]:
    """The fleets of a tuning file. Its own count of them is often wrong, and is not used."""
    lines = Lines(path)
    fleets: list[Fleet] = []
    lines.skip_title()
    lines.whole("100 plus the number of fleets", 1)
    while lines.left or not fleets:
        name = " ".join(lines.take("the first fleet").text.split())
        if fleets and all(not _is_value(_split(line.text)[0]) for line in lines.left):
            break  # closing remarks
        years = lines.span("year", _MOST_YEARS)
        line = lines.take("the fleet's timing")
        timing = lines.values(line, lines.tokens(line, 4)[:4])[2:]
        if len(timing) < 2 or not 0 <= timing[0] <= timing[1] <= 1:
            raise lines.error("expected two flags, then the start and end as fractions of a year.")
        ages = lines.span("age", _MOST_AGES)
        values = lines.rows(years, 1 + len(ages))
        lines.skip_surplus_rows()
        index = pd.Index(years, name="year")
        catch = pd.DataFrame(values[:, 1:], index, pd.Index(ages, name="age"))
        fleets.append(Fleet(name, timing[0], timing[1], pd.Series(values[:, 0], index), catch))
        if len(fleets) > _MOST_FLEETS:
            raise lines.error(f"there are more than {_MOST_FLEETS} fleets.")
    return fleets


def _split(text: str) -> list[str]:
    # An empty cell between two commas is a missing value, not nothing.
    text = re.sub(r"(?<![^,;])\s*(?=[,;])", "NA", text)
    return re.split(r"[\s,;\"]+", text)


def _is_value(token: str) -> bool:
    return token.lower() in _MISSING or bool(_NUMBER.fullmatch(token))
