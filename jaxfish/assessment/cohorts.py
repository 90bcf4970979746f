"""Virtual population analysis: numbers and fishing mortality, backward along each year class."""

from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from jaxfish.assessment.arrays import as_table, positive, spread
from jaxfish.assessment.baranov import mean_survival, ratio, share_caught
from jaxfish.assessment.roots import f_at_zero
from jaxfish.core.errors import fail_if, plain, require_choice, require_count
from jaxfish.core.jit.programs import program
from jaxfish.core.model import Scalar, precision, with_arrays
from jaxfish.core.xla.fusion import once
from jaxfish.core.xla.power import expm1

Method = Literal["exact", "pope"]
PlusGroup = Literal["separate", "linked", "none"]

TRACE = 1e-9  # a catch or an F too small to matter, from which numbers can still be calculated
_HALLEY_STEPS = 3  # from Pope's F, these give ten digits for any F up to 10 and M up to 3


class Cohorts(NamedTuple):
    """Numbers at the start of each year, and mortalities a year."""

    numbers: Float[Array, "year age"]
    fishing_mortality: Float[Array, "year age"]
    natural_mortality: Float[Array, "year age"]


class _Year(NamedTuple):
    """One year's inputs. `oldest_f` is None unless it was given."""

    catch: Float[Array, " age"]
    natural: Float[Array, " age"]
    missing: Bool[Array, " age"]
    oldest_f: Float[Array, ""] | None


class _Stock(NamedTuple):
    """One year's result, which the year before starts from."""

    numbers: Float[Array, " age"]
    f: Float[Array, " age"]


