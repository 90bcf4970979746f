"""One step of Laurec-Shepherd tuning: from a trial F of the last year to a better one."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfish.assessment.baranov import mean_survival, ratio
from jaxfish.assessment.catch_at_age.backward import TRACE, Backward, Cohorts
from jaxfish.core.model import Scalar
from jaxfish.core.xla.power import log

SHRINK_YEARS = 5  # by default, those whose mean F counts as recent
LEAST_YEARS = 3  # before the last, from which a catchability is estimated

_LOG_F_RANGE = -30.0, 1.6  # from next to nothing to F = 5
_BREAK_IN_LOG_F = 1.1  # a threefold change in the year's F halves the weight of shrinkage
_LEAST_RECENT_F = 1e-6  # gives an unfished age a logarithm
_LEAST_VARIANCE = 1e-6  # gives noise-free surveys equal weights, and not infinite ones
_LEAST_COUNT = 1.1  # of effective years, since a variance divides by one less


class Catchability(NamedTuple):
    """Log catchability: its mean before the last year, and the variance of a prediction by that."""

    mean: Float[Array, "fleet age"]
    variance: Float[Array, "fleet age"]
    residuals: Float[Array, "fleet year age"]
    used: Bool[Array, "fleet year age"]


class Tuner(eqx.Module):
    """One assessment's data. `index` may cover just the youngest ages."""

    backward: Backward
    catch: Float[Array, "year age"]
    natural: Float[Array, "year age"]
    index: Float[Array, "fleet year surveyed_age"]
    timing: Float[Array, "fleet 2"]
    year_weight: Float[Array, " year"]
    shrink_weight: Scalar = 0.0
    shrink_years: int | Array = SHRINK_YEARS

    def tuned(self) -> Array:
        """Which fleets speak for which ages in the last year."""
        seen = self.index > 0
        past = jnp.sum(seen[:, :-1] & (self.year_weight[:-1] > 0)[None, :, None], axis=1)
        return seen[:, -1] & (past >= LEAST_YEARS)

    def cohorts(self, log_f: Array) -> Cohorts:
        """The VPA from this log F in the last year."""
        # A trace of catch lets the surveys set the numbers at an age that was not fished.
        ages, last = self.index.shape[2], self.catch[-1]
        unfished = self.tuned().any(axis=0) & (last[:ages] == 0)
        last = last.at[:ages].set(jnp.where(unfished, TRACE * self.catch.max(), last[:ages]))
        return self.backward.run(self.catch.at[-1].set(last), self.natural, jnp.exp(log_f))

    def catchability(self, cohorts: Cohorts) -> Catchability:
        numbers, f, m = (table[None, :, : self.index.shape[2]] for table in cohorts)
        start, end = self.timing.T[:, :, None, None]
        used = (self.index > 0) & (numbers > 0)
        share = mean_survival((end - start) * (f + m))
        log_q = log(jnp.where(used, self.index, 1) / jnp.where(used, numbers * share, 1))
        log_q += start * (f + m)
        weight = jnp.where(used, self.year_weight[None, :, None], 0)[:, :-1]
        total = weight.sum(axis=1)
        mean = ratio(jnp.sum(weight * log_q[:, :-1], axis=1), total)
        residuals = log_q - mean[:, None]
        count = jnp.maximum(ratio(total**2, jnp.sum(weight**2, axis=1)), _LEAST_COUNT)
        variance = ratio(jnp.sum(weight * residuals[:, :-1] ** 2, axis=1), total)
        return Catchability(mean, variance * (count + 1) / (count - 1), residuals, used)

    def update(self, log_f: Array) -> Array:
        """The log F of the last year that the surveys imply, given a VPA from `log_f`."""
        cohorts = self.cohorts(log_f)
        catchability = self.catchability(cohorts)
        tuned = self.tuned() & (catchability.used[:, :-1].sum(axis=1) >= LEAST_YEARS)
        weight = jnp.where(tuned, 1 / (catchability.variance + _LEAST_VARIANCE), 0)
        weighted = weight * catchability.residuals[:, -1]
        weighted, weight, tuned = (
            jnp.pad(by_age, (0, len(log_f) - len(by_age)))
            for by_age in (weighted.sum(axis=0), weight.sum(axis=0), tuned.any(axis=0))
        )
        surveyed, recent = log_f - ratio(weighted, weight), self._recent_log_f(cohorts)
        fished = tuned & (self.catch[-1] > 0)
        shrink_weight = self._shrink_weight(recent - surveyed, fished)
        shrunk = surveyed + ratio(shrink_weight, weight + shrink_weight) * (recent - surveyed)
        shrunk = jnp.clip(shrunk, *_LOG_F_RANGE)
        untuned = jnp.clip(self._untuned(shrunk, recent, fished), *_LOG_F_RANGE)
        return jnp.where(tuned, shrunk, untuned)

    def _recent_log_f(self, cohorts: Cohorts) -> Array:
        """The log of each age's mean F in the last `shrink_years` with a fishery, bar the last."""
        is_open = (self.catch[:-1] > 0).any(axis=1)
        recent = is_open & (jnp.cumsum(is_open[::-1])[::-1] <= self.shrink_years)
        total = jnp.sum(cohorts.fishing_mortality[:-1], axis=0, where=recent[:, None])
        return jnp.log(jnp.maximum(ratio(total, recent.sum(dtype=total.dtype)), _LEAST_RECENT_F))

    def _shrink_weight(self, gap: Array, fished: Array) -> Array:
        """Recent years say nothing of an unfished age, and little after a break in the fishery."""
        change = _mean_where(gap, fished) / _BREAK_IN_LOG_F
        return jnp.where(fished, self.shrink_weight / (1 + change**4), 0)

    def _untuned(self, log_f: Array, recent: Array, fished: Array) -> Array:
        """The log F at the ages that no survey speaks for: the recent F, in step with the rest."""
        f, from_top = jnp.exp(log_f), jnp.cumsum(fished[::-1])[::-1]
        change = ratio(_mean_where(f, fished), _mean_where(jnp.exp(recent), fished))
        in_step = recent + jnp.log(jnp.where(fished.any(), change, 1))

        backward, above = self.backward, (from_top == 0) & fished.any()
        age, oldest = jnp.arange(len(f)), backward.oldest(len(f))
        by_rule = _mean_where(f, fished & (from_top <= backward.oldest_ages))
        by_rule *= jnp.where(age >= oldest, backward.oldest_ratio, 1)
        by_rule *= jnp.where(age > oldest, backward.plus_ratio, 1)
        older = jnp.log(jnp.where(above, by_rule, 1))
        if backward.plus_group == "linked":
            # An F that falls at unseen ages implies fish that nothing confirms: halve the fall.
            older = jnp.maximum(in_step, (in_step + older) / 2)
        found = jnp.where(above, older, in_step)
        if (given := backward.last_oldest_f()) is None:
            return found
        given *= jnp.where(age > oldest, backward.plus_ratio, 1)
        return jnp.where(age >= oldest, jnp.log(given), found)


def _mean_where(values: Array, chosen: Array) -> Array:
    return ratio(jnp.sum(values, where=chosen), chosen.sum(dtype=values.dtype))
