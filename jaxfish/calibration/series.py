"""Stock and catch series, as the year-to-year changes that a likelihood sees."""

from types import ModuleType
from typing import NamedTuple

import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from jaxfish.assessment.arrays import as_table
from jaxfish.core.errors import fail_if, known, plain
from jaxfish.core.jit.tracing import numpy_unless_traced

_MOST_YEARS = 100_000


class Changes(NamedTuple):
    """One row for each year but the last. An unusable row has weight 0 and harmless numbers."""

    before: Float[Array, "year state"]
    after: Float[Array, "year state"]
    catch: Float[Array, "year control"]
    weight: Float[Array, " year"]


def changes(
    stocks: ArrayLike, catches: ArrayLike, years: ArrayLike | None, dtype: DTypeLike
) -> Changes:
    stocks, catches = (_as_series(series, dtype) for series in (stocks, catches))
    if len(stocks) != len(catches):
        raise ValueError(f"There are {len(stocks)} rows of stocks but {len(catches)} of catches.")
    if not 2 <= len(stocks) <= _MOST_YEARS:
        raise ValueError(f"A fit takes 2 to {_MOST_YEARS:,} years, but got {len(stocks):,}.")
    seen = plain(stocks)
    stocks = fail_if(stocks, (seen < 0) | (seen == np.inf), "A stock is negative or infinite.")
    years = np.arange(len(stocks)) if years is None else np.asarray(known(years))
    if years.shape != stocks.shape[:1] or (np.diff(years) <= 0).any():
        raise ValueError("years must have one entry for each row, increasing, with no repeat.")
    return _paired(stocks, catches, np.diff(years) == 1)


@numpy_unless_traced
def _paired(
    xp: ModuleType, stocks: Array, catches: Array, consecutive: Bool[np.ndarray, " year"]
) -> Changes:
    stocks, catches = stocks.reshape(len(stocks), -1), catches.reshape(len(catches), -1)
    before, after, catch = stocks[:-1], stocks[1:], catches[:-1]
    usable = consecutive & ((before > 0) & (after > 0)).all(axis=1) & xp.isfinite(catch).all(axis=1)

    def filled(table: Array) -> Array:
        return xp.where(usable[:, None], table, table[xp.argmax(usable)][None])

    return Changes(filled(before), filled(after), filled(catch), usable.astype(stocks.dtype))


def _as_series(given: ArrayLike, dtype: DTypeLike) -> Array:
    series = as_table(given, dtype)
    if series.ndim not in (1, 2):
        raise ValueError(f"A series must have shape (years, variables), not {series.shape}.")
    return series if series.size else series.reshape(0)
