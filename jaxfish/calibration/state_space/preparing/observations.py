"""A user's catches and indices as tables with a row for every year."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jaxfish.assessment.checks.doubts import spans
from jaxfish.core.errors import fail_if, known, plain, unknown_name, warn_user
from jaxfish.core.jit.tracing import array_module, is_traced
from jaxfish.core.laplace.precision import as_float64
from jaxfish.core.model import as_array

_MOST_YEARS, _MOST_COLUMNS = 2000, 50
_DAYS = 366  # in the longest year, so that no date reaches the next
_LEAST_YEAR = 1000  # a lower label is a row number


class Column(NamedTuple):
    """One series. `times` are its own labels, if it came from pandas with any."""

    name: str | None
    values: Float[Array, " row"]
    times: Float[np.ndarray, " row"] | None


class Observations(NamedTuple):
    """Logarithms, and NaN where there is none. `timing` is in shares of the year."""

    years: range
    catches: Float[Array, "year catch"]
    indices: Float[Array, "year index"]
    timing: Float[np.ndarray, "year index"]
    catch_names: list[str | None]
    index_names: list[str | None]


def observations(
    catches: Any, indices: Any, years: ArrayLike | None, timing: ArrayLike | None
) -> Observations:
    """With one more year, which is empty, so that the last 1 January has a row."""
    of_catch = _columns("catches", catches, None)
    of_index = _columns("indices", indices, len(of_catch[0].values))
    times = _times([*of_catch, *of_index], years)
    whole = [np.floor(own).astype(int) for own in times]
    span = range(min(own.min() for own in whole), max(own.max() for own in whole) + 2)
    if len(span) > _MOST_YEARS + 1:
        raise ValueError(
            f"The data run from {span[0]} to {span[-2]}; the limit is {_MOST_YEARS:,} years."
        )
    rows = [
        _row_of_each_year(*own, span) for own in zip([*of_catch, *of_index], whole, strict=True)
    ]

    def table(columns: Sequence[Array | np.ndarray], rows: Sequence[np.ndarray]) -> Array:
        xp = array_module(columns)
        placed = [xp.append(values, np.nan)[own] for values, own in zip(columns, rows, strict=True)]
        return xp.stack(placed, axis=1)

    split = len(of_catch)
    shares = _shares(times[split:], timing)
    return Observations(
        span,
        _logs("catch", table([own.values for own in of_catch], rows[:split]), span),
        _logs("index", table([own.values for own in of_index], rows[split:]), span),
        np.nan_to_num(table(shares, rows[split:])),
        [own.name for own in of_catch],
        [own.name for own in of_index],
    )


def _row_of_each_year(column: Column, years: np.ndarray, span: range) -> np.ndarray:
    """Or one past the last row. A series has empty rows at the times of others in its table."""
    values = known(column.values)
    filled = np.arange(len(years)) if values is None else np.flatnonzero(~np.isnan(values))
    if len(set(years[filled])) < len(filled):
        raise ValueError("A series has two values in one year. Give each season its own index.")
    rows = np.full(len(span), len(years))
    rows[years[filled] - span.start] = filled
    return rows


def measured_stocks(
    names: Sequence[str | None], given: Sequence[str | int] | str | None, stocks: Sequence[str]
) -> tuple[int, ...]:
    """Which stock each index measures: as `given`, or by its name, or by its place."""
    if given is None:
        if len(stocks) == 1:
            return (0,) * len(names)
        if (named := stocks_named(names, stocks)) is not None:
            return named
        in_order = all(stocks_named([n], stocks) in (None, (i,)) for i, n in enumerate(names))
        if len(names) != len(stocks) or not in_order:
            raise ValueError(
                "The indices are not one for each stock in order, so say in `index_of` which of "
                f"{', '.join(stocks)} each one measures."
            )
        return tuple(range(len(stocks)))
    given = [given] * len(names) if isinstance(given, str | int) else list(given)
    if len(given) != len(names):
        raise ValueError(f"index_of has {len(given)} entries for {len(names)} indices.")
    if unknown := [own for own in given if own not in (*stocks, *range(len(stocks)))]:
        raise unknown_name("stock", str(unknown[0]), stocks)
    return tuple(stocks.index(own) if isinstance(own, str) else int(own) for own in given)


def stocks_named(names: Sequence[str | None], stocks: Sequence[str]) -> tuple[int, ...] | None:
    """The stock that each name holds, as "cod_survey" does; None unless all hold one."""
    found = []
    for name in names:
        words = f"_{'_'.join((name or '').lower().split())}_"
        if not (held := [stock for stock in stocks if f"_{stock.lower()}_" in words]):
            return None
        found.append(stocks.index(max(held, key=len)))
    return tuple(found)


def _columns(what: str, given: Any, rows: int | None) -> list[Column]:
    """`rows` is the catches' length, which tells a list of series from a list of rows."""
    if hasattr(given, "to_pandas"):
        given = given.to_pandas()
    if dates := [name for name in getattr(given, "columns", ()) if str(name).lower() == "year"]:
        given = given.set_index(dates[0])
    if isinstance(given, Mapping) or hasattr(given, "columns"):
        columns = [_column(what, series, name) for name, series in given.items()]
    elif isinstance(given, list | tuple) and _are_series(given, rows):
        columns = [_column(what, series, None) for series in given]
    elif np.ndim(table := _numbers(what, given)) == 2:
        columns = [Column(None, values, None) for values in table.T]
    else:
        columns = [_column(what, given, None)]
    if not 1 <= len(columns) <= _MOST_COLUMNS:
        raise ValueError(
            f"{what} needs a row for each year and 1 to {_MOST_COLUMNS} columns, "
            f"not {len(columns)}."
        )
    return columns


