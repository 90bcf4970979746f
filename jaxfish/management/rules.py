"""Harvest rules: from what the manager believes to a quota in thousand tonnes."""

import re
from types import ModuleType
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array

from jaxfish.assessment.baranov import ratio
from jaxfish.assessment.profile import AgeProfile
from jaxfish.control.grids.interpolation import GridFunction
from jaxfish.control.hjb.solution import Solution
from jaxfish.core.errors import Tree, known, unknown_name
from jaxfish.core.jit.tracing import numpy_unless_traced
from jaxfish.core.model import Model, Scalar
from jaxfish.core.ranges import LOG_SD, RATE, RISE, SHARE, TINY, UNLIMITED, Range
from jaxfish.ecosystem.quantities import MOST_AGES, Numbers, quantity, setting
from jaxfish.management.assess.estimate import Estimate
from jaxfish.management.outcome import CLOSED, OWN_CLOSED

REFERENCE_POINTS = ("Flow", "Fmed", "Fhigh", "Fmax", "F0.1")
_PERCENTILES = {"flow": 10.0, "fmed": 50.0, "fhigh": 90.0}
_CONSTANT, _SLOPE, _REPLACEMENT = 0.0, 1.0, 2.0  # floats, so that a `basis` is traced
_SPAWNING_CAP = 1000.0  # thousand tonnes: the report's, for cod
_SPARE_SLOPE = 0.1  # F0.1 always exists, and stands in for an Fp that does not
_HERRING_RECRUITS = 2  # the age of the first column, where a profile does not say
_NO_CATCH = 1e-3  # a tonne: a policy that takes no more has closed the fishery
_COD_YEARS = 3  # over which the cod plan takes its mean catch


class Situation(NamedTuple):
    """All that a rule sees when it sets a quota.

    Attributes:
        stock: the estimate of its own stock.
        stocks: the estimate of every managed stock, by name.
        last_quota: in thousand tonnes.
        year: the one that has just ended, where the pilot year is 0. The quota is for the next.
    """

    stock: Estimate
    stocks: dict[str, Estimate]
    last_quota: Array
    year: Array


def _by_age(stock: Estimate) -> tuple[AgeProfile, Array]:
    if stock.profile is None or stock.numbers is None:
        raise ValueError("A rule that sets F needs numbers at age: assess the stock by a VPA.")
    return stock.profile, stock.numbers


def _near_last(quota: Array, now: Situation, max_fall: Scalar, max_rise: Scalar) -> Array:
    return jnp.clip(quota, (1 - max_fall) * now.last_quota, (1 + max_rise) * now.last_quota)


