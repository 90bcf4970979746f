"""What a simulated year shows of a stock, whether it is modelled by length or by age."""

from typing import NamedTuple

from jaxtyping import Array, Float


class Month(NamedTuple):
    """One species in one month. Fields by age are numbers, but for `reported_mass`."""

    numbers: Float[Array, "... age"]
    biomass: Float[Array, "..."]
    mature_biomass: Float[Array, "..."]
    local_biomass: Float[Array, "..."]
    spawning_deaths: Float[Array, "... age"]
    eaten: Float[Array, "... age"]
    fished: Float[Array, "... age"]
    other_deaths: Float[Array, "... age"]
    recruits: Float[Array, "..."]  # who enter at the month's end
    reported: Float[Array, "... age"]
    reported_mass: Float[Array, "... age"]
    landings: Float[Array, "..."]
    discards: Float[Array, "..."]


class NewYear(NamedTuple):
    """A stock on 1 January."""

    numbers: Float[Array, " age"]
    weight: Float[Array, " age"]
    maturity: Float[Array, " age"]
    local_biomass: Float[Array, ""]


class Year(NamedTuple):
    """Twelve months, the biomasses that spawned and were eaten, and the 1 January that follows."""

    months: Month
    spawning_biomass: Float[Array, ""]
    eaten: Float[Array, ""]
    end: NewYear
