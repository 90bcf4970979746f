"""Fleets that share a quota, and may overfish it and discard."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfish.assessment.baranov import ratio
from jaxfish.core.model import Model, Scalar
from jaxfish.ecosystem.quantities import TINY, Numbers, quantity, ramp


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
    """

    min_length: Numbers = quantity(unit="cm")
    selection_range: Numbers = quantity(unit="cm", low=TINY)
    share: Numbers = quantity((1.0,), high=1)
    overfishing: Numbers = quantity(0.0, low=-0.99)
    season: Numbers = quantity((1.0,) * 12)
    immature_selection: Scalar = quantity(1.0, high=1)
    discard_length: Scalar = quantity(0.0, "cm")
    most_in_month: Scalar = quantity(0.6, high=0.999)

    def selection(self, lengths: Array) -> Float[Array, "fleet 2 length"]:
        start, width = (jnp.reshape(a, (-1, 1)) for a in (self.min_length, self.selection_range))
        by_length = jnp.broadcast_to(
            ramp(lengths[None], start, start + width), (len(self.share), len(lengths))
        )
        return jnp.stack([self.immature_selection * by_length, by_length], axis=1)

    def kept(self, lengths: Array) -> Float[Array, "1 length"]:
        """The share of each length group's catch that is not discarded."""
        widths = jnp.asarray(jnp.gradient(lengths))
        return jnp.clip(0.5 + (lengths - self.discard_length) / widths, 0, 1)[None]

    def take(
        self, lengths: Array, biomass: Float[Array, "2 length"], quota: Array, month: Array
    ) -> Take:
        selection, kept = self.selection(lengths), self.kept(lengths)
        season = jnp.reshape(self.season, (-1, 12))
        allowed = (
            quota * self.share / self.share.sum() * ratio(season[:, month], season.sum(axis=1))
        )
        # The gram keeps the effort finite when the fish are gone.
        effort = allowed / (jnp.sum(selection * (kept * biomass)[None], axis=(1, 2)) + 1e-9)
        legal, wanted = (
            jnp.sum(by_fleet[:, None, None] * selection, axis=0)
            for by_fleet in (effort, effort * (1 + self.overfishing))
        )
        filled = self.most_in_month / jnp.maximum(wanted, self.most_in_month)
        return Take(filled * wanted, filled * wanted * kept, filled * legal * kept)
