"""What a simulated year shows of a stock, whether it is modelled by length or by age."""

from typing import NamedTuple

from jaxtyping import Array, Float


class Month(NamedTuple):
    """One species in one month. In a run's results, every field has axes of time in front.

    Attributes:
        numbers: millions at the month's start, `(ages,)`.
        biomass: thousand tonnes at the month's start.
        mature_biomass: the mature part of that.
        local_biomass: the part that is in the area, where other species meet it.
        spawning_deaths: millions that die of spawning, `(ages,)`.
        eaten: millions that predators eat, `(ages,)`.
        fished: millions that fishing kills, discards included, `(ages,)`.
        other_deaths: millions that die of other causes, `(ages,)`.
        recruits: millions that enter at the month's end.
        reported: millions in the reported catch, `(ages,)`.
        reported_mass: the same in thousand tonnes, `(ages,)`.
        landings: thousand tonnes landed, reported or not.
        discards: thousand tonnes killed but not landed.
    """

    numbers: Float[Array, "... age"]
    biomass: Float[Array, "..."]
    mature_biomass: Float[Array, "..."]
    local_biomass: Float[Array, "..."]
    spawning_deaths: Float[Array, "... age"]
    eaten: Float[Array, "... age"]
    fished: Float[Array, "... age"]
    other_deaths: Float[Array, "... age"]
    recruits: Float[Array, "..."]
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
