"""The lines of a Lowestoft file, read as headers and rows of numbers."""

import collections
import itertools
import math
import re
import statistics
from typing import NamedTuple

import numpy as np

from jaxfish.io.files import FileError, PathLike, read_text, warn_of
from jaxfish.io.tables.numbers import (
    CALENDAR_YEARS,
    is_missing,
    is_number,
    plain_number,
    read_number,
)

TUNING_FLAG = 100  # a tuning file's first number is this plus its count of fleets
MOST_FLEETS = 99
_MOST_YEARS, _MOST_AGES = 2000, 200


class Line(NamedTuple):
    number: int
    text: str


class _Row(NamedTuple):
    """A row's first line, the count of numbers on each of its lines, and the numbers."""

    line: int
    sizes: tuple[int, ...]
    values: list[float]


class Lines:
    """The lines of a file that hold anything but comments, taken one at a time."""

    def __init__(self, path: PathLike, quiet: bool = False):
        self.path, self.quiet, self.commas, self.last = path, quiet, False, 1
        texts = (
            re.sub(r"#(?!N/A).*", "", t).replace("−", "-") for t in read_text(path).split("\n")
        )
        tidy = (re.sub(r"^[\s\"]+|[\s,;\"]+$", "", text) for text in texts)
        self.left = collections.deque(Line(n, text) for n, text in enumerate(tidy, 1) if text)

    def error(self, problem: str, line: int | None = None) -> FileError:
        return FileError(self.path, problem, line or self.last)

    def warn(self, problem: str, line: int | None = None) -> None:
        if not self.quiet:
            warn_of(self.path, problem, line or self.last)

    def next_width(self) -> int:
        return len(self.tokens(self.left[0], 1))

    def take(self, what: str) -> Line:
        if not self.left:
            raise self.error(f"the file ends here, before {what}.")
        self.last = self.left[0].number
        return self.left.popleft()

    def skip_title(self) -> None:
        """Drop the title, which may be absent, span lines or start with a number."""
        while self.left and not all(map(is_value, split(self.left[0].text)[:2])):
            self.take("the header")

    def whole(self, what: str, count: int) -> list[int]:
        """The first `count` numbers of the next line, which must be whole."""
        line = self.take(what)
        found = split(line.text)[:count]
        numbers = [plain_number(text.removesuffix("+")) for text in found]
        if len(found) < count or not all(number.is_integer() for number in numbers):
            raise self.error(f"expected {what}, but found {line.text[:40]!r}.")
        self.commas |= "," in line.text
        return list(map(int, numbers))

    def years(self) -> range:
        return self._span("year", _MOST_YEARS)

    def ages(self) -> range:
        return self._span("age", _MOST_AGES)

    def _span(self, name: str, most: int) -> range:
        first, last = self.whole(f"the first and last {name}", 2)
        if not 0 <= first <= last <= min(first + most - 1, 9999):
            raise self.error(
                f"the {name}s {first} to {last} are out of order, or past the limit of {most}."
            )
        return range(first, last + 1)

    def tokens(self, line: Line, least: int) -> list[str]:
        """A line's entries. If spaces alone part it into `least`, commas may be decimal marks."""
        spaced = re.split(r"[\s;\"]+", line.text)
        if self.commas or len(spaced) < least or not re.search(r"\d,\d", line.text):
            return split(line.text)
        marked = [token for token in spaced if "," in token]
        if "." in line.text or all(read_number(token, ".") is not None for token in marked):
            problem = (
                f"the comma in {marked[0][:40]!r} could mean several things: write plain numbers."
            )
            raise self.error(problem, line.number)
        return [token.replace(",", ".") for token in spaced]

    def values(self, line: Line, tokens: list[str]) -> list[float]:
        """The `tokens` as numbers, with NaN for those that are missing or negative."""
        numbers = list(map(plain_number, tokens))
        for token, number in zip(tokens, numbers, strict=True):
            if math.isnan(number) and not is_value(token):
                raise self.error(f"{token[:40]!r} is not a number.", line.number)
        if math.inf in numbers:
            raise self.error("a number is too large.", line.number)
        return [math.nan if number < 0 else number for number in numbers]

    def rows(self, labels: range, width: int) -> np.ndarray:
        """A row of `width` or more for each label. Rows may wrap, if all wrap alike."""
        rows = [self._row(label, width) for label in labels]
        usual = statistics.mode(row.sizes for row in rows)
        for row in rows:
            if row.sizes != usual:
                problem = f"the row has {row.sizes[0]} numbers, and most have {usual[0]}."
                raise self.error(problem, row.line)
        return np.array([row.values for row in rows])

    def _row(self, label: int, width: int) -> _Row:
        lines, sizes = [], []
        row: list[float] = []
        while len(row) < width:
            lines.append(self.take(f"the row for {label} is complete"))
            tokens = self.tokens(lines[-1], width)
            surplus = tokens[width - len(row) :]  # these end where a remark starts
            tokens[width - len(row) :] = itertools.takewhile(is_value, surplus)
            sizes.append(len(tokens))
            row += self.values(lines[-1], tokens)
            if len(row) > width and len(sizes) > 1:
                raise self.error(f"the row has {sizes[0]} numbers, not {width}.", lines[0].number)
        return _Row(lines[0].number, tuple(sizes), row)

    def starts_with_years(self, values: np.ndarray, years: range, line: int | None) -> bool:
        """Whether the first column labels the rows. Other years than the header's are refused."""
        first = values[:, 0]
        if len(years) == 1:
            return bool(first[0] == years[0] and values.shape[1] > 1)
        if (first == years).all() or (len(years) > 3 and (first == np.mod(years, 100)).all()):
            return True
        if len(years) > 2 and (abs(np.diff(first)) == 1).all() and first[0] in CALENDAR_YEARS:
            problem = (
                f"the rows start with the years {first[0]:.0f} to {first[-1]:.0f}, but the header "
                f"says {years[0]} to {years[-1]}."
            )
            raise self.error(problem, line)
        return False

    def drop_surplus_rows(self, years: range, repeats: np.ndarray | None = None) -> None:
        """Drop the rows past the header's years. Those that say `repeats` again are no loss."""
        lost = []
        while self.left and all(map(is_value, tokens := split(self.left[0].text))):
            if len(tokens) == 1 and len(self.left) > 2 and len(split(self.left[2].text)) == 4:
                break  # a fleet whose name is a number, before its years and its timing
            line = self.take("a surplus row")
            row = self.values(line, self.tokens(line, 1 if repeats is None else len(repeats)))
            if repeats is None or not np.array_equal(row[: len(repeats)], repeats, equal_nan=True):
                lost.append(line.number)
        if lost:
            rows = "this row was" if len(lost) == 1 else f"{len(lost)} rows from here on were"
            asked = f"the years {years[0]}-{years[-1]}" if repeats is None else "one row"
            problem = (
                f"{rows} dropped, since the header declares {asked}. Correct it if it is stale."
            )
            self.warn(problem, lost[0])


def split(text: str) -> list[str]:
    # An empty cell between two commas is a missing value, not nothing.
    text = re.sub(r"(?<![^,;])\s*(?=[,;])", "NA", text)
    return re.split(r"[\s,;\"]+", text)


def is_value(token: str) -> bool:
    """A number, or a word for a missing one. A dash or a dot is a rule, or starts a remark."""
    return is_number(token) or (is_missing(token) and any(map(str.isalpha, token)))
