"""From the samples of the last years to an estimate of the stock."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfish.assessment.baranov import aged
from jaxfish.assessment.catch_at_age.backward import Backward
from jaxfish.assessment.catch_at_age.cohorts import from_estimates
from jaxfish.assessment.catch_at_age.tuner import Tuner
from jaxfish.assessment.profile import AgeProfile
from jaxfish.core.model import Model, Scalar
from jaxfish.ecosystem.quantities import TINY, quantity, setting
from jaxfish.management.observe import Sample

_RECENT = 5  # the years that selectivity and recruitment are averaged over


class Estimate(NamedTuple):
    """A stock as the manager believes it to be. Biomass is in thousand tonnes.

    The fields from `numbers` on come from a VPA: numbers at age on 1 January, last year's mean F,
    and past spawning biomasses with the recruits that they gave.
    """

    biomass: Array
    spawning_biomass: Array
    local_biomass: Array
    numbers: Float[Array, " age"] | None = None
    mean_f: Array | None = None
    profile: AgeProfile | None = None
    past_spawners: Float[Array, " year"] | None = None
    past_recruits: Float[Array, " year"] | None = None


class SurveyEstimate(Model):
    """The last acoustic survey, as it is."""

    def __call__(self, history: Sample, ages: range, previous: Estimate | None) -> Estimate:
        return Estimate(*history.biomasses[-1])


class TunedVPA(Model):
    """Pope's VPA from `first_age`, with Laurec-Shepherd tuning to the surveys up to `tuned_age`.

    Older ages have the F of `tuned_age`. The tuning takes a fixed number of `steps` from last
    year's estimate, which keeps the loop differentiable and equally long for all replicates.
    """

    natural_mortality: Scalar = quantity(0.2, "1/year", TINY, 5)
    first_age: int = setting(3)
    tuned_age: int = setting(7)
    mean_f_ages: tuple[int, int] = setting((5, 10))
    steps: int = setting(5, 1, 1000)

    def __call__(self, history: Sample, ages: range, previous: Estimate | None) -> Estimate:
        if not ages[0] <= self.first_age <= self.tuned_age < ages[-1] - 1:
            raise ValueError(
                f"A tuned VPA needs {ages[0]} ≤ first_age ≤ tuned_age < {ages[-1] - 1}."
            )
        skip = self.first_age - ages[0]
        history = Sample(*(t[..., skip:] if i < 5 else t for i, t in enumerate(history)))
        catch, ages = history.catch, ages[skip:]
        index = jnp.swapaxes(history.abundance, 0, 1)[..., : ages.index(self.tuned_age) + 1]
        natural, timing = (
            jnp.full_like(catch, self.natural_mortality),
            jnp.tile(history.timing[-1][:, None], (1, 2)),
        )
        tuner = Tuner(
            Backward("pope", oldest_ages=1),
            catch,
            natural,
            index,
            timing,
            jnp.ones_like(catch[:, 0]),
        )

        share = jnp.full_like(catch[-1], 0.3)
        if previous is not None and previous.numbers is not None:
            expected = previous.numbers * jnp.exp(-natural[-1] / 2)
            share = jnp.where(
                expected > 1.1 * catch[-1] + 1e-9, catch[-1] / (expected + 1e-9), share
            )
        start = jnp.log(-jnp.log1p(-share) + 1e-13)
        log_f, _ = jax.lax.scan(lambda f, _: (tuner.update(f), None), start, length=self.steps)
        numbers, f, _ = tuner.cohorts(log_f)
        now = aged(numbers[-1] * jnp.exp(-f[-1] - natural[-1]), numbers[-_RECENT:, 0].mean())
        return _estimate(history, ages, self.mean_f_ages, numbers, f, natural[-1], now)


class UntunedVPA(Model):
    """The report's method for herring, which needs an acoustic survey on 1 January.

    Total mortality comes from successive estimates. What the reported catch does not explain,
    overfishing included, counts as natural mortality.
    """

    mean_f_ages: tuple[int, int] = setting((5, 10))

    def __call__(self, history: Sample, ages: range, previous: Estimate | None) -> Estimate:
        # Each year's survey is of the next year's start, so the first year's catch has no stock.
        numbers, later = history.abundance[:, 0], Sample(*(table[1:] for table in history))
        catch, unknown, oldest = later.catch, jnp.full_like(later.catch, 0.2), len(ages) - 2
        f = from_estimates(catch, unknown, numbers + 1e-20, oldest).fishing_mortality
        # Sums over all the years even out the survey's errors.
        sums = jnp.stack([numbers[:-1].sum(axis=0), numbers[1:].sum(axis=0)]) + 1e-20
        natural = from_estimates(
            catch.sum(axis=0)[None], unknown[:1], sums, oldest
        ).natural_mortality[0]
        found = _estimate(
            later, ages, self.mean_f_ages, numbers[:-1], f, jnp.maximum(natural, 0.03), numbers[-1]
        )
        return found._replace(local_biomass=history.biomasses[-1, 2])


def _estimate(
    history: Sample,
    ages: range,
    mean_f_ages: tuple,
    numbers: Array,
    f: Array,
    natural: Array,
    now: Array,
) -> Estimate:
    if not ages[0] <= mean_f_ages[0] <= mean_f_ages[1] <= ages[-1]:
        raise ValueError(f"mean_f_ages must lie in {ages[0]}-{ages[-1]}, not {mean_f_ages}.")
    mean_f = f[:, mean_f_ages[0] - ages[0] : mean_f_ages[1] - ages[0] + 1].mean(axis=1)
    selectivity = ((f + 1e-12) / (mean_f[:, None] + 1e-12))[-_RECENT:].mean(axis=0)
    weight, maturity = history.stock_weight, history.maturity
    biology = weight[-1], history.catch_weight[-1], maturity[-1]
    spawners = jnp.sum(
        numbers * (weight * maturity).take(jnp.arange(len(f)) - 1, 0, mode="clip"), axis=1
    )
    biomass, sure = jnp.sum(now * weight[-1]), len(f) - 2
    return Estimate(
        biomass=biomass,
        spawning_biomass=jnp.sum(now * weight[-1] * maturity[-1]),
        local_biomass=biomass,
        numbers=now,
        mean_f=mean_f[-1],
        profile=AgeProfile(selectivity, natural, *biology, first_age=ages[0]),
        past_spawners=spawners[: sure - ages[0]],
        past_recruits=numbers[ages[0] : sure, 0],
    )
