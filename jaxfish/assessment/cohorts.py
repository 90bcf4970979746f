"""Virtual population analysis: numbers and fishing mortality, backward along each year class."""

from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfish.assessment.baranov import f_at_zero, mean_survival, ratio, share_caught
from jaxfish.core.errors import fail_if, require_choice, require_count
from jaxfish.core.model import precision, with_arrays
from jaxfish.core.xla.fusion import once
from jaxfish.core.xla.power import expm1

Method = Literal["exact", "pope"]
PlusGroup = Literal["separate", "linked", "none"]


class Cohorts(NamedTuple):
    """Numbers at the start of each year, and mortalities a year."""

    numbers: Float[Array, "year age"]
    fishing_mortality: Float[Array, "year age"]
    natural_mortality: Float[Array, "year age"]


class Backward(eqx.Module):
    """The choices of a VPA. `vpa` explains them."""

    method: str = eqx.field(static=True, default="exact")
    plus_group: str = eqx.field(static=True, default="separate")
    oldest_ages: int = eqx.field(static=True, default=3)
    oldest_ratio: Any = 1.0
    oldest_f: Any = None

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
        oldest, typical = self.oldest(catch.shape[1]), jnp.nan_to_num(jnp.nanmean(catch, axis=0))
        missing = jnp.isnan(catch)
        catch = jnp.where(missing, typical[None], catch)
        given = None if self.oldest_f is None else jnp.broadcast_to(self.oldest_f, len(catch))[:-1]

        def year(later: tuple[Array, Array], row: Any) -> Any:
            catch, natural, missing, end_f = row
            survivors, m = later[0][1 : oldest + 1], natural[:oldest]
            numbers, f = self._from_survivors(survivors, catch[:oldest], m)
            # Without a catch, the cell borrows the F of the same age a year later.
            f = jnp.where(missing[:oldest], later[1][:oldest], f)
            numbers = jnp.where(missing[:oldest], survivors * jnp.exp(f + m), numbers)
            # A year class that is never caught again gives no F, and takes the year's mean.
            usual = _mean_where(f, (survivors > 0) & (f > 0), later[1].mean())
            lost = (survivors <= 0) & (catch[:oldest] > 0)
            f = jnp.where(lost, usual, f)
            numbers = jnp.where(lost, ratio(catch[:oldest], share_caught(usual, m)), numbers)
            if end_f is None:
                end_f = self._oldest_f(f, usual, catch[oldest:], natural[oldest:], later[0][-1])
            ends = ratio(catch[oldest:], share_caught(end_f, natural[oldest:]))
            both = jnp.append(numbers, ends), jnp.append(f, jnp.full_like(ends, end_f))
            return both, both

        last = ratio(catch[-1], share_caught(terminal_f, natural[-1])), terminal_f
        rows = catch[:-1], natural[:-1], missing[:-1], given
        _, earlier = jax.lax.scan(year, last, rows, reverse=True)
        numbers, f = (jnp.concatenate([a, b[None]]) for a, b in zip(earlier, last, strict=True))
        return Cohorts(numbers, f, natural)

    def _from_survivors(
        self, survivors: Array, catch: Array, natural: Array
    ) -> tuple[Array, Array]:
        half, per_survivor = jnp.exp(natural / 2), ratio(catch, survivors)
        f = jnp.log1p(per_survivor / half)
        if self.method == "pope":
            return (survivors * half + catch) * half, f
        for _ in range(3):  # Halley's method from Pope's F, on F (exp(Z) - 1) = Z catch / survivors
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

        def excess(inputs: Any, f: Array) -> Array:
            catch, natural, later = inputs
            return jnp.sum(catch * jnp.exp(-f - natural) / mean_survival(f + natural)) / later - f

        return jnp.where(usable, f_at_zero(excess, inputs, f.dtype)[0], from_below)


