"""What follows from a stock's schedule by age: per-recruit curves, reference points, forecasts."""

import functools
import operator
from collections import OrderedDict
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree
from numpy.typing import ArrayLike

from jaxfish.assessment.arrays import as_table, spread
from jaxfish.assessment.baranov import aged, mortality_to_spawning, share_caught
from jaxfish.assessment.roots import f_at_zero
from jaxfish.core.errors import fail_if, plain
from jaxfish.core.jit.programs import program
from jaxfish.core.jit.tracing import numpy_unless_traced, on_device
from jaxfish.core.model import Scalar, as_array, precision

Method = TypeVar("Method", bound=Callable)

_LEAST_RECRUITS = 1e-18  # for each unit of spawners; no F replaces a stock with so few


class ReferencePoint(NamedTuple):
    """A fishing mortality that meets an aim.

    Attributes:
        f: F a year, at a selectivity of 1. If none from 0 to 10 meets the aim, the nearer limit.
        exists: whether the aim is met.
    """

    f: Float[Array, ""]
    exists: Bool[Array, ""]


def _compiled(method: Method) -> Method:
    """A method as one program, whose arguments are all traced, be they arrays, lists or numbers."""
    run = program(method)

    @functools.wraps(method)
    def call(profile: "AgeProfile", *arguments: ArrayLike, **keywords: ArrayLike) -> PyTree:
        dtype = precision(profile, arguments, keywords)
        given = [as_table(value, dtype) for value in arguments]
        return run(profile, *given, **{k: as_table(value, dtype) for k, value in keywords.items()})

    return cast(Method, call)


