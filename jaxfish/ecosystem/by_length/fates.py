"""Who dies of what in a month (Hagen et al. 1995, eq. 4)."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfish.assessment.baranov import ratio
from jaxfish.core.jit.tracing import chosen
from jaxfish.core.xla.power import expm1
from jaxfish.ecosystem.by_length.groups import Fish
from jaxfish.ecosystem.by_length.predation import share_eaten
from jaxfish.ecosystem.by_length.species import Species


class Fates(NamedTuple):
    """The share of each group that each cause kills in a month, and what is seen of the catch."""

    spawned: Float[Array, "2 length"]
    eaten: Float[Array, "2 length"]
    fished: Float[Array, "2 length"]
    other: Float[Array, "2 length"]
    survived: Float[Array, "2 length"]
    landed: Float[Array, "2 length"]
    discarded: Float[Array, "2 length"]
    reported: Float[Array, "2 length"]


def fates_of(
    species: Species, fish: Fish, biomass: Array, pressure: Array, quota: Array, month: Array
) -> Fates:
    """Each cause takes its share of what the one before has left."""
    fishery, lengths = species.fishery, species.lengths
    width = species.recruitment.length_sd if species.length_groups else None
    spawned = jnp.broadcast_to(species.spawning.deaths(month), biomass.shape)
    eaten = (1 - spawned) * share_eaten(pressure * species.in_area())
    left = 1 - spawned - eaten
    take = fishery.take(lengths, left * biomass, quota, month, width)
    if fishery.f is not None:
        full_f = ratio(jnp.nan_to_num(fishery.f), _mean_selection(species, fish))
        take = chosen(jnp.isnan(fishery.f), take, fishery._take_at(lengths, full_f, month, width))
    fished, landed, reported = (left * share for share in take)
    other = (left - fished) * -expm1(-species.mortality() / 12)[None, :]
    # `fished - landed` would not be zero where it should, once XLA fuses it with their products.
    discarded = fished * (1 - fishery._kept(lengths, width))
    return Fates(spawned, eaten, fished, other, left - fished - other, landed, discarded, reported)


def _mean_selection(species: Species, fish: Fish) -> Array:
    """Over those ages of the mean F that hold fish."""
    selection = species.fishery._overall_selection(species.lengths)
    low, high = (age - species.first_age for age in species.fishery.mean_f_ages)
    selected, count = (
        fish.by_age(s)[low : high + 1] for s in (selection, jnp.ones_like(selection))
    )
    return ratio(ratio(selected, count).sum(), jnp.sum(count > 0, dtype=count.dtype))