class TargetF(Model):
    """A rule that fishes at a constant F, or at a reference point that is found anew each year.

    All kinds share one compiled program. In a year when the yield per recruit has no maximum, F0.1
    stands in for Fmax. The rule needs numbers at age.

    Args:
        f: a mean F per year, or "Flow", "Fmed", "Fhigh", "Fmax" or an Fp such as "F0.1".
        spawning_cap: the most that a spawning biomass counts as in Flow, Fmed and Fhigh, in
            thousand tonnes. Your own stock has no cap unless you set another than the default.

    Attributes:
        basis: 0 for a constant F, 1 for an Fp or Fmax, and 2 for Flow, Fmed or Fhigh.
        level: the F, the p, or the percentile of recruits per spawning biomass.
        spawning_cap: as given.
    """

    basis: Scalar = quantity(high=2)
    level: Scalar = quantity(high=100)
    spawning_cap: Scalar = quantity(unit="thousand tonnes", low=TINY)

    def __init__(self, f: Numbers | str, spawning_cap: Scalar = _SPAWNING_CAP):
        self.spawning_cap = spawning_cap
        name = f.lower().replace("fmax", "f0") if isinstance(f, str) else ""
        if not isinstance(f, str):
            self.basis, self.level = _CONSTANT, f
        elif name in _PERCENTILES:
            self.basis, self.level = _REPLACEMENT, _PERCENTILES[name]
        elif re.fullmatch(r"f0(\.\d+)?", name):
            self.basis, self.level = _SLOPE, float(name[1:])
        else:
            raise unknown_name("reference point", f, REFERENCE_POINTS)

    def _ranges(self) -> dict[str, Range]:
        """The `level` is an F, a share or a percentile, as the `basis` says."""
        basis = known(self.basis)
        if basis is None or basis.dtype.kind != "f" or basis.ndim:
            return {}
        return {_CONSTANT: {"level": RATE}, _SLOPE: {"level": SHARE}}.get(float(basis), {})

    def __call__(self, now: Situation) -> Array:
        profile, numbers = _by_age(now.stock)
        kind = jnp.where(self.basis == _CONSTANT, 0, jnp.where(self.basis == _SLOPE, 1, 2))
        # All replicates have the same kind, so only its own search is run.
        f = jax.lax.switch(
            kind, [TargetF._constant, TargetF._f_slope, TargetF._f_replacement], self, now.stock
        )
        return profile.catch(numbers, f)

    def _constant(self, stock: Estimate) -> Array:
        return jnp.asarray(self.level, _by_age(stock)[0].selectivity.dtype)

    def _f_slope(self, stock: Estimate) -> Array:
        profile, _ = _by_age(stock)
        # The few young fish in the catch are the largest of their age. With their weights, the
        # yield per recruit would rise for ever, so the stock's own at mid-year are used.
        at_start = profile.stock_weight
        weight = (at_start + jnp.append(at_start[1:], at_start[-1])) / 2
        shares = jnp.array(
            [jnp.where(self.basis == _SLOPE, self.level, _SPARE_SLOPE), _SPARE_SLOPE]
        )
        found = jax.vmap(eqx.tree_at(lambda p: p.catch_weight, profile, weight).f_slope)(shares)
        return jnp.where(found.exists[0], found.f[0], found.f[1])

    def _f_replacement(self, stock: Estimate) -> Array:
        profile, _ = _by_age(stock)
        percentile = jnp.where(self.basis == _REPLACEMENT, self.level, _PERCENTILES["fmed"])
        spawners, recruits = cast(tuple[Array, Array], (stock.past_spawners, stock.past_recruits))
        return profile.f_replacement(spawners, recruits, percentile, self.spawning_cap).f


class IcesRule(Model):
    r"""ICES's general rule: a constant F, which falls in proportion to a low spawning biomass $S$.

    $$
    F = f \min(S / \text{trigger}, 1)
    $$

    The rule needs numbers at age.

    Attributes:
        f: $f$, the mean F above the trigger.
        trigger: ICES's MSY Btrigger.
    """

    f: Scalar = quantity(unit="1/year", within=RATE)
    trigger: Scalar = quantity(unit="thousand tonnes")

    def target_f(self, spawning_biomass: Scalar) -> Array:
        """The F that the rule aims at.

        Args:
            spawning_biomass: in thousand tonnes.

        Returns:
            The mean F, per year.
        """
        return self.f * jnp.minimum((spawning_biomass + TINY) / (self.trigger + TINY), 1)

    def __call__(self, now: Situation) -> Array:
        profile, numbers = _by_age(now.stock)
        return profile.catch(numbers, self.target_f(now.stock.spawning_biomass))


class SpawningTarget(Model):
    r"""The rule for capelin of Hagen et al. (1995): the winter catch that leaves enough to spawn.

    The surveyed mature biomass $B$ declines by $Z = M + p P$, for a predator of biomass $P$. The
    advised catch is

    $$
    C = \max(B e^{-Z - z \sigma} - \text{target}, 0) \, e^{(1 - \lambda) Z}
    $$

    where $z$ is the normal quantile of `confidence`, and $\sigma^2 = v^2 + (w p P)^2$.

    Attributes:
        target: the spawning biomass to leave.
        mortality: $M$, from the survey to spawning.
        predation: $p$.
        late: $\lambda$, how far through the decline the catch is taken.
        confidence: the probability of leaving the `target`. At a half, the errors have no effect.
        cv: $v$, of the error in $B$.
        predator_cv: $w$, of the error in $P$.
        predator: its name. If that species is not managed, nothing is eaten.
    """

    target: Scalar = quantity(500.0, "thousand tonnes")
    mortality: Scalar = quantity(0.25, within=RATE)
    predation: Scalar = quantity(5e-5, "1/thousand tonnes")
    late: Scalar = quantity(0.85, high=1)
    confidence: Scalar = quantity(0.5, low=0.001, high=0.999)
    cv: Scalar = quantity(0.2, within=LOG_SD.above_zero())
    predator_cv: Scalar = quantity(0.3, within=LOG_SD)
    predator: str = setting("cod")

    def __call__(self, now: Situation) -> Array:
        predator = now.stocks.get(self.predator)
        eaten = 0.0 if predator is None else self.predation * predator.biomass
        decline = self.mortality + eaten
        log_sd = jnp.sqrt(self.cv**2 + (self.predator_cv * eaten) ** 2)
        unfished = now.stock.spawning_biomass * jnp.exp(-decline - ndtri(self.confidence) * log_sd)
        return jnp.maximum(unfished - self.target, 0) * jnp.exp((1 - self.late) * decline)


