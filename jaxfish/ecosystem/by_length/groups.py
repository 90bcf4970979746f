"""The two ways to hold a species' fish: in fixed groups of length, or in groups that grow.

The processes see one flat list of lengths, with the immature and the mature fish at each. These
classes pool the fish into that list, and carry the results back to the ages.
"""

import statistics
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish.assessment.baranov import aged
from jaxfish.core.xla.reductions import sum_over
from jaxfish.ecosystem.by_length.growth import grown, share_advancing
from jaxfish.ecosystem.by_length.species import Species

_FEW = 1e-12  # million fish; gives an empty plus group a length, with a finite gradient


class FixedGroups(NamedTuple):
    """The report's method: a share of each group grows into the next, which smears the lengths."""

    numbers: Float[Array, "2 age length"]

    def sized(self, species: Species) -> Species:
        """The species with the flat list as its `lengths`."""
        return species

    def pooled(self) -> Float[Array, "2 length"]:
        return sum_over(self.numbers, 1)

    def by_age(self, share: Float[Array, "2 length"]) -> Float[Array, " age"]:
        """The sum at each age of the numbers times `share`."""
        return jnp.sum(self.numbers[0] * share[0][None] + self.numbers[1] * share[1][None], axis=1)

    def grown(self, lengths: Array, survived: Array, gain: Array) -> "FixedGroups":
        survivors = self.numbers * survived[:, None, :]
        return FixedGroups(grown(survivors, share_advancing(lengths, gain)))

    def aged(self) -> "FixedGroups":
        return FixedGroups(aged(self.numbers, 0.0, axis=1))

    def recruited(self, species: Species, recruits: Array) -> "FixedGroups":
        by_length = species.recruitment.by_length(species.lengths)
        return FixedGroups(self.numbers.at[0, 0].add(recruits * by_length))

    def matured(self, species: Species) -> "FixedGroups":
        return FixedGroups(species.spawning.matured(self.numbers, species.lengths))


class GrowingGroups(NamedTuple):
    """Each year class is a few groups, each with one length that follows the growth curve exactly.

    This is de Roos's (1988) escalator boxcar train. No fish changes group, so nothing is smeared.
    """

    numbers: Float[Array, "2 age group"]
    lengths: Float[Array, "age group"]

    def sized(self, species: Species) -> Species:
        return species.replace(lengths=self.lengths.ravel())

    def pooled(self) -> Float[Array, "2 length"]:
        return self.numbers.reshape(2, -1)

    def by_age(self, share: Float[Array, "2 length"]) -> Float[Array, " age"]:
        share = share.reshape(self.numbers.shape)
        return jnp.sum(self.numbers[0] * share[0] + self.numbers[1] * share[1], axis=1)

    def grown(self, lengths: Array, survived: Array, gain: Array) -> "GrowingGroups":
        return GrowingGroups(
            self.numbers * survived.reshape(self.numbers.shape),
            (lengths + jnp.maximum(gain, 0)).reshape(self.lengths.shape),
        )

    def aged(self) -> "GrowingGroups":
        joining, old = self.numbers[:, -2].sum(axis=0), self.numbers[:, -1].sum(axis=0)
        younger, share_old = self.lengths[-2], old / (joining + old + _FEW)
        oldest = younger + share_old * jnp.diff(self.lengths, axis=0)[-1]
        lengths = jnp.concatenate([self.lengths[:1], self.lengths[:-2], oldest[None]])
        return GrowingGroups(aged(self.numbers, 0.0, axis=1), lengths)

    def recruited(self, species: Species, recruits: Array) -> "GrowingGroups":
        return GrowingGroups(
            self.numbers.at[0, 0].add(recruits / species.length_groups),
            self.lengths.at[0].set(_recruit_lengths(species)),
        )

    def matured(self, species: Species) -> "GrowingGroups":
        numbers = species.spawning.matured(self.pooled()[:, None], self.lengths.ravel())
        return GrowingGroups(numbers.reshape(self.numbers.shape), self.lengths)


Fish: TypeAlias = FixedGroups | GrowingGroups


def no_fish(species: Species) -> Fish:
    ages, dtype = len(species.ages), jnp.result_type(species.natural_mortality)
    if not species.length_groups:
        return FixedGroups(jnp.zeros((2, ages, len(species.lengths)), dtype))
    lengths = jnp.tile(_recruit_lengths(species), (ages, 1))
    return GrowingGroups(jnp.zeros((2, *lengths.shape), dtype), lengths)


def _recruit_lengths(species: Species) -> Float[Array, " group"]:
    """Equally likely lengths, with the recruits' mean and SD."""
    count, recruitment = species.length_groups, species.recruitment
    scores = np.array([statistics.NormalDist().inv_cdf((n + 0.5) / count) for n in range(count)])
    standard = jnp.asarray(scores / (scores.std() or 1), jnp.result_type(recruitment.length))
    return recruitment.length + recruitment.length_sd * standard