class Backward(eqx.Module):
    """The choices of a VPA. `vpa` explains them."""

    method: str = eqx.field(static=True, default="exact")
    plus_group: str = eqx.field(static=True, default="separate")
    oldest_ages: int = eqx.field(static=True, default=3)
    oldest_ratio: Scalar = 1.0
    oldest_f: Scalar | None = None

    def __check_init__(self) -> None:
        require_choice("method", self.method, ("exact", "pope"))
        require_choice("plus_group", self.plus_group, ("separate", "linked", "none"))
        require_count("oldest_ages", self.oldest_ages)

    def oldest(self, ages: int) -> int:
        """The position of the oldest true age."""
        position = ages - 1 - (self.plus_group != "none")
        if position < 1:
            raise ValueError(f"A VPA needs 2 or more true ages, but got {position + 1}.")
        return position

    def run(self, catch: Array, natural: Array, terminal_f: Array) -> Cohorts:
        missing, typical = jnp.isnan(catch), jnp.nan_to_num(jnp.nanmean(catch, axis=0))
        catch = jnp.where(missing, typical[None], catch)
        given = None if self.oldest_f is None else jnp.broadcast_to(self.oldest_f, len(catch))[:-1]

        def step(later: _Stock, year: _Year) -> tuple[_Stock, _Stock]:
            stock = self._year_before(later, year)
            return stock, stock

        last = _Stock(ratio(catch[-1], share_caught(terminal_f, natural[-1])), terminal_f)
        years = _Year(catch[:-1], natural[:-1], missing[:-1], given)
        _, earlier = jax.lax.scan(step, last, years, reverse=True)
        numbers, f = (jnp.concatenate([a, b[None]]) for a, b in zip(earlier, last, strict=True))
        return Cohorts(numbers, f, natural)

    def _year_before(self, later: _Stock, year: _Year) -> _Stock:
        oldest = self.oldest(len(year.catch))
        catch, natural, missing = year.catch[:oldest], year.natural[:oldest], year.missing[:oldest]
        survivors = later.numbers[1 : oldest + 1]
        numbers, f = self.from_survivors(survivors, catch, natural)

        # Without a catch, the cell borrows the F of the same age a year later.
        f = jnp.where(missing, later.f[:oldest], f)
        numbers = jnp.where(missing, survivors * jnp.exp(f + natural), numbers)

        # A year class that is never caught again gives no F, and takes the year's mean.
        usual = _mean_where(f, (survivors > 0) & (f > 0), later.f.mean())
        lost = (survivors <= 0) & (catch > 0)
        f = jnp.where(lost, usual, f)
        numbers = jnp.where(lost, ratio(catch, share_caught(usual, natural)), numbers)

        old_catch, old_natural, old_f = year.catch[oldest:], year.natural[oldest:], year.oldest_f
        if old_f is None:
            old_f = self._oldest_f(f, usual, old_catch, old_natural, later.numbers[-1])
        old = ratio(old_catch, share_caught(old_f, old_natural))
        return _Stock(jnp.append(numbers, old), jnp.append(f, jnp.full_like(old, old_f)))

    def from_survivors(self, survivors: Array, catch: Array, natural: Array) -> tuple[Array, Array]:
        """The numbers at the start of a year, and its F."""
        half, per_survivor = jnp.exp(natural / 2), ratio(catch, survivors)
        f = jnp.log1p(per_survivor / half)
        if self.method == "pope":
            return (survivors * half + catch) * half, f
        for _ in range(_HALLEY_STEPS):  # on F (exp(Z) - 1) = Z catch / survivors
            lost = expm1(f + natural)
            miss = f * lost - per_survivor * (f + natural)
            slope, bend = lost + f * (lost + 1) - per_survivor, (2 + f) * (lost + 1)
            f -= once(ratio(miss * slope, slope**2 - miss * bend / 2))
        return survivors * jnp.exp(f + natural), f

    def _oldest_f(
        self, f: Array, usual: Array, catch: Array, natural: Array, later: Array
    ) -> Array:
        below = f[-self.oldest_ages :].mean()
        from_below = self.oldest_ratio * jnp.where(below > 0, below, usual)
        if self.plus_group != "linked":
            return from_below

        usable = (later > 0) & (catch.sum() > 0)
        inputs = jnp.where(usable, catch, 1), natural, jnp.where(usable, later, 1)

        def excess(inputs: tuple[Array, Array, Array], f: Array) -> Array:
            catch, natural, later = inputs
            return jnp.sum(catch * jnp.exp(-f - natural) / mean_survival(f + natural)) / later - f

        return jnp.where(usable, f_at_zero(excess, inputs, f.dtype)[0], from_below)


def vpa(
    catch: ArrayLike,
    natural_mortality: ArrayLike,
    terminal_f: ArrayLike,
    *,
    method: Method = "exact",
    plus_group: PlusGroup = "separate",
    oldest_ages: int = 3,
    oldest_ratio: ArrayLike = 1.0,
    oldest_f: ArrayLike | None = None,
) -> Cohorts:
    """Back-calculate a stock from its catch numbers and the last year's F.

    Args:
        catch: NaN where it is missing.
        natural_mortality: one number, one for each age, or one for each cell.
        terminal_f: one number, or one for each age.
        method: Baranov's equation, or Pope's approximation that takes the catch at mid-year.
        plus_group: "separate" gives the last column the F of the oldest true age. "linked" also
            solves for that F, so that the survivors of both are next year's plus group. With
            "none", the last column is an ordinary age.
        oldest_ages, oldest_ratio: the oldest true age has `oldest_ratio` times the mean F of
            this many ages below it...
        oldest_f: ...unless its F is given, as one number or one for each year.
    """
    catch, natural = checked_catch(catch, natural_mortality)
    terminal = positive("terminal_f", terminal_f, catch.shape[1:], catch.dtype)
    if oldest_f is not None:
        oldest_f = positive("oldest_f", oldest_f, catch.shape[:1], catch.dtype)
    oldest_ratio = positive("oldest_ratio", oldest_ratio, (), catch.dtype)
    backward = Backward(method, plus_group, oldest_ages, oldest_ratio, oldest_f)
    return _vpa(backward, catch, natural, terminal)


