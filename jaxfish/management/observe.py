"""What the manager learns of a stock in one year."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfish.assessment.baranov import ratio
from jaxfish.core.model import Model, Scalar
from jaxfish.core.ranges import FACTOR, LOG_SD, TINY
from jaxfish.ecosystem.quantities import MOST_AGES, Numbers, quantity, setting
from jaxfish.ecosystem.random_keys import standard_normals
from jaxfish.ecosystem.records import Month

NO_FISH = 1e-20  # million fish, below which a mean weight is lost in rounding
_NO_INDEX = 1e-9  # keeps a survey's relative error finite when it finds nothing
_LEAST_SEEN = 0.05  # of a trawl survey's mean, which a normal error could otherwise take below zero


class Truth(NamedTuple):
    """One year of a stock as it really was, which a `Procedure`'s `observe` samples.

    Attributes:
        ages: the stock's ages.
        months: the year's, with a first axis of 12.
        numbers: millions on the next 1 January, `(ages,)`.
        weight: of one fish on that day, in kg, `(ages,)`.
        maturity: the mature share of the biomass on that day, `(ages,)`.
        local_biomass: thousand tonnes in the area on that day.
    """

    ages: range
    months: Month
    numbers: Float[Array, " age"]
    weight: Float[Array, " age"]
    maturity: Float[Array, " age"]
    local_biomass: Float[Array, ""]


class Sample(NamedTuple):
    """One year's data on a stock. An assessment gets them stacked, with a first axis of years.

    Attributes:
        catch: the reported catch in millions, `(ages,)`.
        catch_weight: of one fish in it, in kg, `(ages,)`.
        stock_weight: of one fish on the next 1 January, in kg and without error, `(ages,)`.
        maturity: the mature share on that day, without error, `(ages,)`.
        abundance: each survey's index, `(surveys, ages)`. An acoustic survey's is in millions.
        timing: of each survey, as a share of the year, `(surveys,)`.
        biomasses: total, mature and in the area, in thousand tonnes, `(3,)`. They are zero without
            an acoustic survey.
    """

    catch: Float[Array, " age"]
    catch_weight: Float[Array, " age"]
    stock_weight: Float[Array, " age"]
    maturity: Float[Array, " age"]
    abundance: Float[Array, "survey age"]
    timing: Float[Array, " survey"]
    biomasses: Float[Array, " 3"]


def catch_weight(truth: Truth) -> Float[Array, " age"]:
    catch, mass = truth.months.reported.sum(axis=0), truth.months.reported_mass.sum(axis=0)
    is_caught = catch > NO_FISH
    return jnp.where(is_caught, ratio(mass, jnp.where(is_caught, catch, 0)), truth.weight)


def _catch_samples(
    truth: Truth, reporting: Array, noise: Scalar, key: PRNGKeyArray
) -> tuple[Array, Array, Array, Array]:
    """The ages are sampled with an error, and the sample is raised to the reported mass."""
    catch, weight = truth.months.reported.sum(axis=0) * reporting, catch_weight(truth)
    errors = standard_normals(jax.random.fold_in(key, 1), catch.shape, catch.dtype)
    sampled = catch * jnp.exp(noise * errors)
    raising = (jnp.sum(catch * weight) + TINY) / (jnp.sum(sampled * weight) + TINY)
    return sampled * raising, weight, truth.weight, truth.maturity


def _numbers_at(truth: Truth, time: Array) -> Array:
    """Numbers at a fraction of the year, between the starts of the months."""
    month = jnp.clip(12 * time, 0, 11)
    nearness = jnp.maximum(1 - abs(month - jnp.arange(12, dtype=time.dtype)), 0)
    return jnp.sum(nearness[:, None] * truth.months.numbers, axis=0)


class TrawlSurveys(Model):
    r"""Observe indices of some ages: by default the five for cod of Hagen et al. (1995).

    With $N$ million fish of those ages, a survey's total is

    $$
    I = 1000 \, b q N (N / N_0)^{\gamma - 1} + \nu \sigma \epsilon
    $$

    for a standard normal $\epsilon$, and at least a twentieth of its mean. Its age distribution is
    right.

    Attributes:
        timing: of each survey, as a share of the year, `(surveys,)`.
        catchability: $q$, `(surveys,)`.
        sd: $\sigma$, in the index's unit, `(surveys,)`.
        noise: $\nu$. With 0 the surveys are exact, and with 1 they have the errors `sd`.
        bias: $b$.
        reporting: the reported over the true catch: one number, or `(ages,)`.
        first_age: the youngest that the surveys see.
        last_age: the oldest.
        catch_noise: the log SD of each age in the samples of the catch, whose mass is known.
        exponent: $\gamma$. 0.5 gives the report's index of the square root of the number.
        usual_number: $N_0$, at which an index is the same for any exponent.
    """

    timing: Numbers = quantity((0.125, 0.125, 0.75, 0.75, 10 / 12), "year", high=1)
    catchability: Numbers = quantity((0.00015, 0.00025, 0.0001, 0.0002, 0.0005), low=TINY)
    sd: Numbers = quantity((50.0, 200.0, 50.0, 25.0, 300.0))
    noise: Scalar = quantity(0.0, high=FACTOR.high)
    bias: Scalar = quantity(1.0, within=FACTOR)
    reporting: Numbers = quantity(1.0, high=FACTOR.high)
    first_age: int = setting(3)
    last_age: int = setting(7, high=MOST_AGES)
    catch_noise: Scalar = quantity(0.0, within=LOG_SD)
    exponent: Numbers = quantity(1.0, low=TINY, high=2)
    usual_number: Scalar = quantity(1500.0, "million", TINY)

    def __call__(self, truth: Truth, key: PRNGKeyArray) -> Sample:
        covered = np.array([self.first_age <= age <= self.last_age for age in truth.ages])
        numbers = jax.vmap(lambda time: _numbers_at(truth, time))(self.timing)
        numbers = jnp.where(covered[None], numbers, 0)
        bend = (numbers.sum(axis=1) / self.usual_number + TINY) ** (self.exponent - 1)
        index = self.bias * 1000 * (self.catchability * bend)[:, None] * numbers
        error = self.noise * self.sd * standard_normals(key, self.sd.shape, index.dtype)
        factor = jnp.maximum(1 + error / (index.sum(axis=1) + _NO_INDEX), _LEAST_SEEN)
        catches = _catch_samples(truth, self.reporting, self.catch_noise, key)
        return Sample(*catches, index * factor[:, None], self.timing, jnp.zeros(3, index.dtype))


class AgeSurvey(Model):
    """Observe an index of every age, each with its own lognormal error.

    Attributes:
        timing: of the survey, as a share of the year.
        noise: the log SD of each age's error, whose median is 1.
        catchability: the index for each million fish.
        reporting: the reported over the true catch: one number, or `(ages,)`.
        catch_noise: the log SD of each age in the samples of the catch, whose mass is known.
    """

    timing: Numbers = quantity(0.5, "year", high=1)
    noise: Scalar = quantity(0.3, within=LOG_SD)
    catchability: Scalar = quantity(1.0, low=TINY)
    reporting: Numbers = quantity(1.0, high=FACTOR.high)
    catch_noise: Scalar = quantity(0.15, within=LOG_SD)

    def __call__(self, truth: Truth, key: PRNGKeyArray) -> Sample:
        numbers = _numbers_at(truth, self.timing)
        errors = self.noise * standard_normals(key, numbers.shape, numbers.dtype)
        index = self.catchability * numbers * jnp.exp(errors)
        catches = _catch_samples(truth, self.reporting, self.catch_noise, key)
        return Sample(*catches, index[None], self.timing[None], jnp.zeros(3, index.dtype))


class AcousticSurvey(Model):
    """Observe the stock's absolute numbers and biomass, with one error for all ages.

    With the defaults it is the true state on the day that the quota is set.

    Attributes:
        month: the survey is on the first of this month. 1 means the January that ends the year.
        bias: a factor on all that it sees.
        noise: the log SD of a further factor, whose mean is 1.
        reporting: the reported over the true catch: one number, or `(ages,)`.
        catch_noise: the log SD of each age in the samples of the catch, whose mass is known.
    """

    month: int = setting(1, 1, 12)
    bias: Scalar = quantity(1.0, within=FACTOR)
    noise: Scalar = quantity(0.0, within=LOG_SD)
    reporting: Numbers = quantity(1.0, high=FACTOR.high)
    catch_noise: Scalar = quantity(0.0, within=LOG_SD)

    def __call__(self, truth: Truth, key: PRNGKeyArray) -> Sample:
        months, at, mass = truth.months, self.month - 1, truth.numbers * truth.weight
        numbers = truth.numbers
        biomasses = [mass.sum(), jnp.sum(mass * truth.maturity), truth.local_biomass]
        if at:
            numbers = months.numbers[at]
            biomasses = [months.biomass[at], months.mature_biomass[at], months.local_biomass[at]]
        error = standard_normals(key, (), mass.dtype)
        factor = self.bias * jnp.exp(self.noise * error - self.noise**2 / 2)
        seen = (
            factor * numbers[None],
            jnp.full(1, at / 12, mass.dtype),
            factor * jnp.stack(biomasses),
        )
        return Sample(*_catch_samples(truth, self.reporting, self.catch_noise, key), *seen)
