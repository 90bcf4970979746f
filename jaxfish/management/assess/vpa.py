"""The VPAs of the closed loop: tuned, tuned with a separable selection, and untuned."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfish.assessment.catch_at_age.backward import Backward, Cohorts
from jaxfish.assessment.catch_at_age.cohorts import from_estimates
from jaxfish.assessment.catch_at_age.separable import fit_effects
from jaxfish.assessment.catch_at_age.tuner import Tuner
from jaxfish.core.model import Model
from jaxfish.core.ranges import TINY
from jaxfish.ecosystem.quantities import Numbers, quantity, setting
from jaxfish.management.assess.estimate import (
    Estimate,
    estimate_from,
    from_age,
    from_age_on,
    mean_over,
    survey_periods,
    survivors_and_usual_recruits,
)
from jaxfish.management.observe import NO_FISH, Sample

# The tuning starts from the share of each age that last year's estimate says was caught. It takes
# the usual share where that estimate is not larger than the catch by the margin.
_USUAL_SHARE, _MARGIN = 0.3, 1.1
_FEW_FISH = 1e-9  # million; keeps that share finite
_LEAST_F = 1e-13  # gives an age without a catch a logarithm
_SPARE_M = 0.2  # a year: for an age whose mortality the surveys do not give
_LEAST_M = 0.03  # a year; survey errors could otherwise make it negative


class TunedVPA(Model):
    """Assess a stock by Pope's VPA, with Laurec-Shepherd tuning to the surveys.

    Attributes:
        natural_mortality: as it is assumed: one number, or one for each age of the stock.
        first_age: the youngest in the VPA.
        tuned_age: the oldest that is tuned. Older ages have its F.
        mean_f_ages: the first and last age of the mean F.
        steps: of the tuning, from last year's estimate. A fixed number keeps the loop
            differentiable, and equally long for all replicates.
        f_before_spawning: the share of the year's F: one number, or one for each age of the stock.
        m_before_spawning: the same for M.
    """

    natural_mortality: Numbers = quantity(0.2, "1/year", TINY, 5)
    first_age: int = setting(3)
    tuned_age: int = setting(7)
    mean_f_ages: tuple[int, int] = setting((5, 10))
    steps: int = setting(5, 1, 1000)
    f_before_spawning: Numbers = quantity(0.0, high=1)
    m_before_spawning: Numbers = quantity(0.0, high=1)

    def __call__(self, history: Sample, ages: range, previous: Estimate | None) -> Estimate:
        if not ages[0] <= self.first_age <= self.tuned_age < ages[-1] - 1:
            raise ValueError(
                f"A tuned VPA needs {ages[0]} ≤ first_age ≤ tuned_age < {ages[-1] - 1}."
            )
        given = self.natural_mortality, self.f_before_spawning, self.m_before_spawning
        natural, f_before, m_before = (from_age_on(v, ages, self.first_age) for v in given)
        history, ages = from_age(history, ages, self.first_age), range(self.first_age, ages.stop)
        cohorts = self._tuned(history, ages, natural, previous)
        return estimate_from(
            cohorts,
            survivors_and_usual_recruits(cohorts),
            mean_over(cohorts.fishing_mortality, ages, self.mean_f_ages),
            history,
            self.first_age,
            (f_before, m_before),
            self._selectivity(history.catch, ages, cohorts),
        )

    def _tuned(
        self, history: Sample, ages: range, natural: Array, previous: Estimate | None
    ) -> Cohorts:
        catch = history.catch
        tuner = Tuner(
            Backward("pope", oldest_ages=1),
            catch,
            jnp.broadcast_to(natural, catch.shape).astype(catch.dtype),
            jnp.swapaxes(history.abundance, 0, 1)[..., : ages.index(self.tuned_age) + 1],
            survey_periods(history),
            jnp.ones_like(catch[:, 0]),
        )
        start = _first_log_f(catch, tuner.natural, previous)
        log_f, _ = jax.lax.scan(lambda f, _: (tuner.update(f), None), start, length=self.steps)
        return tuner.cohorts(log_f)

    def _selectivity(self, catch: Array, ages: range, cohorts: Cohorts) -> Array | None:
        """For the quota. None leaves it to the VPA's own recent Fs."""
        return None


def _first_log_f(
    catch: Float[Array, "year age"], natural: Float[Array, "year age"], previous: Estimate | None
) -> Float[Array, " age"]:
    """Where the tuning of the last year's F starts."""
    share = jnp.full_like(catch[-1], _USUAL_SHARE)
    if previous is not None and previous.numbers is not None:
        expected = previous.numbers * jnp.exp(-natural[-1] / 2)
        is_possible = expected > _MARGIN * catch[-1] + _FEW_FISH
        share = jnp.where(is_possible, catch[-1] / (expected + _FEW_FISH), share)
    return jnp.log(-jnp.log1p(-share) + _LEAST_F)


class SeparableVPA(TunedVPA):
    """A tuned VPA whose quota uses the selection of a separable VPA, as Hagen et al. (1995) allow.

    That is fitted to the catches of the last `years`. The tuned VPA supplies its last F at the
    middle age of the mean F, and the selection at the oldest age.
    """

    years: int = setting(6, 3, 30)

    def _selectivity(self, catch: Array, ages: range, cohorts: Cohorts) -> Float[Array, " age"]:
        f = cohorts.fishing_mortality[-self.years :, :-1]
        natural = cohorts.natural_mortality[-self.years :, :-1]
        reference = min(ages.index(sum(self.mean_f_ages) // 2), len(ages) - 3)
        usual = f.mean(axis=0) + TINY
        usual /= usual[reference]
        last_f, caught = f[-1, reference] + TINY, catch[-self.years :, :-1]
        found = fit_effects(caught, natural, reference, last_f, usual[-1])
        by_age = jnp.where(found.converged, found.selectivity, usual)
        by_age = jnp.append(by_age, by_age[-1])  # the plus group
        return by_age / mean_over(by_age[None], ages, self.mean_f_ages)


class UntunedVPA(Model):
    """Assess a stock from an `AcousticSurvey` on 1 January, as Hagen et al. (1995) do for herring.

    Total mortality comes from successive estimates. What the reported catch does not explain,
    overfishing included, counts as natural mortality.

    Attributes:
        mean_f_ages: the first and last age of the mean F.
    """

    mean_f_ages: tuple[int, int] = setting((5, 10))

    def __call__(self, history: Sample, ages: range, previous: Estimate | None) -> Estimate:
        # Each year's survey is of the next year's start, so the first year's catch has no stock.
        numbers, later = history.abundance[:, 0], Sample(*(table[1:] for table in history))
        catch, unknown, oldest = later.catch, jnp.full_like(later.catch, _SPARE_M), len(ages) - 2
        f = from_estimates(catch, unknown, numbers + NO_FISH, oldest).fishing_mortality
        # Sums over all the years even out the survey's errors.
        sums = jnp.stack([numbers[:-1].sum(axis=0), numbers[1:].sum(axis=0)]) + NO_FISH
        pooled = from_estimates(catch.sum(axis=0)[None], unknown[:1], sums, oldest)
        natural = jnp.broadcast_to(jnp.maximum(pooled.natural_mortality, _LEAST_M), f.shape)
        cohorts = Cohorts(numbers[:-1], f, natural)
        mean_f = mean_over(f, ages, self.mean_f_ages)
        found = estimate_from(cohorts, numbers[-1], mean_f, later, ages[0])
        return found._replace(local_biomass=history.biomasses[-1, 2])