@program
def _vpa(backward: Backward, catch: Array, natural: Array, terminal_f: Array) -> Cohorts:
    return backward.run(catch, natural, terminal_f)


def acoustic_vpa(
    catch: ArrayLike, natural_mortality: ArrayLike, estimate: ArrayLike, **options: Any
) -> Cohorts:
    """The untuned VPA that Hagen et al. (1995) use for herring, which trusts an acoustic estimate.

    `estimate` holds the numbers at age at the start of the year after the last catch, and the VPA
    runs back from those with the `options` of `vpa`. If it has a row for each year too, total
    mortality is read from it, and natural mortality is whatever the reported catch leaves of that.
    """
    catch, natural = checked_catch(catch, natural_mortality)
    estimate, (years, ages) = as_table(estimate, catch.dtype), catch.shape
    if estimate.shape not in ((ages,), (years + 1, ages)):
        raise ValueError(
            f"estimate must have shape ({ages},) or ({years + 1}, {ages}), not {estimate.shape}."
        )
    message = "An acoustic estimate is negative or missing."
    estimate = fail_if(estimate, ~(plain(estimate) >= 0), message)
    return _acoustic_vpa(with_arrays(Backward(**options), catch.dtype), catch, natural, estimate)


@program
def _acoustic_vpa(backward: Backward, catch: Array, natural: Array, estimate: Array) -> Cohorts:
    ages = catch.shape[1]
    oldest = backward.oldest(ages)
    if estimate.ndim == 2:
        return from_estimates(jnp.nan_to_num(catch), natural, estimate, oldest)
    survivors, last_natural = estimate[1 : oldest + 1], natural[-1, :oldest]
    seen = jnp.nan_to_num(catch[-1, :oldest])
    _, f = backward.from_survivors(survivors, seen, last_natural)
    old_f = jnp.full(ages - oldest, backward.oldest_ratio * f[-backward.oldest_ages :].mean())
    # A trace of catch lets an age that was not fished keep its estimate.
    trace = TRACE * survivors * jnp.exp(last_natural) * mean_survival(last_natural)
    catch = catch.at[-1, :oldest].set(jnp.where(seen > 0, seen, trace))
    return backward.run(catch, natural, jnp.maximum(jnp.append(f, old_f), TRACE))


def from_estimates(catch: Array, natural: Array, estimate: Array, oldest: int) -> Cohorts:
    """Total mortality from successive estimates of the numbers, split by the catch."""
    numbers = estimate[:-1]
    survival = ratio(estimate[1:, 1 : oldest + 1], numbers[:, :oldest])
    total = -jnp.log(jnp.where(survival > 0, survival, jnp.exp(-natural[:, :oldest])))
    total = jnp.pad(total, [(0, 0), (0, catch.shape[1] - oldest)], "edge")
    f = ratio(catch, numbers * mean_survival(total))
    return Cohorts(numbers, f, total - f)


def checked_catch(catch: ArrayLike, natural_mortality: ArrayLike) -> tuple[Array, Array]:
    catch = as_table(catch, precision(catch))
    if catch.ndim != 2 or min(catch.shape) < 2:
        raise ValueError(f"catch must be years by ages, 2 or more of each, not {catch.shape}.")
    seen = plain(catch)
    catch = fail_if(catch, (seen < 0) | (seen == np.inf), "A catch is negative or infinite.")
    natural = spread("natural_mortality", natural_mortality, catch.shape, catch.dtype)
    message = "A natural mortality is negative or missing."
    return catch, fail_if(natural, ~(plain(natural) >= 0), message)


def _mean_where(values: Array, chosen: Array, otherwise: Array) -> Array:
    total, count = jnp.sum(jnp.where(chosen, values, 0)), jnp.sum(chosen.astype(values.dtype))
    return jnp.where(count > 0, ratio(total, count), otherwise)
