"""What an assessment in the closed loop returns, and how one is put together from cohorts."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxfish.assessment.baranov import aged
from jaxfish.assessment.catch_at_age.backward import Cohorts
from jaxfish.assessment.profile import AgeProfile
from jaxfish.core.model import Model, Scalar
from jaxfish.management.observe import Sample

RECENT = 5  # the years that selectivity and recruitment are averaged over
_UNSURE = 2  # the last year classes, which have hardly been caught yet
_TRACE = 1e-12  # of F, which gives a closed year an even selectivity


class Estimate(NamedTuple):
    """A stock as the manager believes it to be, which a `Procedure`'s `assess` returns.

    The fields from `numbers` on are None unless the assessment is by age.

    Attributes:
        biomass: in thousand tonnes.
        spawning_biomass: in thousand tonnes. By age, it is that of the quota's year at the last F.
        local_biomass: thousand tonnes in the area.
        numbers: millions on 1 January of the quota's year, `(ages,)`.
        mean_f: last year's, per year.
        profile: the selection and biology that turn an F into a catch.
        past_spawners: earlier spawning biomasses, in thousand tonnes, `(years,)`.
        past_recruits: the millions of recruits that each of those gave, `(years,)`.
    """

    biomass: Array
    spawning_biomass: Array
    local_biomass: Array
    numbers: Float[Array, " age"] | None = None
    mean_f: Array | None = None
    profile: AgeProfile | None = None
    past_spawners: Float[Array, " year"] | None = None
    past_recruits: Float[Array, " year"] | None = None


Assess: TypeAlias = Callable[[PyTree, range, Estimate | None], Estimate]


class SurveyEstimate(Model):
    """Assess a stock by taking the three biomasses of the last `AcousticSurvey` as they are."""

    def __call__(self, history: Sample, ages: range, previous: Estimate | None) -> Estimate:
        return Estimate(*history.biomasses[-1])


class Biology(Protocol):
    """Tables by year and age. Stock weight and maturity are those of the next 1 January."""

    @property
    def stock_weight(self) -> Array: ...
    @property
    def catch_weight(self) -> Array: ...
    @property
    def maturity(self) -> Array: ...


def mean_over(f: Float[Array, "year age"], ages: range, chosen: tuple[int, int]) -> Array:
    if not ages[0] <= chosen[0] <= chosen[1] <= ages[-1]:
        raise ValueError(f"mean_f_ages must lie in {ages[0]}-{ages[-1]}, not {chosen}.")
    return f[:, chosen[0] - ages[0] : chosen[1] - ages[0] + 1].mean(axis=1)


def from_age(history: Sample, ages: range, first_age: int) -> Sample:
    """The samples without the younger ages."""
    skip, unaged = ages.index(first_age), ("timing", "biomasses")
    by_age = {name: table for name, table in history._asdict().items() if name not in unaged}
    return history._replace(**{name: table[..., skip:] for name, table in by_age.items()})


def from_age_on(values: Scalar, ages: range, first_age: int) -> Float[Array, " age"]:
    """One number, or one for each of `ages`, as a list that starts at `first_age`."""
    return jnp.broadcast_to(values, (len(ages),))[ages.index(first_age) :]


def survey_periods(history: Sample) -> Float[Array, "survey 2"]:
    """Each survey's start and end, which are the same day."""
    return jnp.tile(history.timing[-1][:, None], (1, 2))


def survivors_and_usual_recruits(cohorts: Cohorts) -> Float[Array, " age"]:
    numbers, f, natural = cohorts
    return aged(numbers[-1] * jnp.exp(-f[-1] - natural[-1]), numbers[-RECENT:, 0].mean())


def estimate_from(
    cohorts: Cohorts,
    now: Float[Array, " age"],
    mean_f: Float[Array, " year"],
    biology: Biology,
    first_age: int,
    before_spawning: tuple[Scalar, Scalar] = (0.0, 0.0),
    selectivity: Array | None = None,
) -> Estimate:
    """`before_spawning` holds the shares of F and M. This year's F is taken to be last year's."""
    numbers, f, natural = cohorts
    if selectivity is None:
        selectivity = ((f + _TRACE) / (mean_f[:, None] + _TRACE))[-RECENT:].mean(axis=0)
    weight, maturity = biology.stock_weight, biology.maturity
    last = weight[-1], biology.catch_weight[-1], maturity[-1]
    profile = AgeProfile(selectivity, natural[-1], *last, *before_spawning, first_age=first_age)

    before = f * profile.f_before_spawning[None] + natural * profile.m_before_spawning[None]
    on_new_year = (weight * maturity).take(jnp.arange(len(f)) - 1, 0, mode="clip")
    spawners = jnp.sum(numbers * jnp.exp(-before) * on_new_year, axis=1)
    biomass, sure = jnp.sum(now * weight[-1]), len(f) - _UNSURE
    return Estimate(
        biomass=biomass,
        spawning_biomass=profile.spawning_biomass(now, mean_f[-1]),
        local_biomass=biomass,
        numbers=now,
        mean_f=mean_f[-1],
        profile=profile,
        past_spawners=spawners[: sure - first_age],
        past_recruits=numbers[first_age:sure, 0],
    )
