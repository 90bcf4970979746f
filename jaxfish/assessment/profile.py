"""What follows from a stock's schedule by age: per-recruit curves, reference points, forecasts."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfish.assessment.baranov import aged, f_at_zero, ratio, share_caught
from jaxfish.assessment.cohorts import spread
from jaxfish.core.errors import fail_if
from jaxfish.core.model import Scalar, precision


class ReferencePoint(NamedTuple):
    """A fishing mortality. If none from 0 to 10 meets the aim, it is the nearer of those limits."""

    f: Float[Array, ""]
    exists: Bool[Array, ""]


class AgeProfile(eqx.Module):
    """A stock and its fishery by age. The mortality at each age is `f` times `selectivity`.

    All methods take one `f`, and are differentiable. Masses are numbers times weights.
    """

    selectivity: Float[Array, " age"]
    natural_mortality: Float[Array, " age"]
    stock_weight: Float[Array, " age"]
    catch_weight: Float[Array, " age"]
    maturity: Float[Array, " age"]
    f_before_spawning: Float[Array, " age"]
    m_before_spawning: Float[Array, " age"]
    plus_group: bool = eqx.field(static=True)

    def __init__(
        self,
        selectivity: Any,
        natural_mortality: Any,
        stock_weight: Any,
        catch_weight: Any,
        maturity: Any,
        f_before_spawning: Any = 0.0,
        m_before_spawning: Any = 0.0,
        plus_group: bool = True,
    ):
        given = dict(locals())
        shape, dtype = (
            jnp.shape(getattr(selectivity, "values", selectivity)),
            precision(selectivity),
        )
        if len(shape) != 1 or shape[0] < 2:
            raise ValueError(f"selectivity must list 2 or more ages, but has shape {shape}.")
        for name in self.__dataclass_fields__:
            if name != "plus_group":
                setattr(self, name, spread(name, given[name], shape, dtype))
        self.plus_group = plus_group

    def per_recruit(self, f: Scalar) -> Float[Array, " age"]:
        """The numbers at each age in equilibrium, for one recruit a year."""
        total = f * self.selectivity + self.natural_mortality
        numbers = jnp.exp(total - jnp.cumsum(total))
        return numbers.at[-1].divide(-jnp.expm1(-total[-1])) if self.plus_group else numbers

    def catch(self, numbers: Any, f: Scalar) -> Array:
        """The year's catch in mass, from `numbers` at its start."""
        caught = share_caught(f * self.selectivity, self.natural_mortality)
        return jnp.sum(jnp.asarray(numbers) * caught * self.catch_weight)

    def spawning_biomass(self, numbers: Any, f: Scalar = 0.0) -> Array:
        before = f * self.selectivity * self.f_before_spawning
        before += self.natural_mortality * self.m_before_spawning
        return jnp.sum(jnp.asarray(numbers) * jnp.exp(-before) * self.stock_weight * self.maturity)

    def next_year(self, numbers: Any, f: Scalar, recruits: Scalar) -> Float[Array, " age"]:
        survival = jnp.exp(-f * self.selectivity - self.natural_mortality)
        return aged(jnp.asarray(numbers) * survival, recruits, self.plus_group)

    def yield_per_recruit(self, f: Scalar) -> Array:
        return self.catch(self.per_recruit(f), f)

    def spawners_per_recruit(self, f: Scalar) -> Array:
        return self.spawning_biomass(self.per_recruit(f), f)

    def f_for_catch(self, numbers: Any, catch: Scalar) -> ReferencePoint:
        """The F that takes `catch`."""
        return self._where(_catch_left, jnp.asarray(numbers), jnp.asarray(catch))

    def f_max(self) -> ReferencePoint:
        """The F of the highest yield per recruit."""
        return self.f_slope(0.0)

    def f_slope(self, share: Scalar) -> ReferencePoint:
        """Fp: where the yield per recruit has this share of its slope at F = 0. F0.1 has 0.1."""
        return self._where(_slope_left, jnp.asarray(share))

    def f_spr(self, share: Scalar) -> ReferencePoint:
        """F%SPR: the F that leaves this share of the unfished spawners per recruit."""
        return self._where(_spawners_left, share * self.spawners_per_recruit(0.0))

    def f_replacement(
        self, spawning_biomass: Any, recruits: Any, percentile: Scalar = 50.0, cap: Scalar = jnp.inf
    ) -> ReferencePoint:
        """The F at which this percentile of recruits per spawning biomass just replaces the stock.

        Flow, Fmed and Fhigh have the percentiles 10, 50 and 90. The pairs are already lagged, and
        those with NaN are left out. A biomass above `cap` counts as `cap`.
        """
        spawners = jnp.minimum(jnp.asarray(spawning_biomass, self.selectivity.dtype), cap)
        recruits = jnp.asarray(recruits, spawners.dtype)
        if recruits.shape != spawners.shape:
            raise ValueError("spawning_biomass and recruits must be series of the same length.")
        ratios = jnp.where(spawners > 0, ratio(recruits, spawners), jnp.nan)
        chosen = jnp.nanpercentile(ratios, percentile)
        return self._where(_spawners_left, 1 / jnp.where(chosen > 1e-18, chosen, 1e-18))

    def _where(self, falling: Any, *inputs: Array) -> ReferencePoint:
        return _search(self, falling, inputs)

    def checked(self) -> "AgeProfile":
        """The profile, if all its entries are numbers and none is negative."""
        wrong = ~(jnp.stack(jax.tree.leaves(self)) >= 0)
        return fail_if(self, wrong, "The age profile has a missing or negative entry.")


@eqx.filter_jit
def _search(profile: AgeProfile, falling: Any, inputs: tuple) -> ReferencePoint:
    dtype = profile.selectivity.dtype
    found = f_at_zero(lambda both, f: falling(*both, f).astype(dtype), (profile, *inputs), dtype)
    return ReferencePoint(*found)


def _catch_left(profile: AgeProfile, numbers: Array, catch: Array, f: Array) -> Array:
    return catch - profile.catch(numbers, f)


def _slope_left(profile: AgeProfile, share: Array, f: Array) -> Array:
    slope = jax.jacfwd(profile.yield_per_recruit)
    return slope(f) - share * slope(jnp.zeros_like(f))


def _spawners_left(profile: AgeProfile, target: Array, f: Array) -> Array:
    return profile.spawners_per_recruit(f) - target