class AgeProfile(eqx.Module):
    """A stock and its fishery by age, for per-recruit curves, reference points and forecasts.

    The fishing mortality at each age is `f` times `selectivity`. The methods take one `f` at a
    time, and are differentiable. Masses are numbers times weights. Each array but `selectivity` may
    be given as one number for all ages.

    Attributes:
        selectivity: F at each age for an `f` of 1, `(ages,)`.
        natural_mortality: M a year, `(ages,)`.
        stock_weight: of one fish in the stock, `(ages,)`.
        catch_weight: of one fish in the catch, `(ages,)`.
        maturity: the share that is mature, `(ages,)`.
        f_before_spawning: the share of the year's F that comes before spawning, `(ages,)`.
        m_before_spawning: the same for M.
        plus_group: whether the last age holds all older fish too.
        first_age: the age of the first entry, for a rule that counts certain ages.
    """

    selectivity: Float[Array, " age"]
    natural_mortality: Float[Array, " age"]
    stock_weight: Float[Array, " age"]
    catch_weight: Float[Array, " age"]
    maturity: Float[Array, " age"]
    f_before_spawning: Float[Array, " age"]
    m_before_spawning: Float[Array, " age"]
    plus_group: bool = eqx.field(static=True)
    first_age: int | None = eqx.field(static=True)

    def __init__(
        self,
        selectivity: ArrayLike,
        natural_mortality: ArrayLike,
        stock_weight: ArrayLike,
        catch_weight: ArrayLike,
        maturity: ArrayLike,
        f_before_spawning: ArrayLike = 0.0,
        m_before_spawning: ArrayLike = 0.0,
        plus_group: bool = True,
        first_age: int | None = None,
    ):
        dtype = precision(selectivity)
        shape = as_table(selectivity, dtype).shape
        if len(shape) != 1 or shape[0] < 2:
            raise ValueError(f"selectivity must list 2 or more ages, but has shape {shape}.")

        def by_age(name: str, given: ArrayLike) -> Array:
            return on_device(spread(name, given, shape, dtype))

        self.selectivity = by_age("selectivity", selectivity)
        self.natural_mortality = by_age("natural_mortality", natural_mortality)
        self.stock_weight = by_age("stock_weight", stock_weight)
        self.catch_weight = by_age("catch_weight", catch_weight)
        self.maturity = by_age("maturity", maturity)
        self.f_before_spawning = by_age("f_before_spawning", f_before_spawning)
        self.m_before_spawning = by_age("m_before_spawning", m_before_spawning)
        self.plus_group, self.first_age = plus_group, first_age

    @_compiled
    def per_recruit(self, f: Scalar) -> Float[Array, " age"]:
        """The stock in equilibrium, for one recruit a year.

        Args:
            f: the fishing mortality a year.

        Returns:
            The numbers on 1 January, `(ages,)`.
        """
        total = f * self.selectivity + self.natural_mortality
        numbers = jnp.exp(total - jnp.cumsum(total))
        return numbers.at[-1].divide(-jnp.expm1(-total[-1])) if self.plus_group else numbers

    @_compiled
    def catch(self, numbers: Float[Array, " age"], f: Scalar) -> Array:
        """A year's catch, by Baranov's equation.

        Args:
            numbers: on 1 January, `(ages,)`.
            f: the fishing mortality a year.

        Returns:
            The mass of the catch.
        """
        caught = share_caught(f * self.selectivity, self.natural_mortality)
        return jnp.sum(numbers * caught * self.catch_weight)

    @_compiled
    def spawning_biomass(self, numbers: Float[Array, " age"], f: Scalar = 0.0) -> Array:
        """The mature stock at the time of spawning.

        Args:
            numbers: on 1 January, `(ages,)`.
            f: the fishing mortality a year, of which a share may come before spawning.

        Returns:
            The mass of the spawners.
        """
        before = mortality_to_spawning(f * self.selectivity, self)
        return jnp.sum(numbers * jnp.exp(-before) * self.stock_weight * self.maturity)

    @_compiled
    def next_year(
        self, numbers: Float[Array, " age"], f: Scalar, recruits: Scalar
    ) -> Float[Array, " age"]:
        """The stock a year later.

        Args:
            numbers: on 1 January, `(ages,)`.
            f: the fishing mortality a year.
            recruits: the number that enter at the first age.

        Returns:
            The numbers on the next 1 January, `(ages,)`.
        """
        survival = jnp.exp(-f * self.selectivity - self.natural_mortality)
        return aged(numbers * survival, recruits, self.plus_group)

    @_compiled
    def yield_per_recruit(self, f: Scalar) -> Array:
        """The yearly catch in equilibrium, for one recruit a year.

        Args:
            f: the fishing mortality a year.

        Returns:
            A mass, in the unit of `catch_weight`.
        """
        return self.catch(self.per_recruit(f), f)

    @_compiled
    def spawners_per_recruit(self, f: Scalar) -> Array:
        """The spawning biomass in equilibrium, for one recruit a year.

        Args:
            f: the fishing mortality a year.

        Returns:
            A mass, in the unit of `stock_weight`.
        """
        return self.spawning_biomass(self.per_recruit(f), f)

    @_compiled
    def f_for_catch(self, numbers: Float[Array, " age"], catch: Scalar) -> ReferencePoint:
        """The F that takes a given catch in a year.

        Args:
            numbers: on 1 January, `(ages,)`.
            catch: the mass to take.

        Returns:
            The F, and whether the stock can give that catch.
        """
        return self._search(_catch_left, numbers, catch)

    def f_max(self) -> ReferencePoint:
        """Fmax, at which the yield per recruit is highest.

        Returns:
            The F, and whether the yield has a maximum.
        """
        return self.f_slope(0.0)

    @_compiled
    def f_slope(self, share: Scalar) -> ReferencePoint:
        """The F at which the yield per recruit has a given slope, such as F0.1.

        Args:
            share: of the slope at F = 0. F0.1 has 0.1.

        Returns:
            The F, and whether it exists.
        """
        return self._search(_slope_left, share)

    @_compiled
    def f_spr(self, share: Scalar) -> ReferencePoint:
        """The F that leaves a given share of the unfished spawners per recruit.

        Args:
            share: from 0 to 1. F35%SPR has 0.35.

        Returns:
            The F, and whether it exists.
        """
        return self._f_for_spawners(share * self.spawners_per_recruit(0.0))

    def f_replacement(
        self,
        spawning_biomass: ArrayLike,
        recruits: ArrayLike,
        percentile: Scalar = 50.0,
        cap: Scalar = jnp.inf,
    ) -> ReferencePoint:
        """The F at which a percentile of recruits per spawning biomass just replaces the stock.

        Args:
            spawning_biomass: `(pairs,)`. Pairs with NaN are left out.
            recruits: those that each biomass gave, `(pairs,)`, so the series are already lagged.
            percentile: from 0 to 100. Flow, Fmed and Fhigh have 10, 50 and 90.
            cap: a larger spawning biomass counts as this.

        Returns:
            The F, and whether it exists.
        """
        dtype = self.selectivity.dtype
        spawners, recruits = as_table(spawning_biomass, dtype), as_table(recruits, dtype)
        if recruits.shape != spawners.shape:
            raise ValueError("spawning_biomass and recruits must be series of the same length.")
        needed = spawners_to_replace(
            spawners, recruits, as_array(percentile, dtype), as_array(cap, dtype)
        )
        return self._f_for_spawners(needed)

    @_compiled
    def _f_for_spawners(self, spawners_per_recruit: Scalar) -> ReferencePoint:
        return self._search(_spawners_left, spawners_per_recruit)

    def _search(self, falling: Callable[..., Array], *aim: Scalar) -> ReferencePoint:
        """The F at which `falling(self, *aim, F)` is zero."""
        dtype = self.selectivity.dtype

        def equation(inputs: tuple, f: Array) -> Array:
            return falling(*inputs, f).astype(dtype)

        return ReferencePoint(*f_at_zero(equation, (self, *aim), dtype))

    def checked(self) -> "AgeProfile":
        """Refuse a profile that has a missing or negative entry.

        Returns:
            The same profile. Under `jit`, the check runs only if this is used.
        """
        by_row = [~(plain(row) >= 0) for row in jax.tree.leaves(self)]
        wrong = functools.reduce(operator.or_, by_row)
        return fail_if(self, wrong, "The age profile has a missing or negative entry.")