class CodPlan(Model):
    """The Joint Russian-Norwegian Fisheries Commission's rule for cod, as in the advice for 2025.

    The quota is the mean catch over three years at the F of `target_f`. The rule needs numbers at
    age.

    Attributes:
        f: the mean F from the `trigger` to twice that.
        high_f: to which F then rises, at three times the trigger.
        least_f: above the trigger, the quota is at least the catch at this F.
        trigger: below this spawning biomass, F falls in proportion to it.
        max_change: above the trigger, the quota stays within this share of the last one.
    """

    f: Scalar = quantity(0.4, "1/year", within=RATE)
    high_f: Scalar = quantity(0.6, "1/year", within=RATE)
    least_f: Scalar = quantity(0.3, "1/year", within=RATE, at_most="high_f")
    trigger: Scalar = quantity(460.0, "thousand tonnes", TINY)
    max_change: Scalar = quantity(0.2, within=RISE)

    def target_f(self, spawning_biomass: Scalar) -> Array:
        """The F that the rule aims at, before any limit on the change.

        Args:
            spawning_biomass: in thousand tonnes.

        Returns:
            The mean F, per year.
        """
        levels = jnp.array([0, self.f, self.f, self.high_f])
        return jnp.interp(
            spawning_biomass / self.trigger, jnp.arange(4, dtype=levels.dtype), levels
        )

    def __call__(self, now: Situation) -> Array:
        profile, numbers = _by_age(now.stock)
        f = self.target_f(now.stock.spawning_biomass)
        least = profile.catch(numbers, self.least_f)
        total = jnp.zeros_like(numbers[0])
        for _ in range(_COD_YEARS):
            total += profile.catch(numbers, f)
            numbers = profile.next_year(numbers, f, numbers[0])
        quota = total / _COD_YEARS
        steady = _near_last(quota, now, self.max_change, self.max_change)
        is_low = now.stock.spawning_biomass < self.trigger
        return jnp.where(is_low, quota, jnp.maximum(steady, least))


class HerringPlan(Model):
    """The coastal states' plan of 2018 for herring: an F that slides with the spawning biomass.

    The rule needs numbers at age.

    Attributes:
        f: the F from the `trigger` up.
        low_f: the F from the `limit` down. Between the two it is linear.
        trigger: a spawning biomass.
        limit: a lower one.
        max_fall: above the trigger, the quota falls by at most this share in a year.
        max_rise: and rises by at most this share.
        from_age: F is a mean over the ages from this one up, weighted by their numbers.
    """

    f: Scalar = quantity(0.14, "1/year", within=RATE)
    low_f: Scalar = quantity(0.05, "1/year", within=RATE)
    trigger: Scalar = quantity(3184.0, "thousand tonnes")
    limit: Scalar = quantity(2500.0, "thousand tonnes", at_most="trigger")
    max_fall: Scalar = quantity(0.2, high=1)
    max_rise: Scalar = quantity(0.25, within=RISE)
    from_age: int = setting(5, high=MOST_AGES)

    def target_f(self, spawning_biomass: Scalar) -> Array:
        """The F that the rule aims at, before any limit on the change.

        Args:
            spawning_biomass: in thousand tonnes.

        Returns:
            The weighted mean F, per year.
        """
        return jnp.interp(
            spawning_biomass, jnp.array([self.limit, self.trigger]), jnp.array([self.low_f, self.f])
        )

    def __call__(self, now: Situation) -> Array:
        profile, numbers = _by_age(now.stock)
        first_age = _HERRING_RECRUITS if profile.first_age is None else profile.first_age
        older = slice(np.clip(self.from_age - first_age, 0, len(numbers) - 1), None)
        selected = ratio(jnp.sum(numbers[older] * profile.selectivity[older]), numbers[older].sum())
        quota = profile.catch(numbers, ratio(self.target_f(now.stock.spawning_biomass), selected))
        steady = _near_last(quota, now, self.max_fall, self.max_rise)
        return jnp.where(now.stock.spawning_biomass > self.trigger, steady, quota)


