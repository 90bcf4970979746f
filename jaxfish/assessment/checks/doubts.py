"""How an assessment says that its result may be wrong."""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Bool

from jaxfish.core.errors import warn_user


class AssessmentWarning(UserWarning):
    """The data or the estimate give a reason to doubt an assessment."""


def doubt(message: str) -> None:
    warn_user(message, AssessmentWarning)


def spans(numbers: Iterable[int]) -> str:
    """Increasing whole numbers, as in "1990-1993, 1997"."""
    runs = itertools.groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])
    ends = [[number for _, number in run] for _, run in runs]
    return ", ".join(f"{run[0]}-{run[-1]}" if run[1:] else f"{run[0]}" for run in ends)


def cells(
    marked: Bool[np.ndarray, "year age"], years: Sequence[int] | None, ages: Sequence[int] | None
) -> str:
    """The marked cells, as in "ages 5-6 in 2003-2004; age 2 in 2009", or by column and row."""
    across, down = ("column", "row ") if years is None else ("age", "")
    years, ages = years or range(marked.shape[0]), ages or range(marked.shape[1])
    groups: dict[tuple[int, ...], list[int]] = {}
    for year, row in zip(years, marked, strict=True):
        if row.any():
            groups.setdefault(tuple(itertools.compress(ages, row)), []).append(year)
    return "; ".join(
        f"{across}{'s' * (len(own) > 1)} {spans(own)} in {down}{spans(when)}"
        for own, when in groups.items()
    )
