"""What a study returns."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike


class Section(NamedTuple):
    """A table, the known reasons for its differences, and figures that are drawn when called."""

    title: str
    table: pd.DataFrame
    note: str = ""
    figures: Sequence[Callable[[], Any]] = ()


class Finding(NamedTuple):
    """A claim that a paper makes in words, and the figures of ours that decide it."""

    finding: str
    holds: bool | np.bool_
    ours: str


def beside(
    case: str, quantities: Iterable[str], ours: ArrayLike, published: Iterable[float]
) -> list[tuple]:
    numbers = map(float, jax.device_get(ours))
    return [(case, *row) for row in zip(quantities, numbers, published, strict=True)]


def compared(rows: Iterable[tuple]) -> pd.DataFrame:
    table = pd.DataFrame(rows, columns=["case", "quantity", "ours", "published"]).astype(
        {"published": float}
    )
    percent = (
        100 * (table["ours"] - table["published"]) / abs(table["published"].replace(0, np.nan))
    )
    return table.assign(ours=table["ours"].round(12), difference_percent=percent.round(2))


def findings(rows: Iterable[Finding]) -> pd.DataFrame:
    return pd.DataFrame(rows).astype({"holds": bool})


def listed(values: Iterable, style: str = ".0f") -> str:
    return ", ".join(format(float(value), style) for value in values)
