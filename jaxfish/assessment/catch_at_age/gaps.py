"""Missing catches, filled from their year class, their year and their age."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfish.assessment.baranov import ratio
from jaxfish.assessment.checks.doubts import AssessmentWarning, cells, doubt
from jaxfish.core.errors import fail_if, known, plain, warn_above
from jaxfish.core.jit.programs import program
from jaxfish.core.jit.tracing import array_module, when

_SWEEPS = 100  # of backfitting; more move 99 filled catches in 100 by under 1%
_NEARNESS = 0.3  # each further year has this share of the weight of the one before
_FAINT = 1e-3  # the weight of a plus group in a year effect: it counts only when it is alone


class _Effects(NamedTuple):
    year: Float[Array, " year"]
    year_class: Float[Array, " year_class"]
    age: Float[Array, " age"]


def filled(catch: Array, plus_group: bool) -> Array:
    """`catch` without NaN."""
    values = plain(catch)
    gaps = array_module(values).isnan(values)
    message = "An age has no catch in any year: leave it out, or write 0."
    catch = fail_if(catch, gaps.all(axis=0), message)
    return when(gaps.any(), lambda: _filled(catch, plus_group), catch)


def warn_of_gaps(
    catch: Array, years: Sequence[int] | None = None, ages: Sequence[int] | None = None
) -> None:
    """Say which catches are filled: by year and age, or else by row and column."""
    how = "were filled from their year class, year and age"
    if (numbers := known(catch)) is None:
        count = jnp.isnan(catch).sum(dtype=catch.dtype)
        warn_above(count, 0, lambda n: f"Up to {n:.0f} missing catches {how}.", AssessmentWarning)
    elif (gaps := np.isnan(numbers)).any():
        doubt(f"Missing catches {how}: {cells(gaps, years, ages)}.")


@program
def _filled(catch: Array, plus_group: bool) -> Array:
    """Fit log catch as a sum of three effects (Shepherd and Nicholson's model), by backfitting.

    Selection drifts, so each age's residuals in the nearest years are added to the fit. That also
    carries a plus group, which is no year class.
    """
    years, ages = catch.shape
    seen = catch > 0
    logs, weight = jnp.log(jnp.where(seen, catch, 1)), seen.astype(catch.dtype)
    year_class = np.arange(years)[:, None] - np.arange(ages)[None] + ages - 1
    in_class = (np.arange(ages) < ages - plus_group)[None].astype(catch.dtype)

    def class_sums(table: Array) -> Array:
        return jnp.zeros(years + ages - 1, catch.dtype).at[year_class].add(table * in_class)

    def residuals(effects: _Effects) -> Array:
        fit = effects.year[:, None] + in_class * effects.year_class[year_class] + effects.age[None]
        return logs - fit

    def sweep(_: int, now: _Effects) -> _Effects:
        unexplained = jnp.sum(weight * residuals(now), axis=0)
        now = now._replace(age=now.age + ratio(unexplained, weight.sum(axis=0)))
        unexplained = class_sums(weight * residuals(now))
        now = now._replace(year_class=now.year_class + ratio(unexplained, class_sums(weight)))
        own = weight * (in_class + _FAINT)
        unexplained = jnp.sum(own * residuals(now), axis=1)
        return now._replace(year=now.year + ratio(unexplained, own.sum(axis=1)))

    start = _Effects(*(jnp.zeros(size, catch.dtype) for size in (years, years + ages - 1, ages)))
    found = jax.lax.fori_loop(0, _SWEEPS, sweep, start)
    found = found._replace(
        year=_bridged(found.year, seen.any(axis=1)),
        year_class=_bridged(found.year_class, class_sums(weight) > 0),
    )
    left = residuals(found)
    expected = jnp.exp(logs - left + jax.vmap(_bridged, 1, 1)(left, seen))

    # Where the year's other catches or all of the age's are zero, so is the missing one.
    closed = (catch == 0).any(axis=1) & ~seen.any(axis=1)
    fished = ~closed[:, None] & seen.any(axis=0)[None]
    return jnp.where(jnp.isnan(catch), jnp.where(fished, expected, 0), catch)


def _bridged(series: Float[Array, " n"], present: Bool[Array, " n"]) -> Array:
    """`series`, with a mean of the nearest entries where it is not `present`."""
    place = jnp.arange(len(series), dtype=series.dtype)
    distance = jnp.where(present[None], abs(place[:, None] - place[None]), len(series))
    weight = present[None] * _NEARNESS ** (distance - distance.min(axis=1, keepdims=True))
    mean = ratio(jnp.sum(weight * series[None], axis=1), weight.sum(axis=1))
    return jnp.where(present, series, mean)