def _are_series(given: Sequence, rows: int | None) -> bool:
    if all(hasattr(own, "to_numpy") for own in given):
        return True
    return len(given) != rows and all(np.shape(own) == (rows,) for own in given)


def _column(what: str, series: Any, name: object) -> Column:
    values, name = _numbers(what, series), name or getattr(series, "name", None)
    if values.ndim != 1 or not len(values):
        raise ValueError(f"{what} must have shape (years,) or (years, series), not {values.shape}.")
    return Column(name if isinstance(name, str) else None, values, _labels(series))


def _numbers(what: str, given: Any) -> Array:
    try:
        if hasattr(given, "to_numpy"):
            return given.to_numpy(float, na_value=np.nan)
        if np.ma.isMaskedArray(given):
            given = np.ma.filled(given.astype(float), np.nan)
        return as_float64(as_array(given, np.float64))
    except (TypeError, ValueError):
        raise ValueError(f"{what} must hold numbers, with NaN for a gap.") from None


def _labels(series: Any) -> np.ndarray | None:
    """The times in a pandas index."""
    if not hasattr(series, "to_numpy"):
        return None
    if hasattr(series.index, "day_of_year"):
        return np.asarray(series.index.year + (series.index.day_of_year - 1) / _DAYS, float)
    try:
        return np.asarray(series.index, float)
    except (TypeError, ValueError):
        return None


def _times(columns: Sequence[Column], years: ArrayLike | None) -> list[np.ndarray]:
    """A series keeps its labels, but row numbers give way to years. The others share one set."""
    lengths, labels = {len(own.values) for own in columns}, [own.times for own in columns]
    dated = [None if own is None or own[0] < _LEAST_YEAR else own for own in labels]
    if years is not None or any(own is not None for own in dated):
        labels = dated
    common = np.arange(len(columns[0].values), dtype=float)
    common = next((own for own in labels if own is not None), common)
    common = common if years is None else _fixed("years", years)
    times = [common if own is None else own for own in labels]
    if any(own.shape != column.values.shape for own, column in zip(times, columns, strict=True)):
        counts = " and ".join(map(str, sorted(lengths | {common.size})))
        raise ValueError(
            f"The catches, the indices and any years need one row for each year, but have "
            f"{counts}. Fill gaps with NaN, or pass pandas series indexed by year."
        )
    if not all(np.isfinite(own).all() for own in times):
        raise ValueError("A year is missing.")
    return times


def _shares(times: Sequence[np.ndarray], timing: ArrayLike | None) -> list[np.ndarray]:
    """The share of its year at which each value of each index was taken."""
    if timing is None:
        return [own % 1 for own in times]
    shares = _fixed("timing", timing)
    if shares.ndim == 1 and len(times) == 1:
        shares = shares[:, None]
    try:
        by_index = np.broadcast_to(shares, (*shares.shape[:-1], len(times))).T
        found = [np.broadcast_to(s, own.shape) for s, own in zip(by_index, times, strict=True)]
    except ValueError:
        raise ValueError(
            f"timing needs one number, one for each of the {len(times)} indices, or a table like "
            f"theirs; got shape {np.shape(timing)}."
        ) from None
    if ((shares < 0) | (shares > 1)).any():
        raise ValueError("timing is a share of the year, from 0 on 1 January to 1.")
    return found


def _fixed(name: str, given: ArrayLike) -> np.ndarray:
    if is_traced(given):
        raise ValueError(f"{name} cannot be traced: keep it out of the arguments of jit and vmap.")
    return np.asarray(given, float)


def _logs(what: str, table: Array, years: range) -> Array:
    xp = array_module(table)
    is_infinite = (abs(plain(table)) == np.inf).any()
    table = fail_if(table, is_infinite, f"The {what} has an infinite value.")
    if (values := known(table)) is not None and (dropped := (values <= 0).any(axis=1)).any():
        advice = " For a closure, give a few per cent of a usual catch." if what == "catch" else ""
        warn_user(
            f"The {what} is zero or negative in {spans(np.array(years)[dropped])}, which is read "
            f"as missing.{advice}",
            UserWarning,
        )
    return xp.where(table > 0, xp.log(xp.where(table > 0, table, 1)), np.nan)