@numpy_unless_traced
def spawners_to_replace(
    xp: ModuleType, spawners: Array, recruits: Array, percentile: Array, cap: Array
) -> Array:
    """The spawners per recruit that replace a stock, at a percentile of recruits per spawner."""
    spawners = xp.minimum(spawners, cap)
    usable = (spawners > 0) & ~xp.isnan(recruits)
    # NumPy would warn if all were NaN.
    left_out = xp.where(usable.any(), np.nan, 0).astype(recruits.dtype)
    ratios = xp.where(usable, recruits / xp.where(usable, spawners, 1), left_out)
    chosen = xp.nanpercentile(ratios, xp.clip(percentile, 0, 100)).astype(recruits.dtype)
    return 1 / xp.where(chosen > _LEAST_RECRUITS, chosen, _LEAST_RECRUITS)


@program
def standard_points(
    profile: AgeProfile, replacing: OrderedDict[str, Array]
) -> OrderedDict[str, ReferencePoint]:
    """F0.1, Fmax and F35%SPR, and the F that leaves each of these spawners per recruit."""
    slopes = {"F0.1": 0.1, "Fmax": 0.0}
    spawners = {"F35%SPR": 0.35 * profile.spawners_per_recruit(0.0), **replacing}
    points: OrderedDict[str, ReferencePoint] = OrderedDict()  # a program would sort a plain dict
    # One search serves all the points of a kind, and so is compiled only once.
    for search, aims in ((profile.f_slope, slopes), (profile._f_for_spawners, spawners)):
        f, exists = jax.vmap(search)(jnp.array(list(aims.values()), profile.selectivity.dtype))
        points |= {name: ReferencePoint(f[i], exists[i]) for i, name in enumerate(aims)}
    return points


def _catch_left(profile: AgeProfile, numbers: Array, catch: Array, f: Array) -> Array:
    return catch - profile.catch(numbers, f)


def _slope_left(profile: AgeProfile, share: Array, f: Array) -> Array:
    slope = jax.jacfwd(profile.yield_per_recruit)
    return slope(f) - share * slope(jnp.zeros_like(f))


def _spawners_left(profile: AgeProfile, target: Array, f: Array) -> Array:
    return profile.spawners_per_recruit(f) - target
