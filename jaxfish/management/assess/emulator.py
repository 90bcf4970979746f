"""The short cut of a strategy evaluation: the true stock with an error, and no assessment."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfish.assessment.baranov import ratio
from jaxfish.assessment.catch_at_age.backward import Cohorts
from jaxfish.core.model import Model, Scalar
from jaxfish.core.normals import autocorrelated
from jaxfish.core.ranges import CORRELATION, FACTOR, LOG_SD
from jaxfish.ecosystem.by_age.stock import OperatingModel
from jaxfish.ecosystem.by_length.species import Species
from jaxfish.ecosystem.quantities import quantity
from jaxfish.ecosystem.random_keys import standard_normals
from jaxfish.management.assess.estimate import RECENT, Estimate, estimate_from, mean_over
from jaxfish.management.observe import NO_FISH, Truth, catch_weight

_MOST_DEATHS = 0.999  # of an age in a month, so that Z is finite where spawning kills them all


class ExactSample(NamedTuple):
    """One year of the truth. Stock weight and maturity are of the next 1 January."""

    numbers: Float[Array, " age"]
    f: Float[Array, " age"]
    natural: Float[Array, " age"]
    mean_f: Array
    next_numbers: Float[Array, " age"]
    stock_weight: Float[Array, " age"]
    catch_weight: Float[Array, " age"]
    maturity: Float[Array, " age"]
    before_spawning: Float[Array, "2 age"]
    local_biomass: Array
    normal: Array


class Emulator(Model):
    r"""Stand in for an assessment: the true numbers at age, all times one factor.

    The factor is $b e^{\epsilon_t}$. For standard normals $z$, its error is AR(1):

    $$
    \epsilon_t = \rho \epsilon_{t-1} + \sqrt{1 - \rho^2} \, \sigma z_t
    $$

    The defaults are ICES's for the error in advice. Selection and M are the true means of the last
    five years. The procedure's `observe` is not used.

    Attributes:
        noise: $\sigma$.
        autocorrelation: $\rho$.
        bias: $b$.
    """

    noise: Scalar = quantity(0.212, within=LOG_SD)
    autocorrelation: Scalar = quantity(0.423, within=CORRELATION)
    bias: Scalar = quantity(1.0, within=FACTOR)

    def __call__(self, history: ExactSample, ages: range, previous: Estimate | None) -> Estimate:
        error = self.noise * history.normal[-1]
        if previous is not None:
            expected = self.bias * jnp.sum(history.next_numbers[-2] * history.stock_weight[-2])
            is_known = (previous.biomass > 0) & (expected > 0)
            last = jnp.log(jnp.where(is_known, ratio(previous.biomass, expected), 1))
            error = jnp.where(is_known, autocorrelated(last, self.autocorrelation, error), error)
        factor = self.bias * jnp.exp(error)
        natural = jnp.broadcast_to(history.natural[-RECENT:].mean(axis=0), history.f.shape)
        f_before, m_before = history.before_spawning[-1]
        found = estimate_from(
            Cohorts(factor * history.numbers, history.f, natural),
            factor * history.next_numbers[-1],
            history.mean_f,
            history,
            ages[0],
            (f_before, m_before),
        )
        return found._replace(local_biomass=factor * history.local_biomass[-1])


def exact_sample(stock: Species | OperatingModel, truth: Truth, key: PRNGKeyArray) -> ExactSample:
    """What an emulator has in place of a sample."""
    months, ages = truth.months, truth.ages
    deaths = months.fished + months.eaten + months.other_deaths + months.spawning_deaths
    total = -jnp.log1p(-jnp.minimum(ratio(deaths, months.numbers + NO_FISH), _MOST_DEATHS))
    f = jnp.sum(total * ratio(months.fished, deaths + NO_FISH), axis=0)
    if isinstance(stock, OperatingModel):
        chosen = stock.mean_f_ages
        before = jnp.stack([stock.f_before_spawning, stock.m_before_spawning]).mean(axis=1)
    else:
        low, high = (min(max(age, ages[0]), ages[-1]) for age in stock.fishery.mean_f_ages)
        chosen, before = (low, high), jnp.zeros((2, len(ages)), f.dtype)
    return ExactSample(
        numbers=months.numbers[0],
        f=f,
        natural=total.sum(axis=0) - f,
        mean_f=mean_over(f[None], ages, chosen)[0],
        next_numbers=truth.numbers,
        stock_weight=truth.weight,
        catch_weight=catch_weight(truth),
        maturity=truth.maturity,
        before_spawning=before,
        local_biomass=truth.local_biomass,
        normal=standard_normals(key, (), f.dtype),
    )
