"""Where a run starts: each species in an equilibrium of ages and lengths."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.assessment.baranov import ratio, share_caught
from jaxfish.core.jit.programs import program
from jaxfish.core.model import as_array, precision
from jaxfish.ecosystem.by_length.dynamics import State, by_age, turn_of_month
from jaxfish.ecosystem.by_length.growth import grown
from jaxfish.ecosystem.by_length.species import Ecosystem, Species

_USUAL_FULLNESS = 0.7  # assumed of a predator's stomach, since there is no prey here
_PLUS_GROUP_YEARS = 5  # for the plus group to fill, after the first recruits have reached it


def initial_state(world: Ecosystem) -> tuple[State, dict[str, Array]]:
    """The state on the first 1 January, and the quotas that would keep it so."""
    numbers, strength, quotas = {}, {}, {}
    for name, species in world.species.items():
        numbers[name], strength[name], quotas[name] = _initial_stock(species)
    normal_years = as_array(world.climate.extreme_period / 4, precision(world))
    return State(numbers, strength, normal_years), quotas


@program
def _initial_stock(species: Species) -> tuple[Array, Array, Array]:
    numbers, catch = _equilibrium(species)
    spawners = jnp.sum(numbers[1] * species.growth.weight(species.lengths)[None])
    strength = species.recruitment.promise(spawners, 0 * spawners, 0.0)
    # Any overfishing went on in the past too, within the catch that shaped the equilibrium.
    quota = catch / jnp.sum(species.fishery.share * (1 + species.fishery.overfishing))
    return numbers, jnp.full(species.first_age + 1, strength), quota


def _equilibrium(species: Species) -> tuple[Array, Array]:
    """The initial numbers, and their yearly catch: constant recruits and F, with no predation."""
    fishery, one = species.fishery, jnp.ones_like(species.initial_f)
    selection = jnp.sum(fishery.share[:, None, None] * fishery.selection(species.lengths), axis=0)
    fishing, natural = species.initial_f * selection / 12, species.mortality()[None, :] / 12
    survival, caught = jnp.exp(-fishing - natural), share_caught(fishing, natural)

    def step(numbers: Array, count: Array) -> tuple[Array, Array]:
        month = count % 12
        catch = by_age(numbers, caught * species.weight(month)).sum()
        advance = species.growth.advance(
            species.lengths, month, species.initial_biomass, 0 * one, _USUAL_FULLNESS
        )
        numbers = grown(
            numbers * (survival * (1 - species.spawning.deaths(month)))[:, None, :], advance
        )
        return turn_of_month(species, numbers, one, month), catch

    empty = jnp.zeros((2, len(species.ages), len(species.lengths)), one.dtype)
    numbers, catch = jax.lax.scan(
        step, empty, jnp.arange(12 * (len(species.ages) + _PLUS_GROUP_YEARS))
    )
    scale = ratio(species.initial_biomass, by_age(numbers, species.weight(jnp.asarray(0))).sum())
    return scale * numbers, scale * catch[-12:].sum()
