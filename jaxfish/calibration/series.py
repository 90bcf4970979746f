"""Stock and catch series, as the year-to-year changes that a likelihood sees."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish.core.errors import fail_if, known

_MOST_YEARS = 100_000


class Changes(NamedTuple):
    """One row for each year but the last. An unusable row has weight 0 and harmless numbers."""

    before: Float[Array, "year state"]
    after: Float[Array, "year state"]
    catch: Float[Array, "year control"]
    weight: Float[Array, " year"]


def changes(stocks: Any, catches: Any, years: Any, dtype: Any) -> Changes:
    stocks, catches = (_as_columns(series, dtype) for series in (stocks, catches))
    if len(stocks) != len(catches):
        raise ValueError(f"There are {len(stocks)} rows of stocks but {len(catches)} of catches.")
    if not 2 <= len(stocks) <= _MOST_YEARS:
        raise ValueError(f"A fit takes 2 to {_MOST_YEARS:,} years, but got {len(stocks):,}.")
    stocks = fail_if(stocks, (stocks < 0) | jnp.isinf(stocks), "A stock is negative or infinite.")
    usable = jnp.all((stocks[:-1] > 0) & (stocks[1:] > 0), axis=1)
    usable &= jnp.isfinite(catches[:-1]).all(axis=1)
    if years is not None:
        years = np.asarray(known(years))
        if years.shape != stocks.shape[:1] or (np.diff(years) <= 0).any():
            raise ValueError("years must have one entry for each row, increasing, with no repeat.")
        usable &= np.diff(years) == 1
    rows = stocks[:-1], stocks[1:], catches[:-1]
    filled = (jnp.where(usable[:, None], part, part[jnp.argmax(usable)][None]) for part in rows)
    before, after, catch = filled
    return Changes(before, after, catch, usable.astype(dtype))


def _as_columns(series: Any, dtype: Any) -> Array:
    array = jnp.asarray(getattr(series, "values", series), dtype)
    if array.ndim not in (1, 2):
        raise ValueError(f"A series must have shape (years, variables), not {array.shape}.")
    return array.reshape(len(array), -1) if array.size else array.reshape(0, 1)
