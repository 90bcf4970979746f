"""Fleets that share a quota, and may overfish it and discard."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfish.assessment.baranov import ratio
from jaxfish.core.model import Model, Scalar
from jaxfish.core.xla.power import expm1
from jaxfish.ecosystem.by_year import given_or
from jaxfish.ecosystem.quantities import TINY, Numbers, optional, quantity, ramp, setting


class Take(NamedTuple):
    """The shares of each group that are killed, landed and reported in a month."""

    killed: Float[Array, "2 length"]
    landed: Float[Array, "2 length"]
    reported: Float[Array, "2 length"]


class Fishery(Model):
    """The first five fields have an entry for each fleet, or one for all.

    A fleet's selection rises from 0 at `min_length` to 1 over `selection_range`. It lands its
    `share` of the quota times 1 + `overfishing`, spread over the months as `season` says, and
    reports only its share. Fish below `discard_length` die without being landed. No group loses
    more than `most_in_month` of its fish in a month, so an impossible quota is not filled.

    A given `catch` is landed whatever the quota is. A given `f`, the mean fishing mortality over
    `mean_f_ages`, overrules both.
    """

    min_length: Numbers = quantity(unit="cm")
    selection_range: Numbers = quantity(unit="cm", low=TINY)
    share: Numbers = quantity((1.0,), high=1)
    overfishing: Numbers = quantity(0.0, low=-0.99)
    season: Numbers = quantity((1.0,) * 12)
    immature_selection: Scalar = quantity(1.0, high=1)
    discard_length: Scalar = quantity(0.0, "cm")
    most_in_month: Scalar = quantity(0.6, high=0.999)
    catch: Numbers = optional("thousand tonnes")
    f: Numbers = optional("1/year", high=10)
    mean_f_ages: tuple[int, int] = setting((5, 10))

    def selection(self, lengths: Array) -> Float[Array, "fleet 2 length"]:
        start, width = (jnp.reshape(a, (-1, 1)) for a in (self.min_length, self.selection_range))
        by_length = jnp.broadcast_to(
            ramp(lengths[None], start, start + width), (len(self.share), len(lengths))
        )
        return jnp.stack([self.immature_selection * by_length, by_length], axis=1)

    def overall_selection(self, lengths: Array) -> Float[Array, "2 length"]:
        return jnp.sum(self.share[:, None, None] * self.selection(lengths), axis=0)

    def landed_over_reported(self) -> Array:
        return jnp.sum(self.share * (1 + self.overfishing)) / self.share.sum()

    def kept(self, lengths: Array, width: Scalar | None = None) -> Float[Array, "1 length"]:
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
        selection, kept = self.selection(lengths), self.kept(lengths, width)
        if self.catch is not None:
            excess = self.landed_over_reported()
            quota = given_or(self.catch, quota * excess) / excess
        allowed = quota * self.share / self.share.sum() * self._share_of_year(month)
        # The gram keeps the effort finite when the fish are gone.
        effort = allowed / (jnp.sum(selection * (kept * biomass)[None], axis=(1, 2)) + 1e-9)
        legal, wanted = (
            jnp.sum(by_fleet[:, None, None] * selection, axis=0)
            for by_fleet in (effort, effort * (1 + self.overfishing))
        )
        filled = self.most_in_month / jnp.maximum(wanted, self.most_in_month)
        return Take(filled * wanted, filled * wanted * kept, filled * legal * kept)

    def take_at(self, lengths: Array, full_f: Array, month: Array, width: Scalar | None) -> Take:
        """At a yearly fishing mortality of `full_f` times the overall selection."""
        effort = full_f * self.share * self._share_of_year(month)
        killed = -expm1(-jnp.sum(effort[:, None, None] * self.selection(lengths), axis=0))
        landed = killed * self.kept(lengths, width)
        return Take(killed, landed, landed / self.landed_over_reported())

    def _share_of_year(self, month: Array) -> Float[Array, " fleet"]:
        season = jnp.reshape(self.season, (-1, 12))
        return ratio(season[:, month], season.sum(axis=1))