class OptimalPolicy(Model):
    """A rule that takes a solved policy's catch, at the estimated biomasses in the area.

    Stocks beyond the solution's grid are read at its edge.

    Args:
        solution: of a model whose states are named as managed species, in thousand tonnes.
        species: whose catch to take. For "cod", the model needs a control named "cod_catch".
        remove_ridge: take nothing wherever some larger stock of the species would be closed. That
            is Essay III's strategy B.

    Attributes:
        table: the catch on the solution's grid, in thousand tonnes a year.
        stocks: the species along the grid's axes.
    """

    table: GridFunction
    stocks: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, solution: Solution, species: str, remove_ridge: bool = False):
        self.stocks = tuple(name for name, _ in solution.labels.states)
        controls = [name for name, _ in solution.labels.controls]
        if f"{species}_catch" not in controls or species not in self.stocks:
            raise unknown_name("control", f"{species}_catch", controls)
        ridge_axis = self.stocks.index(species) if remove_ridge else None
        catch = _catch_table(solution.policy.values, controls.index(f"{species}_catch"), ridge_axis)
        self.table = GridFunction(solution.grid, catch)

    def __call__(self, now: Situation) -> Array:
        if unseen := set(self.stocks) - set(now.stocks):
            raise ValueError(
                f"The policy needs an estimate of {min(unseen)}, which is not managed."
            )
        biomasses = jnp.stack([now.stocks[name].local_biomass for name in self.stocks])
        return self.table(biomasses, outside="clamp")


@numpy_unless_traced
def _catch_table(xp: ModuleType, policy: Array, control: int, ridge_axis: int | None) -> Array:
    catch = policy[..., control]
    if ridge_axis is None:
        return catch
    closed = xp.flip(catch <= _NO_CATCH, ridge_axis)
    closed_above = xp.flip(xp.cumsum(closed, ridge_axis), ridge_axis) > 0
    return xp.where(closed_above, 0, catch)


class Limits(Model):
    """From advice to quota: limits on the yearly change, then a ceiling and a floor.

    The defaults leave the advice as it is.

    Attributes:
        max_fall: the quota falls by at most this share in a year.
        max_rise: and rises by at most this share.
        ceiling: the highest quota.
        floor: the lowest quota, which overrules all the rest. It may not be above the `ceiling`.
        spawning_limit: below this estimated spawning biomass, the quota is at most `low_quota`.
        low_quota: that quota.
        closed_below: after a quota under this, there is no limit on the rise. For your own stock,
            the default is two tonnes.
    """

    max_fall: Scalar = quantity(1.0, high=1)
    max_rise: Scalar = quantity(UNLIMITED, within=RISE)
    ceiling: Scalar = quantity(UNLIMITED, "thousand tonnes")
    floor: Scalar = quantity(0.0, "thousand tonnes", at_most="ceiling")
    spawning_limit: Scalar = quantity(0.0, "thousand tonnes")
    low_quota: Scalar = quantity(0.0, "thousand tonnes")
    closed_below: Scalar = quantity(CLOSED, "thousand tonnes")

    def __call__(self, advice: Array, now: Situation) -> Array:
        # A closed fishery must be able to open again.
        is_open = now.last_quota >= self.closed_below
        highest = jnp.where(is_open, (1 + self.max_rise) * now.last_quota, np.inf)
        lowest = (1 - self.max_fall) * now.last_quota
        quota = jnp.minimum(jnp.clip(advice, lowest, highest), self.ceiling)
        low = now.stock.spawning_biomass < self.spawning_limit
        return jnp.maximum(jnp.where(low, jnp.minimum(quota, self.low_quota), quota), self.floor)


def for_own_stock(part: Tree) -> Tree:
    """A rule or limits without the defaults that are masses of the Barents Sea's."""
    if isinstance(part, TargetF) and known(part.spawning_cap) == _SPAWNING_CAP:
        return cast(Tree, part.replace(spawning_cap=UNLIMITED))
    if isinstance(part, Limits) and known(part.closed_below) == CLOSED:
        return cast(Tree, part.replace(closed_below=OWN_CLOSED))
    return part
