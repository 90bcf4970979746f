"""Where a run starts: each species in an equilibrium of ages and lengths."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.assessment.baranov import ratio, share_caught
from jaxfish.core.jit.programs import program
from jaxfish.core.model import as_array, precision
from jaxfish.ecosystem.by_length.dynamics import State, turn_of_month
from jaxfish.ecosystem.by_length.groups import Fish, no_fish
from jaxfish.ecosystem.by_length.species import Species
from jaxfish.ecosystem.by_year import given_or
from jaxfish.ecosystem.world import Ecosystem

_USUAL_FULLNESS = 0.7  # assumed of a predator's stomach, since there is no prey here
_PLUS_GROUP_YEARS = 5  # for the plus group to fill, after the first recruits have reached it


def initial_state(world: Ecosystem) -> tuple[State, dict[str, Array]]:
    """The state on the first 1 January, and the quotas that would keep it so."""
    fish, strength, quotas, dtype = {}, {}, {}, precision(world)
    for name, species in world.species.items():
        fish[name], strength[name], quotas[name] = _initial_stock(species)
    deviation = {name: as_array(0, dtype) for name in fish}
    # A run starts halfway through the years in which no extreme one can come.
    normal_years = as_array(world.climate.extreme_period / 4, dtype)
    return State(fish, strength, deviation, normal_years), quotas


@program
def _initial_stock(species: Species) -> tuple[Fish, Array, Array]:
    fish, catch = _equilibrium(species)
    sized = fish.sized(species)
    weight = sized.weight(jnp.asarray(0))
    count = fish.by_age(jnp.ones_like(weight))
    scale = jnp.full_like(count, ratio(species.initial_biomass, fish.by_age(weight).sum()))
    if species.initial_numbers is not None:
        scale = ratio(species.initial_numbers, count)
    if species.recruitment.month == 1:
        scale = scale.at[0].set(given_or(species.recruitment.given, scale[0] * count[0]) / count[0])
    fish = fish._replace(numbers=fish.numbers * scale[None, :, None])

    spawners = jnp.sum(fish.pooled()[1] * species.growth.weight(sized.lengths))
    strength = species.recruitment.promise(spawners, 0 * spawners, 0.0)
    # Any overfishing went on in the past too, within the catch that shaped the equilibrium.
    quota = jnp.sum(scale * catch) / species.fishery._landed_over_reported()
    return fish, jnp.full(species.first_age + 1, strength), quota


def _equilibrium(species: Species) -> tuple[Fish, Array]:
    """The fish from one recruit a year, and their catch at age: constant F, and no predation."""
    one = jnp.ones_like(species.initial_f)

    def step(fish: Fish, count: Array) -> tuple[Fish, Array]:
        month, sized = count % 12, fish.sized(species)
        fishing = species.initial_f * species.fishery._overall_selection(sized.lengths) / 12
        natural = sized.mortality()[None, :] / 12
        catch = fish.by_age(share_caught(fishing, natural) * sized.weight(month))
        survived = jnp.exp(-fishing - natural) * (1 - species.spawning.deaths(month))
        gain = species.growth._gain(
            sized.lengths, month, species.initial_biomass, 0 * one, _USUAL_FULLNESS
        )
        fish = fish.grown(sized.lengths, survived, gain)
        return turn_of_month(species, species, fish, one, month), catch

    months = jnp.arange(12 * (len(species.ages) + _PLUS_GROUP_YEARS))
    fish, catch = jax.lax.scan(step, no_fish(species), months)
    return fish, catch[-12:].sum(axis=0)