def vpa(
    catch: Any,
    natural_mortality: Any,
    terminal_f: Any,
    *,
    method: Method = "exact",
    plus_group: PlusGroup = "separate",
    oldest_ages: int = 3,
    oldest_ratio: Any = 1.0,
    oldest_f: Any = None,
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
    ratio = positive("oldest_ratio", oldest_ratio, (), catch.dtype)
    return _run(
        Backward(method, plus_group, oldest_ages, ratio, oldest_f), catch, natural, terminal
    )


def acoustic_vpa(catch: Any, natural_mortality: Any, estimate: Any, **options: Any) -> Cohorts:
    """The untuned VPA that Hagen et al. (1995) use for herring, which trusts an acoustic estimate.

    `estimate` holds the numbers at age at the start of the year after the last catch, and the VPA
    runs back from those with the `options` of `vpa`. If it has a row for each year too, total
    mortality is read from it, and natural mortality is whatever the reported catch leaves of that.
    """
    catch, natural = checked_catch(catch, natural_mortality)
    estimate, (years, ages) = jnp.asarray(estimate, catch.dtype), catch.shape
    if estimate.shape not in ((ages,), (years + 1, ages)):
        raise ValueError(
            f"estimate must have shape ({ages},) or ({years + 1}, {ages}), not {estimate.shape}."
        )
    estimate = fail_if(estimate, ~(estimate >= 0), "An acoustic estimate is negative or missing.")
    backward = with_arrays(Backward(**options), catch.dtype)
    oldest = backward.oldest(ages)
    if estimate.ndim == 2:
        return from_estimates(jnp.nan_to_num(catch), natural, estimate, oldest)
    seen = jnp.nan_to_num(catch[-1, :oldest])
    _, f = backward._from_survivors(estimate[1 : oldest + 1], seen, natural[-1, :oldest])
    ends = jnp.full(ages - oldest, backward.oldest_ratio * f[-backward.oldest_ages :].mean())
    # A trace of catch lets an age that was not fished keep its estimate.
    trace = (
        1e-9
        * estimate[1 : oldest + 1]
        * jnp.exp(natural[-1, :oldest])
        * mean_survival(natural[-1, :oldest])
    )
    catch = catch.at[-1, :oldest].set(jnp.where(seen > 0, seen, trace))
    return _run(backward, catch, natural, jnp.maximum(jnp.append(f, ends), 1e-9))


def from_estimates(catch: Array, natural: Array, estimate: Array, oldest: int) -> Cohorts:
    numbers = estimate[:-1]
    survival = ratio(estimate[1:, 1 : oldest + 1], numbers[:, :oldest])
    total = -jnp.log(jnp.where(survival > 0, survival, jnp.exp(-natural[:, :oldest])))
    total = jnp.pad(total, [(0, 0), (0, catch.shape[1] - oldest)], "edge")
    f = ratio(catch, numbers * mean_survival(total))
    return Cohorts(numbers, f, total - f)


def checked_catch(catch: Any, natural_mortality: Any) -> tuple[Array, Array]:
    catch = jnp.asarray(getattr(catch, "values", catch), precision(catch))
    if catch.ndim != 2 or min(catch.shape) < 2:
        raise ValueError(f"catch must be years by ages, 2 or more of each, not {catch.shape}.")
    catch = fail_if(catch, (catch < 0) | jnp.isinf(catch), "A catch is negative or infinite.")
    natural = spread("natural_mortality", natural_mortality, catch.shape, catch.dtype)
    return catch, fail_if(natural, ~(natural >= 0), "A natural mortality is negative or missing.")


def spread(name: str, given: Any, shape: tuple[int, ...], dtype: Any) -> Array:
    array = jnp.asarray(getattr(given, "values", given), dtype)
    try:
        return jnp.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(f"{name} has shape {array.shape}, which does not fit {shape}.") from None


def positive(name: str, given: Any, shape: tuple[int, ...], dtype: Any) -> Array:
    array = spread(name, given, shape, dtype)
    return fail_if(array, ~(array > 0) | jnp.isinf(array), f"{name} must be greater than zero.")


def _mean_where(values: Array, chosen: Array, otherwise: Array) -> Array:
    total, count = jnp.sum(jnp.where(chosen, values, 0)), jnp.sum(chosen.astype(values.dtype))
    return jnp.where(count > 0, ratio(total, count), otherwise)


_run = eqx.filter_jit(Backward.run)
