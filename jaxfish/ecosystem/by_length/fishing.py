"""Fleets that share a quota, and may overfish it and discard."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfish.assessment.baranov import ratio
from jaxfish.core.model import Model, Scalar
from jaxfish.core.ranges import RATE, TINY
from jaxfish.core.xla.power import expm1
from jaxfish.ecosystem.by_year import given_or
from jaxfish.ecosystem.quantities import (
    GRAM,
    OVERFISHING,
    Numbers,
    optional,
    quantity,
    ramp,
    setting,
)


class Take(NamedTuple):
    """The shares of each group that are killed, landed and reported in a month."""

    killed: Float[Array, "2 length"]
    landed: Float[Array, "2 length"]
    reported: Float[Array, "2 length"]


class Fishery(Model):
    """Fleets that share a species' quota, and may overfish it and discard.

    The first five fields have an entry for each fleet, or one for all.

    Attributes:
        min_length: where a fleet's selection starts to rise from 0, `(fleets,)`.
        selection_range: the lengths over which it rises smoothly to 1, `(fleets,)`.
        share: of the quota, `(fleets,)`. The shares sum to 1, and set the number of fleets.
        overfishing: what a fleet lands unreported, as a share of its part of the quota,
            `(fleets,)`.
        season: weights that spread the catch over the months, `(fleets, 12)`.
        immature_selection: a factor on the selection of immature fish.
        discard_length: fish below it die without being landed.
        most_in_month: the largest share of any group that is killed in a month, so that an
            impossible quota is not filled.
        catch: if given, this is landed whatever the quota is.
        f: if given, this mean fishing mortality overrules both the quota and `catch`.
        mean_f_ages: the first and last age of that mean.
    """

    min_length: Numbers = quantity(unit="cm")
    selection_range: Numbers = quantity(unit="cm", low=TINY)
    share: Numbers = quantity((1.0,), high=1)
    overfishing: Numbers = quantity(0.0, within=OVERFISHING)
    season: Numbers = quantity((1.0,) * 12)
    immature_selection: Scalar = quantity(1.0, high=1)
    discard_length: Scalar = quantity(0.0, "cm")
    most_in_month: Scalar = quantity(0.6, high=0.999)
    catch: Numbers = optional("thousand tonnes")
    f: Numbers = optional("1/year", RATE)
    mean_f_ages: tuple[int, int] = setting((5, 10))

    def selection(self, lengths: Array) -> Float[Array, "fleet 2 length"]:
        """Each fleet's selection of the immature and the mature fish, at `lengths` in cm."""
        start, width = (jnp.reshape(a, (-1, 1)) for a in (self.min_length, self.selection_range))
        by_length = jnp.broadcast_to(
            ramp(lengths[None], start, start + width), (len(self.share), len(lengths))
        )
        return jnp.stack([self.immature_selection * by_length, by_length], axis=1)

    def _overall_selection(self, lengths: Array) -> Float[Array, "2 length"]:
        return jnp.sum(self.share[:, None, None] * self.selection(lengths), axis=0)

    def _landed_over_reported(self) -> Array:
        return jnp.sum(self.share * (1 + self.overfishing)) / self.share.sum()

    def _kept(self, lengths: Array, width: Scalar | None = None) -> Float[Array, "1 length"]:
        """The share of each group's catch that is not discarded. By default the groups adjoin."""
        widths = jnp.asarray(jnp.gradient(lengths)) if width is None else width
        return jnp.clip(0.5 + (lengths - self.discard_length) / widths, 0, 1)[None]

    def take(
        self,
        lengths: Array,
        biomass: Float[Array, "2 length"],
        quota: Array,
        month: Array,
        width: Scalar | None = None,
    ) -> Take:
        """The shares of each group that a year's `quota` takes in one `month`, counted from 0."""
        selection, kept = self.selection(lengths), self._kept(lengths, width)
        if self.catch is not None:
            excess = self._landed_over_reported()
            quota = given_or(self.catch, quota * excess) / excess
        allowed = quota * self.share / self.share.sum() * self._share_of_year(month)
        effort = allowed / (jnp.sum(selection * (kept * biomass)[None], axis=(1, 2)) + GRAM)
        legal, wanted = (
            jnp.sum(by_fleet[:, None, None] * selection, axis=0)
            for by_fleet in (effort, effort * (1 + self.overfishing))
        )
        filled = self.most_in_month / jnp.maximum(wanted, self.most_in_month)
        return Take(filled * wanted, filled * wanted * kept, filled * legal * kept)

    def _take_at(self, lengths: Array, full_f: Array, month: Array, width: Scalar | None) -> Take:
        """At a yearly fishing mortality of `full_f` times the overall selection."""
        effort = full_f * self.share * self._share_of_year(month)
        killed = -expm1(-jnp.sum(effort[:, None, None] * self.selection(lengths), axis=0))
        landed = killed * self._kept(lengths, width)
        return Take(killed, landed, landed / self._landed_over_reported())

    def _share_of_year(self, month: Array) -> Float[Array, " fleet"]:
        season = jnp.reshape(self.season, (-1, 12))
        return ratio(season[:, month], season.sum(axis=1))
