"""Parameters that change from year to year."""

from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jaxfish.core.errors import Tree
from jaxfish.core.jit.tracing import array_module, is_traced

_LATEST_STEP = 1000  # a later year is far more likely to be a calendar year


class ByYear(eqx.Module):
    """A series that can stand for any parameter. Year 1 is the first of a run's results.

    `ByYear([0.2, 0.3, 0.4])` has a value for each year, and `ByYear({1: 0.0, 20: 0.4})` changes in
    the years that it names. The last value holds for ever. The closed loop's pilot year is year 0,
    and has year 1's value unless it is named.

    A parameter that is None by default, such as a given catch, is left out in a year with NaN.

    Args:
        values: `(years, ...)` from year 1, or a mapping from a year to the value that starts then.

    Attributes:
        values: the series from year 0, `(years + 1, ...)`.
    """

    values: Float[Array, "year ..."]

    def __init__(self, values: ArrayLike | Mapping[int, ArrayLike]):
        if isinstance(values, Mapping):
            self.values = _from_steps(values)
        else:
            series = _numbers(values)
            self.values = array_module(series).concatenate([series[:1], series])

    def at(self, year: int | Array) -> Array:
        """The value in one year.

        Args:
            year: counted from the pilot year, 0. It may be traced.

        Returns:
            That year's value, or the last one if the series has ended.
        """
        if isinstance(year, int):
            return self.values[min(year, len(self.values) - 1)]
        return jnp.take(self.values, year.astype(jnp.int32), axis=0, mode="clip")


def in_year(tree: Tree, year: int | Array) -> Tree:
    """`tree` with that year's value in place of each series."""
    return jax.tree.map(
        lambda part: part.at(year) if isinstance(part, ByYear) else part,
        tree,
        is_leaf=lambda part: isinstance(part, ByYear),
    )


def given_or(given: Array | None, otherwise: Array) -> Array:
    """An optional parameter, in a year when it has a value."""
    return otherwise if given is None else jnp.where(jnp.isnan(given), otherwise, given)


def _numbers(given: ArrayLike | list[ArrayLike]) -> Array:
    try:
        series = (jnp if is_traced(given) else np).asarray(given)
    except ValueError:
        series = np.asarray(None)
    if series.dtype.kind not in "iuf" or series.ndim == 0 or series.size == 0:
        raise ValueError(f"A series by year needs numbers, as many in each year, not {given!r}.")
    return series * 1.0


def _from_steps(steps: Mapping[int, ArrayLike]) -> Array:
    are_whole = all(isinstance(year, int | np.integer) for year in steps)
    years = sorted(steps) if are_whole else []
    if not years or years[0] not in (0, 1) or years[-1] > _LATEST_STEP:
        raise ValueError(
            f"A series counts the years of the run. It must start at 1, and change by year "
            f"{_LATEST_STEP}, but names {', '.join(map(repr, steps)) or 'none'}."
        )
    in_force = np.searchsorted(years, np.arange(years[-1] + 1), side="right") - 1
    return _numbers([steps[year] for year in years])[np.maximum(in_force, 0)]
